"""Where a formula's rows lie among the sampler's arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.multistate.arrays import Data, Errors, NeighborhoodPrior, Transitions
from jaxocc.multistate.regression.formula import Regression
from jaxocc.readers.labels import encode
from jaxocc.sampling.priors import Prior
from jaxocc.surveys.census import Census

NEIGHBORHOOD_PRIORS = {"neighborhood_coef": ("Normal",), "neighborhood_bandwidth": ("LogNormal",)}


def by_point(regression: Regression) -> bool:
    return any("point" in column.keys for column in regression.columns.values())


def step_rows(census: Census, points: np.ndarray, steps: np.ndarray) -> pd.DataFrame:
    """The keys of these points as these steps begin."""
    return census._places().iloc[points].assign(time=census._time_at(steps))


def transitions(
    regression: Regression, census: Census, slot: np.ndarray, data: Data, priors: Mapping[str, Prior]
) -> Transitions:
    """`slot` is each point's in its quadrat."""
    for name, column in regression.columns.items():
        if "replicate" in column.keys:
            raise regression.formula.error(
                f"{name!r} differs between readings of one point at one time, so it cannot govern the point's next "
                "move. Move it to `error`, or correct it."
            )
    gaps, present = np.asarray(data.quadrats.gaps), np.asarray(data.quadrats.tiles.present)
    points = np.full((len(gaps), present[0].size), -1)
    points[census._point_quadrat, slot] = np.arange(len(slot))
    points = points if by_point(regression) else points[:, :1]
    active = (gaps.T[np.asarray(data.link), :, None] > 0) & (points >= 0)
    averaged, step = active.copy(), np.indices(active.shape)[0]
    for quadrat in np.flatnonzero(~gaps.any(axis=1)):  # surveyed once
        survey = census._time_of[census._point_quadrat[census._point_of] == quadrat][0]
        averaged[0, quadrat], step[0, quadrat] = points[quadrat] >= 0, census._survey_steps[survey]
    active, averaged, step = (each.reshape(len(each), -1) for each in (active, averaged, step))
    cells = np.nonzero(averaged)[1]
    table = regression.table(step_rows(census, points.ravel()[cells], step[averaged]))
    regression.learn(table, " among the steps of time", np.flatnonzero(active[averaged]))
    row = np.where(averaged, averaged.cumsum().reshape(averaged.shape) - 1, 0)
    design = regression.arrays(row, data.states, priors)
    levels = np.where(averaged, design.levels, 0).max(axis=1)
    whole = ((levels[:, None] == design.levels) | ~averaged).all(axis=(1, 2))
    owners = (pd.Series(cells // points.shape[1]).groupby(each[cells]).nunique() for each in levels)
    nested = {group: levels[group] for group, each in enumerate(owners) if whole[group] and each.max() == 1}
    arrays: tuple[Any, ...] = design, active, averaged, nested
    return Transitions(*arrays)


def errors(
    regression: Regression, census: Census, cells: Sequence[np.ndarray], data: Data, priors: Mapping[str, Prior]
) -> tuple[Errors, np.ndarray]:
    """`cells` is each reading's index in the sampler's. Also gives a reading with each distinct row."""
    rows = census._places().iloc[census._point_of].assign(time=census._times[census._time_of])
    if "replicate" in census._table:
        rows["replicate"] = census._table.frame["replicate"][census._used].array
    regression.learn(table := regression.table(rows), " among the readings")
    codes = [np.zeros(len(rows), int), *(encode([column])[0][0] for _, column in table.frame.items())]
    _, first, cell = np.unique(codes, True, True, axis=1)
    placed: Any = np.zeros(data.quadrats.readings.shape, np.int32)
    placed[tuple(cells)] = cell.ravel()
    return Errors(regression.arrays(first[None], data.states, priors), placed), first


def neighborhood_priors(spacing: float, given: Mapping[str, Prior]) -> dict[str, Prior]:
    bandwidth = Prior.of("LogNormal", round(np.log(spacing), 3), 0.7)
    usual = {"neighborhood_coef": Prior.of("Normal", 0, 3), "neighborhood_bandwidth": bandwidth}
    return {name: given.get(name, prior) for name, prior in usual.items()}


def neighborhood(data: Data, given: Mapping[str, Prior]) -> NeighborhoodPrior:
    coef, bandwidth = neighborhood_priors(float(data.spacing), given).values()
    coef.require_shape("neighborhood_coef", (data.states,), "state")
    bandwidth.require_shape("neighborhood_bandwidth", (), "it takes one prior")
    arrays: tuple[Any, ...] = (
        np.array([np.broadcast_to(each, data.states) for each in coef.params]),
        np.array(bandwidth.params) - [np.log(data.spacing), 0],
    )
    return NeighborhoodPrior(*arrays)
