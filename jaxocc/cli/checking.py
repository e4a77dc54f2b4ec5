"""`jaxocc check`. A fit stops at the first problem; here each part is tried alone, and set aside if it is at fault."""

import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxocc.engine.devices import choose_device
from jaxocc.engine.memory import memory_limit
from jaxocc.errors import InputError, JaxoccWarning, check_names, convert, counted
from jaxocc.fitting import config as configs
from jaxocc.fitting.model import Model
from jaxocc.fitting.registry import KINDS, classes
from jaxocc.likelihoods.dynamic import STEP_ROLES
from jaxocc.likelihoods.likelihood import VISIT_ROLES
from jaxocc.readers.results import read_counts
from jaxocc.readers.tables import Table, read_table
from jaxocc.storage.record import Settings
from jaxocc.surveys.selection import unit_values, visit_values
from jaxocc.surveys.survey_tables import ROLES

_FAULT: Any = object()


class _Check:
    def __init__(self, path: Path) -> None:
        self.path, self.problems = path, list[str]()
        self.last, self.variables = "", Model._formula_variables

    def attempt(self, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        try:
            return function(*args, **options)
        except InputError as error:
            self.last = str(error)
            self.problems += [self.last] * (self.last not in self.problems)
            return _FAULT

    def report(self) -> None:
        print(f"{counted(len(self.problems), 'problem')}:" if self.problems else "No problems found.")
        for number, problem in enumerate(self.problems, 1):
            print(f"{number}. {problem}")

    def sound(self, name: str, section: Mapping[str, Any], functions: list[Any]) -> dict[str, Any]:
        """A section without its unknown keys and its values of the wrong kind."""
        known = {key: each for one in functions for key, each in inspect.signature(one).parameters.items()}
        known.pop("self", None)
        kept = {}
        for key, value in section.items():
            if self.attempt(check_names, [key], known, f"[{name}] key in {self.path.name}:") is not _FAULT:
                free = key in configs.TABLES or known[key].annotation is inspect.Parameter.empty
                given = configs.located({key: value}, self.path)[key]
                if free or self.attempt(convert, key, given, known[key].annotation) is not _FAULT:
                    kept[key] = convert(key, given, known[key].annotation) if name == "fit" else value
        return kept

    def tables(self, section: Mapping[str, Any]) -> dict[str, Table]:
        """Each table by itself, for when they cannot be read together."""
        paths = configs.located(section, self.path)
        simple = [kind for kind in ("visits", "site_seasons", "sites") if kind in paths]
        options = {"roles": ROLES, "columns": paths.get("columns")}
        return {kind: self.attempt(read_table, paths[kind], kind, **options) for kind in simple}

    def species(self, options: dict[str, Any], results: Callable[[str], Any]) -> None:
        if names := options.get("species"):
            names = [names] if isinstance(names, str) else names
            options["species"] = [name for name in names if self.attempt(results, name) is not _FAULT]

    def formulas(self, options: dict[str, Any], values: Callable[[str, str], Any]) -> None:
        for role in ("occupancy", "abundance", *STEP_ROLES, *VISIT_ROLES):
            given = options.get(role, {})
            for text in given.values() if isinstance(given, dict) else [given]:
                names = self.attempt(self.variables, text, role)
                found = [names] if names is _FAULT else [self.attempt(values, role, name) for name in names]
                if any(each is _FAULT for each in found):
                    options[role] = "1"
            by_species = (
                isinstance(options.get(role), dict)
                and isinstance(options.get("species"), list)
                and "source" not in options
            )
            if by_species and set(given) != set(options["species"]):
                options[role] = {name: text for name, text in given.items() if name in options["species"]}

    def without_source(self, data: Mapping[str, Any], options: dict[str, Any]) -> None:
        tables = self.tables(data)
        # Whether every covariate is known; those of rasters are not
        whole = "visits" in tables and "rasters" not in data and not any(each is _FAULT for each in tables.values())

        def column(name: str, among: list[Table]) -> Any:
            found = (each for table in among if (each := table.find(name)))
            if (spelt := next(found, None)) is None and name != "season":
                among[0].require(name)
            return spelt or name

        if (visits := tables.get("visits", _FAULT)) is not _FAULT:
            self.species(options, lambda name: read_counts(visits, column(name, [visits])))
        self.formulas(options, lambda role, name: whole and column(name, list(tables.values())))

    def model(self, model_class: Any, source: Any, options: dict[str, Any]) -> Any:
        """Build it; and while the fault lies with an option or a prior that the message names, go on without that."""
        if "species" in configs.keys(model_class):
            named = bool(options.get("species"))
            self.species(options, source._results)
            self.formulas(options, lambda role, n: (visit_values if role in VISIT_ROLES else unit_values)(source, n))
            if named and not options["species"]:
                return _FAULT
        while (model := self.attempt(model_class, source, **options)) is _FAULT:
            priors = options.get("priors", {})
            if blamed := [name for name in priors if re.search(rf"prior (for )?'?{re.escape(name)}\b", self.last)]:
                options["priors"] = {name: prior for name, prior in priors.items() if name != blamed[0]}
            elif blamed := [name for name in options if f"`{name}`" in self.last or f"{name} formula" in self.last]:
                if blamed[-1] == "species":
                    break
                del options[blamed[-1]]
            else:
                break
        return model


def _memory(model: Model, options: dict[str, Any]) -> int:
    settings = Settings(accelerate=options.get("accelerate", True), method=options.get("method", "gibbs"))
    sizes = {name: options[name] for name in ("chains", "draws", "init", "device", "shards") if name in options}
    return model._runner(settings).plan(**sizes).memory


def _check_batch(path: Path) -> bool:
    from jaxocc.schemes.config import read_config
    from jaxocc.schemes.scheme import Scheme

    check = _Check(path)
    if (scheme := check.attempt(lambda: Scheme.read(read_config(path)))) is not _FAULT:
        print(scheme.surveys, *(f"Note: {text}" for text in scheme.news), sep="\n")
        print(f"To fit: {sum(each.status is None for each in scheme.species):,} species, each like this one.")
        print(scheme.example)
        for each in scheme.species:
            if each.status == "skipped":
                print(f"Skipped: {each.name}. {each.reason}")
        check.problems += [f"{each.name}: {each.reason}" for each in scheme.species if each.status == "failed"]
        print(f"Memory: about {scheme.footprint() / 1e9:,.1f} GB a worker, of {memory_limit() / 1e9:,.1f} GB.")
    check.report()
    return not check.problems


def check_config(path: Path) -> bool:
    """Print what would be fitted, and every problem found. Returns whether there is none."""
    config, check, model = configs.parse(path, (*configs.SECTIONS, "batch")), _Check(path), _FAULT
    if config["batch"]:
        return _check_batch(path)
    fit_options = check.sound("fit", config["fit"], [Model.fit])
    check.attempt(choose_device, fit_options.get("device", "auto"))
    kind = {key: value for key, value in config["model"].items() if key == "kind"}
    chosen = check.attempt(configs.model_options, kind or config["model"], path)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", JaxoccWarning)
        if chosen is _FAULT:
            functions = [each for kind in KINDS for each in configs.data_functions(classes(kind)[1])]
            check.sound("data", config["data"], functions)
        else:
            model_class, source_class, _ = chosen
            check.variables = model_class._formula_variables
            rest = {key: value for key, value in config["model"].items() if key != "kind"}
            options = configs.located(check.sound("model", rest, [model_class]), path)
            data = check.sound("data", config["data"], configs.data_functions(source_class))
            if (source := check.attempt(configs.read_source, data, source_class, path)) is _FAULT:
                check.without_source(data, options)
            else:
                print(source)
                model = check.model(model_class, source, options)
    if model is not _FAULT:
        model._keep_notes(str(each.message) for each in raised if each.category is JaxoccWarning)
        needed = check.attempt(_memory, model, fit_options)
        if not check.problems:
            print(f"{model}\nMemory: about {needed / 1e9:,.1f} GB, of {memory_limit() / 1e9:,.1f} GB.")
    check.report()
    if check.problems and model is _FAULT:
        print("The model could not be built, so check again when these are mended.")
    return not check.problems
