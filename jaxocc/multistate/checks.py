"""Multistate's posterior predictive checks.

A replicate of a survey starts from the true states at the survey before, so it keeps the community's patches.
"""

from collections.abc import Callable

import numpy as np

from jaxocc.multistate.draws import QuadratDraws
from jaxocc.multistate.projection import pick
from jaxocc.multistate.structure import Structure
from jaxocc.results.assess.checks import Check, Correlation, Correlogram, Tally, check_correlation, check_counts
from jaxocc.results.assess.summaries import BLOCK
from jaxocc.results.sample import Sample

_SAME_MATRIX = "The transitions may change from year to year. If `transition` lacks (1 | time), add it."
_ADVICE = {
    "composition": ("readings of each state", "at each survey", _SAME_MATRIX),
    "change": ("points that seem to change", "at each survey", _SAME_MATRIX),
    "replicates": (
        "replicates that disagree",
        "at each survey",
        "The error rate may differ among surveys or readers. Name those in `error`.",
    ),
}
_STAKES = {"composition": "the projections", "change": "the transitions", "replicates": "the error rate"}


def _tally(readings: np.ndarray, before: np.ndarray, states: int) -> dict[str, np.ndarray]:
    """From (draw, time, replicate, point) to (group, draw). `before` is the data's first readings."""
    first, both = readings[:, :, 0], (before[:-1] >= 0) & (before[1:] >= 0)
    return {
        "composition": np.stack([(readings == state).sum(axis=(2, 3)).T for state in range(states)], axis=1),
        "change": ((first[:, 1:] != before[:-1]) & both).sum(axis=2).T,
        "replicates": ((readings != first[:, :, None]) & (readings >= 0)).sum(axis=(2, 3)).T,
    }


def _replicate(
    quadrat: QuadratDraws, rng: np.random.Generator, moran: Callable[[np.ndarray], np.ndarray] | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The data's tallies followed by the replicates', and the (2, class, draw) correlations of the true moves."""
    readings, states = quadrat.readings, quadrat.structure.data.states
    tallies, correlations = [_tally(readings[None], readings[:, 0], states)], []
    size, most = quadrat.sample.size, min(BLOCK // (readings.size * states), len(quadrat.batches()[0]))
    batch = max(n for n in range(1, size + 1) if n == 1 or (size % n == 0 and n <= most))
    for draws in np.arange(size).reshape(-1, batch):
        occupants, into = quadrat.occupants[draws], quadrat.into(draws).astype(np.float32)
        time = np.arange(1, len(readings))[:, None]
        cell = np.arange(readings.shape[-1]) % quadrat.cells
        chances = into[np.arange(batch)[:, None, None], time, cell, :, occupants[:, :-1]]
        if quadrat.has_neighbors:
            chances *= np.where(
                occupants[:, :-1, :, None] == np.arange(states), 1, quadrat.lift(draws, occupants[:, :-1])
            )
            chances /= chances.sum(axis=-1, keepdims=True)
        moved = np.concatenate([occupants[:, :1], pick(rng, chances, chances.shape[:-1])], axis=1)
        shape = (batch, *readings.shape)
        nearby = pick(rng, quadrat.local_composition(draws, moved)[:, :, None], shape)
        drawn = np.where(rng.random(shape) < quadrat.error_rates(draws), nearby, moved[:, :, None])
        tallies.append(_tally(np.where(readings < 0, -1, drawn), readings[:, 0], states))
        if moran is not None:
            residuals = (((z[:, 1:, :, None] == np.arange(states)) - chances) for z in (occupants, moved))
            correlations.append([moran(each.transpose(2, 1, 3, 0).reshape(shape[-1], -1, batch)) for each in residuals])
    joined = {name: np.concatenate([each[name] for each in tallies], axis=-1) for name in _ADVICE}
    return joined, np.concatenate(correlations, axis=-1) if correlations else np.empty(0)


def checks(structure: Structure, sample: Sample, seed: int) -> dict[str, Check]:
    census, rng = structure.census, np.random.default_rng(seed)
    tallies: dict[str, list[Tally]] = {name: [] for name in _ADVICE}
    correlations = []
    for number in range(len(structure.members)):
        quadrat, where = (
            QuadratDraws(structure, sample, number),
            f"quadrat {structure.quadrats[number]}" if structure.data.named else "",
        )
        moran = Correlogram(quadrat.xy) if len(quadrat.xy) >= Correlogram.FEWEST else None
        counts, correlation = _replicate(quadrat, rng, moran)
        read = structure.surveyed[number]
        for state, values in zip(census._states, counts["composition"][read].swapaxes(0, 1), strict=True):
            tallies["composition"].append(
                Tally(f"{state}, {where}" if where else str(state), "time", census._times[read], values)
            )
        if (pairs := read[1:] & read[:-1]).any():
            tallies["change"].append(
                Tally(where or "all points", "time", census._times[1:][pairs], counts["change"][pairs])
            )
        if (repeated := (quadrat.readings[:, 1:] >= 0).any(axis=(1, 2))).any():
            tallies["replicates"].append(
                Tally(where or "all points", "time", census._times[repeated], counts["replicates"][repeated])
            )
        if moran is not None:
            correlations.append(Correlation(where or "all points", moran.distances, *correlation))
    found = {name: check_counts(each, *_ADVICE[name], stake=_STAKES[name]) for name, each in tallies.items() if each}
    if correlations:
        advice = "Neighbours change together more than the model allows for, so its intervals are too narrow."
        advice += " Try `neighborhood=True`." * (structure.data.neighborhood is None)
        found["spatial_correlation"] = check_correlation(correlations, advice)
    return found
