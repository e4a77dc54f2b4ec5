"""A TOML config: its keys are the Python arguments, and its paths are relative to it."""

import inspect
import tomllib
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxocc.errors import InputError, check_names
from jaxocc.inference.model import Model
from jaxocc.inference.registry import KINDS, classes

SECTIONS = ("data", "model", "fit")
# Keys whose text is a path
TABLES = ("visits", "site_seasons", "sites", "records", "points", "wide", "long", "spoccupancy")
_PATHS = (*TABLES, "edges", "checkpoint")
_SHAPES = ("from_records", "from_wide", "from_long", "from_spoccupancy")


def read_config(path: Path) -> tuple[Model, dict[str, Any]]:
    """The model that a config describes, and the arguments for its `fit`."""
    config = parse(path)
    model_class, source_class, options = model_options(config["model"], path)
    check_names(config["fit"], keys(Model.fit)[1:], f"[fit] key in {path.name}:")
    return model_class(read_source(config["data"], source_class, path), **options), located(config["fit"], path)


def model_options(section: Mapping[str, Any], path: Path) -> tuple[Any, Any, dict[str, Any]]:
    """From [model]: the model's class, its data's class, and its other arguments."""
    if "kind" not in section:
        check_names(section, ["kind", *(n for k in KINDS for n in keys(classes(k)[0]))], "[model] key")
        raise InputError(f'{path.name} needs `kind` under [model], such as kind = "{next(iter(KINDS))}".')
    model_class, source_class = classes(section["kind"])
    check_names(section, ["kind", *keys(model_class)[1:]], f"[model] key in {path.name}:")
    return model_class, source_class, {key: value for key, value in located(section, path).items() if key != "kind"}


def located(section: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """A section's values as Python takes them."""
    values = {key: _undotted(value) if isinstance(value, dict) else value for key, value in section.items()}
    paths = {key: value for key, value in values.items() if key in _PATHS and isinstance(value, str)}
    return values | {key: path.parent / Path(value).expanduser() for key, value in paths.items()}


def _undotted(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads the key Great.tit as a table within a table. Make it one name again."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _undotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def keys(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)


def parse(path: Path, sections: Sequence[str] = SECTIONS) -> dict[str, dict[str, Any]]:
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        config = tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path.name} is not UTF-8 text. Save the config as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Give each key once, put text in quotes, and write paths with /."
        ) from None
    for name, value in config.items():
        if not isinstance(value, dict):
            raise InputError(f"In {path.name}, `{name}` should stand under one of [{'], ['.join(sections)}].")
    check_names(config, sections, f"section in {path.name}:")
    return {name: config.get(name, {}) for name in sections}


def makers(source_class: Any) -> list[Callable[..., Any]]:
    """The ways to make a model's data. A config chooses one by giving its first argument."""

    def bundled(dataset: str) -> Any:
        source = import_module("jaxocc.datasets").load(dataset)
        if not isinstance(source, source_class):
            raise InputError(f"The data set {dataset!r} is not a {source_class.__name__}, which this model needs.")
        return source

    return [source_class, *(getattr(source_class, name) for name in _SHAPES if hasattr(source_class, name)), bundled]


def read_source(options: Mapping[str, Any], source_class: Any, path: Path) -> Any:
    """From [data]."""
    ways = makers(source_class)
    check_names(options, dict.fromkeys(key for maker in ways for key in keys(maker)), f"[data] key in {path.name}:")
    chosen = [maker for maker in ways if keys(maker)[0] in options]
    if len(chosen) != 1:
        firsts = " or ".join(f"`{keys(maker)[0]}`" for maker in ways)
        raise InputError(f"[data] in {path.name} needs exactly one of {firsts}.")
    if extra := [key for key in options if key not in keys(chosen[0])]:
        raise InputError(f"In {path.name}, `{extra[0]}` does not go with `{keys(chosen[0])[0]}`. Remove it.")
    return chosen[0](**located(options, path))
