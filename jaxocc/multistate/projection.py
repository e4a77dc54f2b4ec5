"""The states of a quadrat's points between its surveys, and after the last."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, check_names
from jaxocc.multistate.draws import QuadratDraws, lifted
from jaxocc.multistate.structure import Structure
from jaxocc.surveys import new_rows

MOST_STEPS = 1000  # after the last survey, where each has its own matrix
At = Mapping[str, Any]  # covariates, each at one value


def choosable(structure: Structure) -> list[str]:
    """The covariates that the transitions depend on."""
    columns = structure.transition.columns if structure.transition else {}
    return [
        name for name, column in columns.items() if column.name != "time" and name not in ("quadrat", "point", "x", "y")
    ]


def require_choosable(structure: Structure, at: At) -> None:
    if at and not choosable(structure):
        raise InputError(
            f"The transitions depend on no covariate, so {next(iter(at))!r} cannot be chosen. Leave it out."
        )
    check_names(at, choosable(structure), "covariate of `transition`:")
    if many := [name for name, value in at.items() if np.ndim(value) or pd.isna(value)]:
        raise InputError(f"Give {many[0]!r} one value.")


def last_survey(structure: Structure, number: int) -> int:
    return int(np.flatnonzero(structure.spanned[number])[-1])


def pick(rng: np.random.Generator, chances: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return (chances.cumsum(axis=-1)[..., :-1] < rng.random(shape, np.float32)[..., None]).sum(axis=-1)


def _moved(matrices: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """From (draw, cell, to, from) and (draw, point, from)."""
    return chances @ matrices[:, 0].mT if matrices.shape[1] == 1 else (matrices @ chances[..., None])[..., 0]


def ahead(quadrat: QuadratDraws, counts: np.ndarray, at: At) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """Some draws, one of these counts of steps after the last survey, and the (draw, point, state) chances then.

    With neighbours, each draw simulates every step but the last.
    """
    structure, identity = quadrat.structure, np.eye(quadrat.structure.data.states)
    last, wanted = last_survey(structure, quadrat.number), set(counts.tolist())
    if (regression := structure.transition) is None:
        for count in wanted:
            matrices = np.linalg.matrix_power(quadrat.transition, count)[:, None]
            yield np.arange(quadrat.sample.size), count, _moved(matrices, identity[quadrat.occupants[:, last]])
        return
    if (most := max(wanted)) > MOST_STEPS:
        raise InputError(f"That is {most:,} steps after the last survey. Give a time within {MOST_STEPS:,}.")
    # The step before the survey comes too, since its covariates are known
    start = structure.census._survey_steps[last]
    known = int(len(quadrat.steps) > 0)
    table = quadrat.covariates(np.arange(start - known, start + most), at, carry=True)
    new_rows.columns_for(regression.design, table, regression.fitted)  # for its warning of extrapolation
    rows = regression.rows(table)
    for draws in quadrat.batches(most + 1):
        steps, states = quadrat.step_matrices(rows, draws)[:, known:], quadrat.occupants[draws, last]
        chances, rng = identity[states], np.random.default_rng([quadrat.sample.seed, quadrat.number, draws[0]])
        weights = quadrat.neighbor_weights(draws) if quadrat.has_neighbors else None
        for count in range(1, most + 1):
            if weights is None:
                chances = _moved(steps[:, count - 1], chances)
            else:
                matrices = lifted(steps[:, count - 1], quadrat.lift(draws, states[:, None], weights)[:, 0])
                states = pick(rng, chances := _moved(matrices, identity[states]), states.shape)
            if count in wanted:
                yield draws, count, chances


def _bridged(quadrat: QuadratDraws, step: int) -> np.ndarray:
    """The expected (draw, state) shares, given the states at the surveys on either side."""
    surveys, identity = quadrat.structure.census._survey_steps, np.eye(quadrat.structure.data.states)
    before = np.searchsorted(surveys, step, "right") - 1
    if step == surveys[before]:
        return identity[quadrat.occupants[:, before]].mean(axis=1)
    parts = []
    for draws in quadrat.batches():
        onward, rest = quadrat.between(draws, np.array([surveys[before], step, surveys[before + 1]])).swapaxes(0, 1)
        first, then = identity[quadrat.occupants[draws, before : before + 2]].swapaxes(0, 1)
        weights = _moved(onward, first) * _moved(rest.mT, then)
        parts.append((weights / weights.sum(axis=-1, keepdims=True)).mean(axis=1))
    return np.concatenate(parts)


def composition(quadrat: QuadratDraws, steps: np.ndarray, at: At) -> np.ndarray:
    """The (step, state, draw) shares of the points, at steps counted from the census's first survey."""
    structure = quadrat.structure
    counts = steps - structure.census._survey_steps[last_survey(structure, quadrat.number)]
    shares = np.empty((len(steps), quadrat.sample.size, structure.data.states))
    for step in np.unique(steps[counts <= 0]):
        shares[steps == step] = _bridged(quadrat, step)
    for draws, count, chances in ahead(quadrat, counts[counts > 0], at) if (counts > 0).any() else ():
        shares[np.ix_(counts == count, draws)] = chances.mean(axis=1)
    return shares.mT


def state_chances(quadrat: QuadratDraws, time: float, at: At) -> np.ndarray:
    """(point, state), at a time after the last survey."""
    census, last = quadrat.structure.census, last_survey(quadrat.structure, quadrat.number)
    if not (count := census._step_of(np.array([float(time)])) - census._survey_steps[last])[0] > 0:
        raise InputError(
            f"`time` is {time:g}. Give a whole number of steps of {census._step:g} after the last survey, at "
            f"{census._times[last]}. For the surveys themselves, see `fit.true_states()`."
        )
    sums = (chances.sum(axis=0) for _, _, chances in ahead(quadrat, count.astype(int), at))
    return sum(sums, np.zeros(())) / quadrat.sample.size
