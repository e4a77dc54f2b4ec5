"""Differences in a community's dynamics between groups, or between values of a covariate."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, listing
from jaxocc.multistate import derived, projection, results
from jaxocc.multistate.draws import QuadratDraws, lifted
from jaxocc.multistate.structure import Structure
from jaxocc.readers.tables import Table
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample
from jaxocc.storage.record import Record
from jaxocc.surveys import new_rows

Quantity = Literal["transition", "persistence", "equilibrium", "turnover_time", "damping_ratio"]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
LONG_RUN = QUANTITIES[2:]
AS_THEY_WERE = (
    "The equilibrium, turnover time and damping ratio hold each point's neighbours as they were in the surveys, so "
    "they leave out the neighbours' feedback. For the long run, use `fit.predict` or `fit.project`, which simulate it."
)
By = str | Mapping[str, Sequence[Any]]
_DRAWS, _FEW_VALUES = 1000, 4
_DIMS = {"transition": ("to_state", "from_state"), "persistence": ("state",), "equilibrium": ("state",)}


class Compared(NamedTuple):
    by: str
    values: list[Any]  # the first is the reference
    draws: dict[str, np.ndarray]  # each quantity's (value, draw, ...)


def variables(structure: Structure) -> list[str]:
    """Those with coefficients in `transition`."""
    return list(structure.transition.design.inputs) if structure.transition else []


def usual(structure: Structure) -> str:
    return next(iter(variables(structure)), "quadrat")


def _usual_values(structure: Structure, name: str) -> list[Any]:
    """A factor's levels, a few numbers, or else the tenth and ninetieth percentiles."""
    assert structure.transition is not None
    design, table = structure.transition.design, structure.transition.fitted
    if not design.inputs[name]:
        return design.levels(name)
    numbers = np.unique(table.numbers(name))
    if len(numbers) > _FEW_VALUES:
        ends = np.unique(np.quantile(table.numbers(name), [0.1, 0.9], method="nearest"))
        numbers = ends if len(ends) > 1 else numbers[[0, -1]]
    return [int(each) if each.is_integer() else float(each) for each in numbers]


def _mean_matrix(quadrat: QuadratDraws, at: projection.At) -> np.ndarray:
    """(draw, to, from), over its points and steps. As in the posterior, neighbours are as they were."""
    regression = quadrat.structure.transition
    assert regression is not None
    table = quadrat.covariates(quadrat.steps, at)
    by_year = any("time" in group.keys for group in regression.groups)
    if quadrat.cells == 1 and not quadrat.has_neighbors and not by_year and len(table.frame.drop_duplicates()) == 1:
        table = Table(table.frame.iloc[:1], table.name)
    rows, parts = regression.rows(table), []
    for draws in quadrat.batches():
        steps = quadrat.step_matrices(rows, draws)
        mean = steps.mean(axis=(1, 2))
        if quadrat.has_neighbors:
            before = quadrat.occupants[draws][:, quadrat.steps]
            held = np.eye(mean.shape[-1])[before][..., None, :]
            sums = (lifted(steps, quadrat.lift(draws, before)) * held).sum(axis=(1, 2))
            mean = np.where(sums.sum(axis=1, keepdims=True) > 0.5, sums, mean)
        parts.append(mean / mean.sum(axis=1, keepdims=True))
    return np.concatenate(parts)


def _quantities(matrices: np.ndarray, step: float) -> dict[str, np.ndarray]:
    """Over the quadrats of (quadrat, draw, to, from): the mean of a share, and the median of a time or a ratio."""
    found = {"transition": matrices, "persistence": np.diagonal(matrices, axis1=-2, axis2=-1)}
    found |= derived.properties(np.maximum(matrices, 1e-30), step)
    return {name: (np.mean if name in _DIMS else np.median)(each, axis=0) for name, each in found.items()}


