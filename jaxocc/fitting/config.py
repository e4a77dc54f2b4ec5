"""A TOML config: its keys are the Python arguments, and its paths are relative to it."""

import inspect
import tomllib
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxocc.errors import InputError, check_names, convert
from jaxocc.fitting.model import Model
from jaxocc.fitting.registry import KINDS, classes
from jaxocc.readers.files.sources import find_file
from jaxocc.readers.maps.geotiff import Rasters

SECTIONS = ("data", "model", "fit")
# Keys whose text is a path
TABLES: tuple[str, ...] = ("visits", "site_seasons", "sites", "records", "events", "points", "wide", "long")
TABLES += ("spoccupancy", "cameras", "deployments", "outages", "covariate_tables")
_INPUTS = (*TABLES, "edges", "rasters", "traits")
_PATHS = (*_INPUTS, "checkpoint")
_SHAPES = ("from_records", "from_wide", "from_long", "from_spoccupancy", "from_cameras")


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

    def beside(value: Any) -> Any:
        return path.parent / Path(value).expanduser() if isinstance(value, str) else value

    if isinstance(rasters := values.get("rasters"), dict):
        values["rasters"] = {name: beside(each) for name, each in rasters.items()}
    for key in ("rasters", "covariate_tables"):
        if isinstance(values.get(key), list):
            values[key] = [beside(each) for each in values[key]]
    return {key: beside(value) if key in _PATHS else value for key, value in values.items()}


def input_paths(sections: Mapping[str, Mapping[str, Any]], path: Path) -> list[Path]:
    """Every file or folder that a parsed config names as input, whether or not it exists, without any `#part`."""
    estimators = [each for each in sections.get("estimators", {}).values() if isinstance(each, dict)]  # of a study
    named: list[Any] = []
    for section in (*sections.values(), *estimators):
        for key, value in located(section, path).items():
            if key in _INPUTS:
                named += value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
    return list(dict.fromkeys(_whole(each) for each in named if isinstance(each, Path)))


def _whole(source: Path) -> Path:
    try:
        return source if source.is_dir() else find_file(source, "input").path
    except (InputError, OSError):
        return source.parent / source.name.partition("#")[0]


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


def _with_rasters(rasters: Rasters, rasters_crs: str | int | None = None) -> Callable[[Any], Any]:
    """The keys that may stand beside any maker of surveys, checked before the data are read."""
    rasters, crs = convert("rasters", rasters, Rasters), convert("rasters_crs", rasters_crs, str | int | None)
    return lambda surveys: surveys.with_rasters(rasters, crs=crs)


def data_functions(source_class: Any) -> list[Callable[..., Any]]:
    """The functions whose arguments are the keys of [data]."""
    return [*makers(source_class), *([_with_rasters] if hasattr(source_class, "with_rasters") else [])]


def read_source(options: Mapping[str, Any], source_class: Any, path: Path) -> Any:
    """From [data]."""
    known = dict.fromkeys(key for function in data_functions(source_class) for key in keys(function))
    check_names(options, known, f"[data] key in {path.name}:")
    ways, arguments = makers(source_class), located(options, path)
    rasters = {key: arguments.pop(key) for key in keys(_with_rasters) if key in arguments}
    chosen = [maker for maker in ways if keys(maker)[0] in options]
    if len(chosen) != 1:
        firsts = " or ".join(f"`{keys(maker)[0]}`" for maker in ways)
        raise InputError(f"[data] in {path.name} needs exactly one of {firsts}.")
    if extra := [key for key in arguments if key not in keys(chosen[0])]:
        raise InputError(f"In {path.name}, `{extra[0]}` does not go with `{keys(chosen[0])[0]}`. Remove it.")
    if not rasters:
        return chosen[0](**arguments)
    if "rasters" not in rasters:
        raise InputError(f"In {path.name}, `rasters_crs` needs `rasters`. Add them, or remove it.")
    return _with_rasters(**rasters)(chosen[0](**arguments))
