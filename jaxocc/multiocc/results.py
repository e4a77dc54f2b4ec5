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
from jaxocc.results.assess.summaries import BLOCK, summarise
from jaxocc.results.occupancy import species as by_species
from jaxocc.results.result import Result

_STATE_DRAWS = 1000
_MOST_THREADS = 8  # each holds a block


def occupancy(result: Result[MultiOccAnalysis], prob: float = 0.95, given_data: bool = False) -> pd.DataFrame:
    if given_data:
        return by_species.occupancy(result, prob, True, _STATE_DRAWS)
    if (key := ("occupancy", prob)) not in result.cache:
        result.cache[key] = _summaries(result.analysis.structure, result.posterior, prob)
    return by_species.labelled(result.analysis, result.cache[key])


def occupied_sites(result: Result[MultiOccAnalysis], visited: bool = False, prob: float = 0.95) -> pd.DataFrame:
    return by_species.occupied_sites(result, visited, prob, _STATE_DRAWS)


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
