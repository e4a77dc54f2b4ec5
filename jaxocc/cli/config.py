"""A TOML config: its keys are the Python arguments, and its paths are relative to it."""

import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxocc.errors import InputError, check_names
from jaxocc.inference.model import Model
from jaxocc.inference.registry import KINDS, classes

# Keys whose text is the path of a table
_PATHS = {"data": ("visits", "site_seasons", "sites", "records", "points"), "model": ("edges",)}


def read_config(path: Path) -> tuple[Model, dict[str, Any]]:
    """The model that a config describes, and the arguments for its `fit`."""
    config = _parse(path)
    if "kind" not in config["model"]:
        check_names(config["model"], ["kind", *(n for k in KINDS for n in _keys(classes(k)[0]))], "[model] key")
        raise InputError(f'{path.name} needs `kind` under [model], such as kind = "{next(iter(KINDS))}".')
    model_class, source_class = classes(config["model"].pop("kind"))
    check_names(config["model"], ["kind", *_keys(model_class)[1:]], f"[model] key in {path.name}:")
    check_names(config["fit"], _keys(Model.fit)[1:], f"[fit] key in {path.name}:")
    for key, value in config["model"].items():
        if isinstance(value, dict):
            config["model"][key] = _undotted(value)
    for section, keys in _PATHS.items():
        for key in keys:
            if isinstance(value := config[section].get(key), str):
                config[section][key] = path.parent / Path(value).expanduser()
    return model_class(_source(config["data"], source_class, path), **config["model"]), config["fit"]


def _undotted(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads the key Great.tit as a table within a table. Make it one name again."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _undotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _keys(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)


def _parse(path: Path) -> dict[str, dict[str, Any]]:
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
    sections = ("data", "model", "fit")
    for name, value in config.items():
        if not isinstance(value, dict):
            raise InputError(f"In {path.name}, `{name}` should stand under [data], [model] or [fit].")
    check_names(config, sections, f"section in {path.name}:")
    return {name: config.get(name, {}) for name in sections}


def _source(options: dict[str, Any], source_class: Any, path: Path) -> Any:
    """Build the data with the constructor whose first argument the config gives."""
    from jaxocc import datasets

    def bundled(dataset: str) -> Any:
        source = datasets.load(dataset)
        if not isinstance(source, source_class):
            raise InputError(f"The data set {dataset!r} is not a {source_class.__name__}, which this model needs.")
        return source

    makers = [source_class, *filter(None, [getattr(source_class, "from_records", None)]), bundled]
    check_names(options, dict.fromkeys(key for maker in makers for key in _keys(maker)), f"[data] key in {path.name}:")
    chosen = [maker for maker in makers if _keys(maker)[0] in options]
    if len(chosen) != 1:
        firsts = " or ".join(f"`{_keys(maker)[0]}`" for maker in makers)
        raise InputError(f"[data] in {path.name} needs exactly one of {firsts}.")
    if extra := [key for key in options if key not in _keys(chosen[0])]:
        raise InputError(f"In {path.name}, `{extra[0]}` does not go with `{_keys(chosen[0])[0]}`. Remove it.")
    return chosen[0](**options)