def _compared(structure: Structure, record: Record, by: By, at: projection.At) -> Compared:
    if not isinstance(by, str) and len(by) != 1:
        raise InputError('`by` should be one column, or one with its values, as in {"height": [0, 2]}.')
    name, values = (by, None) if isinstance(by, str) else next(iter(by.items()))
    if values is not None and (isinstance(values, str) or len(values) < 2):
        raise InputError(f"Give a list of at least two values of {name!r}. The first is the reference.")
    projection.require_choosable(structure, at)
    regression, sample = structure.transition, Sample(record, _DRAWS, long=structure.data.neighborhood is not None)
    quadrats = [QuadratDraws(structure, sample, number) for number in range(len(structure.members))]
    if name == "quadrat" and len(quadrats) > 1 and structure.distinct["transition"].sum() > 1:
        values = list(structure.quadrats if values is None else values)
        chosen = [quadrats[results.chosen_quadrats(structure, each)[0]] for each in values]
        stacks = ((_mean_matrix(each, at) if at and len(each.steps) else each.transition)[None] for each in chosen)
    elif regression and (names := [each for each in regression.variable(name) if each in variables(structure)]):
        values = list(_usual_values(structure, names[0]) if values is None else values)
        some = next(each for each in quadrats if len(each.steps))
        for value in values:  # for its warning of extrapolation
            new_rows.columns_for(regression.design, some.covariates(some.steps, {**at, name: value}), regression.fitted)
        moving = [each for each in quadrats if len(each.steps)]
        stacks = (np.array([_mean_matrix(each, {**at, name: value}) for each in moving]) for value in values)
    else:
        offered = [*variables(structure), *["quadrat"] * int(structure.distinct["transition"].sum() > 1)]
        if name == "quadrat" and not offered:
            raise InputError("There is one transition matrix, so nothing to contrast. Give `transition` a formula.")
        raise InputError(
            f'The transitions do not depend on {name!r}. Fit a model with it in `transition`, as in transition="{name}"'
            f"{f'; or choose from: {listing(offered)}' * bool(offered)}."
        )
    found = [_quantities(each, structure.census._step) for each in stacks]
    return Compared(name, values, {each: np.array([one[each] for one in found]) for each in QUANTITIES})


def compared(structure: Structure, result: Result, by: By, at: projection.At) -> Compared:
    if (key := ("contrast", repr(by), repr(at))) not in result.cache:
        result.cache[key] = _compared(structure, result.record, by, at)
    return result.cache[key]


def table(structure: Structure, found: Compared, quantity: str, prob: float) -> pd.DataFrame:
    dims, (reference, *others) = _DIMS.get(quantity, ()), found.draws[quantity]
    labels = pd.MultiIndex.from_product(
        [[quantity], *(structure.coords[dim] for dim in dims)], names=["quantity", *dims]
    )
    parts = []
    for value, draws in zip(found.values[1:], others, strict=True):
        difference = (draws - reference).reshape(len(draws), -1)
        middle, lower, upper = np.quantile(difference, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=0)
        numbers = {
            "at_reference": np.median(reference, axis=0).ravel(),
            "at_value": np.median(draws, axis=0).ravel(),
            "estimate": middle,
            "lower": lower,
            "upper": upper,
            "probability_higher": (difference > 0).mean(axis=0),
        }
        parts.append(
            labels.to_frame(index=False).assign(by=found.by, value=value, reference=found.values[0], **numbers)
        )
    joined = pd.concat(parts, ignore_index=True)
    keys = ["quantity", "by", "value", "reference", *dims[::-1]]
    return joined[[*keys, *joined.columns.drop(keys)]]


def every_quantity(structure: Structure, result: Result, name: str) -> pd.DataFrame:
    """With neighbours, but for those of the long run."""
    found, kept = compared(structure, result, name, {}), 2 if structure.data.neighborhood else None
    joined = pd.concat([table(structure, found, each, 0.95) for each in QUANTITIES[:kept]], ignore_index=True)
    return joined[[*joined.columns[:6], "state", *joined.columns[6:].drop("state")]]
