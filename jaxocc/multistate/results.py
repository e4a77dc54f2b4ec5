"""What is read off a Multistate fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.errors import InputError, check_names
from jaxocc.multistate import derived, projection
from jaxocc.multistate.draws import QuadratDraws
from jaxocc.multistate.identification import stacked
from jaxocc.multistate.structure import Structure
from jaxocc.readers.labels import as_text
from jaxocc.results.sample import Sample
from jaxocc.storage.record import Record

KEYS = ["quadrat", "parameter", "from_state", "to_state", "state", "axis"]
_PROPORTIONS = ("transition", "initial", "equilibrium")
_BLOCK = 2**24  # values held at once


def _rows(structure: Structure, name: str) -> pd.DataFrame:
    """The labels of a variable's entries, in the order of its flattened array."""
    dims = structure.dims[name]
    labels = pd.MultiIndex.from_product([[name], *(structure.coords[dim] for dim in dims)], names=["parameter", *dims])
    return labels.to_frame(index=False).astype(object)


def _joined(structure: Structure, parts: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(parts, ignore_index=True)
    keys = KEYS if structure.data.named else KEYS[1:]
    return table.reindex(columns=[*keys, *table.columns.drop(keys, errors="ignore")]).astype(
        dict.fromkeys(keys, object)
    )


def point_estimate(name: str, draws: np.ndarray) -> np.ndarray:
    """From (draw, quadrat, ...)."""
    if name in _PROPORTIONS:
        return np.array([derived.spatial_median(each) for each in draws.swapaxes(0, 1)])
    return np.array([derived.mode(each) for each in draws.reshape(len(draws), -1).T]).reshape(draws.shape[1:])


def estimates(structure: Structure, posterior: xr.Dataset, prob: float = 0.95) -> pd.DataFrame:
    parts = []
    for name in structure.recorded:
        draws = stacked(structure, posterior, name)
        estimate = point_estimate(name, draws)
        lower, upper = derived.interval(draws, estimate, prob)
        parts.append(_rows(structure, name).assign(estimate=estimate.ravel(), lower=lower.ravel(), upper=upper.ravel()))
    return _joined(structure, parts)


def naive(structure: Structure, readings: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """By quadrat, from each point's first reading, over the pairs of surveys that are one step apart."""
    census, states = structure.census, structure.data.states
    first = np.asarray(structure.data.quadrats.readings if readings is None else readings)[:, :, :, 0]
    before, after = (first[:, :, shift + np.flatnonzero(census._gaps == 1)] for shift in (0, 1))
    both = (before >= 0) & (after >= 0)
    counts = np.zeros((len(first), states, states))
    np.add.at(counts, (np.nonzero(both)[0], after[both], before[both]), 1)
    if structure.one_matrix:
        counts[:] = counts.sum(axis=0)
    each = [derived.naive_estimates(matrix, census._step) for matrix in counts]
    return {name: np.array([values[name] for values in each]) for name in each[0]}


def side_by_side(structure: Structure, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Tables of `estimates`, by the name of their columns. The last has every parameter."""
    table = list(tables.values())[-1].drop(columns=["estimate", "lower", "upper"]).assign(naive=np.nan)
    for name, values in naive(structure).items():
        table.loc[table["parameter"] == name, "naive"] = values.ravel()
    for name, part in tables.items():
        rows = table["parameter"].isin(part["parameter"].unique())
        table.loc[rows, [name, f"{name}_lower", f"{name}_upper"]] = part[["estimate", "lower", "upper"]].to_numpy()
    return table


def _places(structure: Structure, quadrat: int) -> tuple[pd.DataFrame, tuple[np.ndarray, ...]]:
    """A row for each of a quadrat's points at each survey from its first to its last; and their (tile, time, slot)."""
    census = structure.census
    times, members = np.flatnonzero(structure.spanned[quadrat]), structure.members[quadrat]
    point, time = np.repeat(members, len(times)), np.tile(times, len(members))
    tile, slot = np.divmod(structure.slot[point], structure.data.quadrats.readings.shape[-1])
    table = pd.DataFrame({"point": census._points[point], **dict(zip("xy", census._xy[point].T, strict=True))})
    if structure.data.named:
        table.insert(0, "quadrat", structure.quadrats[quadrat])
    return table.assign(time=census._times[time]), (tile, time, slot)


def chosen_quadrats(structure: Structure, quadrat: Any) -> list[int]:
    if quadrat is None:
        return list(range(len(structure.members)))
    if not structure.data.named:
        raise InputError("This census has no `quadrat` column. Leave `quadrat` out.")
    names = [as_text(name) for name in structure.quadrats]
    check_names([as_text(quadrat)], names, "quadrat")
    return [names.index(as_text(quadrat))]


def true_states(structure: Structure, record: Record, quadrat: Any = None, prob: float = 0.95) -> pd.DataFrame:
    parts = []
    states = np.array(structure.census._states, object)
    for index in chosen_quadrats(structure, quadrat):
        table, (tile, time, slot) = _places(structure, index)
        chances = record.running["state_probability"].to_numpy()[0, index][tile, time, :, slot].astype(float)
        order = np.argsort(-chances, axis=1, kind="stable")
        ranked = np.take_along_axis(chances, order, axis=1)
        sets, which = np.unique(np.where(ranked.cumsum(axis=1) - ranked < prob, order, -1), axis=0, return_inverse=True)
        texts = np.array([" | ".join(map(str, states[each[each >= 0]])) for each in sets], object)
        columns = {
            "reading": np.array([*states, None], object)[structure.data.quadrats.readings[index][tile, time, 0, slot]],
            "state": structure.census._states[order[:, 0]],
            "probability": ranked[:, 0],
            "credible_set": texts[which],
        }
        parts.append(
            table.assign(**columns, **{f"p[{state}]": each for state, each in zip(states, chances.T, strict=True)})
        )
    return pd.concat(parts, ignore_index=True)


def projected(structure: Structure, record: Record, time: float, quadrat: Any, at: projection.At) -> pd.DataFrame:
    projection.require_choosable(structure, at)
    census, sample, parts = structure.census, Sample(record), []
    for index in chosen_quadrats(structure, quadrat):
        draws = QuadratDraws(structure, sample, index)
        chances = projection.state_chances(draws, time, at)
        columns = {"time": time, "state": census._states[chances.argmax(axis=1)], "probability": chances.max(axis=1)}
        columns |= {f"p[{state}]": each for state, each in zip(census._states, chances.T, strict=True)}
        parts.append(census._places().iloc[draws.members].assign(**columns))
    return pd.concat(parts).sort_index().reset_index(drop=True)


def local_composition(structure: Structure, record: Record, quadrat: Any = None, prob: float = 0.95) -> pd.DataFrame:
    sample, parts = Sample(record), []
    states, every = structure.census._states, np.arange(sample.size)
    for index in chosen_quadrats(structure, quadrat):
        draws = QuadratDraws(structure, sample, index)
        width, ends = max(1, _BLOCK // (draws.occupants[:, 0].size * len(states))), []
        for start in range(0, draws.occupants.shape[1], width):
            shares = draws.local_composition(every, draws.occupants[:, start : start + width])
            ends.append(np.quantile(shares, [(1 - prob) / 2, (1 + prob) / 2], axis=0))
        table, (tile, time, slot) = _places(structure, index)
        running = record.running["local"].to_numpy()[:, index]
        summaries = [each[tile, time, :, slot] for each in running]
        summaries += list(np.concatenate(ends, axis=1)[:, time, tile * running.shape[-1] + slot])
        columns = (each.ravel().astype(float) for each in summaries)
        table = table.loc[table.index.repeat(len(states))].assign(state=np.tile(states, len(table)))
        parts.append(table.assign(**dict(zip(("mean", "sd", "lower", "upper"), columns, strict=True))))
    return pd.concat(parts, ignore_index=True)
