"""From the terms as they are written to terms that are fitted to the data."""

import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field as Limits
from pydantic import PositiveFloat

from jaxocc.errors import InputError, check_names, convert
from jaxocc.formulas.arguments import Factor, column_name, read_factor, read_number
from jaxocc.formulas.written import GROUP, FullFormula, Written
from jaxocc.occupancy.terms import smooths, temporal  # noqa: F401  # which register their functions
from jaxocc.occupancy.terms.fields import Field
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.groups import Group, SiteEffect
from jaxocc.occupancy.terms.parts import Part
from jaxocc.occupancy.terms.setting import Context, Setting
from jaxocc.occupancy.terms.space_time import SpaceTime
from jaxocc.occupancy.terms.term import FUNCTIONS, FormulaTerm, formula_function
from jaxocc.occupancy.terms.varying import PerLevel, Scaled
from jaxocc.readers.tables import Table
from jaxocc.spatial.kernels import Kernel
from jaxocc.spatial.space import Method, Options, Weights
from jaxocc.surveys import new_rows


def _field(
    setting: Setting,
    x: str,
    y: str,
    time: str | None = None,
    *,
    method: Method = "asor",
    kernel: Kernel = "squared_exponential",
    grid_step: PositiveFloat | None = None,
    neighbors: Annotated[int, Limits(ge=1, le=30)] = 10,
    weights: Weights = "kriging",
) -> FormulaTerm:
    names = new_rows.other_names(("x", "y"), setting.context.surveys._tables.values())
    given = [column_name(each, setting.formula).casefold() for each in (x, y)]
    if any(name not in map(str.casefold, (axis, *names[axis])) for axis, name in zip("xy", given, strict=True)):
        raise InputError(
            "a field lies over the sites' coordinates, so write gp(x, y). If other columns hold those, name them "
            f"with Surveys(..., x={x!r}, y={y!r})."
        )
    options = Options(method, kernel, grid_step, neighbors, weights, "method", "remove this term from the formula")
    return Field(setting, options) if time is None else SpaceTime(setting, time, options)


@formula_function("gp")
def _gaussian_process(setting: Setting, *arguments: str, **options: Any) -> FormulaTerm:
    return _call(temporal.GaussianProcess if len(arguments) < 2 else _field, setting, arguments, options)


def _call(
    make: Callable[..., FormulaTerm], setting: Setting, arguments: tuple[str, ...], options: dict[str, Any]
) -> FormulaTerm:
    """With the options checked against the function's annotations."""
    parameters = inspect.signature(make).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        named = {name: each.annotation for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}
        check_names(options, [*named, "by"], "option")
        options = {name: convert(name, value, named[name]) for name, value in options.items()}
    try:
        inspect.signature(make).bind(setting, *arguments, **options)
    except TypeError:
        wanted = [name for name, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD][1:]
        raise InputError(f"it takes {', '.join(wanted)}, and then options by name, such as by=.") from None
    return make(setting, *arguments, **options)


def _is_site_effect(written: Written, formula: FullFormula) -> bool:
    intercept = written.function == GROUP and written.by is None and formula.role in ("occupancy", "abundance")
    return intercept and [column_name(each, formula).casefold() for each in written.arguments] == ["site"]


def variables(formula: FullFormula) -> list[str]:
    """The columns that must be joined to a formula's rows. The sites' coordinates are found apart."""
    texts = []
    for written in formula.written:
        over_space = written.function == "gp" and len(written.arguments) > 1
        if not _is_site_effect(written, formula):
            texts += [*written.arguments[2 * over_space :], *filter(None, [written.by])]
    return list(dict.fromkeys([*formula.plain.variables, *(name for text in texts for name in formula.columns(text))]))


def _names(formula: FullFormula, stem: str) -> Iterator[str]:
    """A name for each written term, such as occupancy_gp_x_y_by_time."""
    taken: list[str] = []
    for written in formula.written:
        words = [written.function, *written.arguments, *(["by", written.by] if written.by else [])]
        slug = (
            "group"
            if written.function == GROUP
            else "_".join(re.findall(r"[^\W_]+", " ".join(words).replace("C(", "")))
        )
        number = taken.count(slug) if slug == "group" else taken.count(slug) + 1
        taken.append(slug)
        yield f"{stem}_{slug}" + (f"_{number}" if slug == "group" or number > 1 else "")


def _unwrapped(written: Written, setting: Setting) -> FormulaTerm:
    if written.function != GROUP:
        return _call(FUNCTIONS[written.function], setting, written.arguments, written.options)
    if _is_site_effect(written, setting.formula):
        return SiteEffect(setting)
    return Group(
        setting, list(dict.fromkeys(column_name(each, setting.formula) for each in written.arguments)), written.by
    )


def _per_level(written: Written, setting: Setting, factor: Factor) -> list[FormulaTerm]:
    if written.function == GROUP:
        crossed = ":".join([*written.arguments, factor.column])
        raise InputError(f"a random slope needs a number, and {written.by} is a factor. Write (1 | {crossed}).")
    if not (written.function == "gp" and len(written.arguments) > 2):
        return [PerLevel(_unwrapped(written, replace(setting, copies=len(factor.levels))), factor)]
    terms: list[FormulaTerm] = []  # a field that changes has copies already, so each level has a whole term
    for code, level in enumerate(factor.levels):
        own = replace(setting, label=f"{setting.label}[{level}]", name=f"{setting.name}_{code + 1}")

        def indicator(table: Table, code: int = code) -> np.ndarray:
            return (factor.codes(table) == code).astype(float)

        terms.append(
            Scaled(_unwrapped(written, own), f"{factor.column} being {level}", indicator, {factor.column: False})
        )
    return terms


def _built(written: Written, setting: Setting) -> list[FormulaTerm]:
    if written.by is None:
        return [_unwrapped(written, setting)]
    if (factor := read_factor(written.by, setting.formula, setting.table)) is not None:
        return _per_level(written, setting, factor)
    design = read_number(written.by, setting.formula, setting.rows.table)
    inner = _unwrapped(written, replace(setting, unit=float(np.mean(design.matrix**2) ** -0.5)))
    return [
        Scaled(inner, written.by, lambda table: new_rows.columns_for(design, table, setting.table)[:, 0], design.inputs)
    ]


def build_terms(part: Part, formula: FullFormula, context: Context) -> list[FormulaTerm]:
    """The coefficients, and then the other terms in the order written."""
    setting = Setting(context, formula, formula.plain.text, f"{part.stem}_coef", source=part.source)
    terms: list[FormulaTerm] = [Fixed(setting, formula.plain)]
    for written, name in zip(formula.written, _names(formula, part.stem), strict=True):
        try:
            terms += _built(written, replace(setting, label=part.labelled(written.text), name=name))
        except InputError as error:
            if str(error).startswith(f"In the {formula.role} formula"):
                raise
            raise formula.error(f"in {written.text}, {error}") from None
    return terms
