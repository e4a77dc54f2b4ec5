"""What is read off a MultiOcc fit."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from jaxocc.engine.runtime import cores
from jaxocc.multiocc.analysis import MultiOccAnalysis
from jaxocc.multiocc.structure import Structure
from jaxocc.results.assess.blocks import sum_by
from jaxocc.results.assess.summaries import BLOCK, summarise, summarise_counts
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample

_STATE_DRAWS = 1000
_MOST_THREADS = 8  # each holds a block


def occupancy(result: Result[MultiOccAnalysis], prob: float = 0.95, given_data: bool = False) -> pd.DataFrame:
    structure, chosen = result.analysis.structure, result.analysis.chosen
    if (key := ("occupancy", prob, given_data)) not in result.cache:
        result.cache[key] = (
            _given_data(result, prob)[0] if given_data else _summaries(structure, result.posterior, prob)
        )
    unit = np.repeat(np.arange(len(chosen.unit_site)), len(structure.species))
    site = chosen.unit_site[unit]
    return pd.DataFrame(
        {
            "site": chosen.sites[site],
            "season": chosen.seasons[chosen.unit_season[unit]],
            "species": np.tile(structure.species, len(chosen.unit_site)),
            **({} if structure.space.xy is None else dict(zip("xy", structure.space.xy[site].T, strict=True))),
            **dict(zip(("mean", "sd", "lower", "upper"), result.cache[key].reshape(4, -1), strict=True)),
            "detected": pd.arrays.IntegerArray(structure.detected.ravel().astype(np.int8), ~structure.tried.ravel()),
        }
    )


def _given_data(result: Result[MultiOccAnalysis], prob: float) -> tuple[np.ndarray, np.ndarray]:
    """(statistic, unit, species); and the occupied sites, as (all or those surveyed, season, species, draw)."""
    if (key := ("states", prob)) not in result.cache:
        analysis, sample, chosen = result.analysis, Sample(result.record, _STATE_DRAWS), result.analysis.chosen
        rng, tried = np.random.default_rng(sample.seed), analysis.structure.tried
        summaries, counts = np.empty((4, *tried.shape)), np.zeros((2, len(chosen.seasons), tried.shape[1], sample.size))
        for block in analysis.blocks(sample, np.arange(len(tried))):
            units, chance = block.layout.units, block.presence()
            summaries[:, units], present = (
                summarise(chance, prob),
                (rng.random(chance.shape) < chance).astype(np.float32),
            )
            for total, each in zip(counts, (present, present * tried[units, :, None]), strict=True):
                total += sum_by(each, chosen.unit_season[units], len(total))
        result.cache[key] = summaries, counts.astype(int)
    return result.cache[key]


def occupied_sites(result: Result[MultiOccAnalysis], visited: bool = False, prob: float = 0.95) -> pd.DataFrame:
    result.require_draws("The number of occupied sites")
    structure, chosen = result.analysis.structure, result.analysis.chosen
    counted = {"sites": structure.tried | (not visited), "detected": structure.detected & structure.tried}
    columns = {
        name: sum_by(each.astype(int), chosen.unit_season, len(chosen.seasons)) for name, each in counted.items()
    }
    columns |= summarise_counts(_given_data(result, prob)[1][int(visited)], prob)
    keys = pd.MultiIndex.from_product([chosen.seasons, structure.species], names=["season", "species"]).to_frame(False)
    return keys.assign(**{name: each.ravel() for name, each in columns.items()})


def _summaries(structure: Structure, posterior: xr.Dataset, prob: float) -> np.ndarray:
    """(statistic, unit, species), a block of units at a time, with the species shared among the cores."""
    fixed, basis = (posterior[name].to_numpy() for name in ("occupancy_coef", "basis_coef"))
    count = fixed.shape[0] * fixed.shape[1]
    columns = np.hstack([structure.occupancy.matrix, structure.space.basis])
    result, workers = (
        np.empty((4, len(columns), len(structure.species))),
        min(cores(), len(structure.species), _MOST_THREADS),
    )

    def fill(species: int) -> None:
        for number, season in enumerate(structure.space.seasons):
            draws = np.concatenate([fixed[:, :, species], basis[:, :, number, species]], axis=-1).reshape(count, -1)
            for units in np.array_split(season.units, 1 + len(season.units) * count // BLOCK):
                result[:, units, species] = summarise(ndtr(columns[units] @ draws.T), prob)

    with threadpool_limits(1, "blas"), ThreadPoolExecutor(workers) as pool:
        list(pool.map(fill, range(len(structure.species))))
    return result
