"""Occupancy given the data, and the number of sites that are occupied."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxocc.engine.compiled import persistent_cache
from jaxocc.engine.devices import on_cpu
from jaxocc.engine.runtime import precision
from jaxocc.engine.sampler import Values
from jaxocc.occupancy.analysis import TermsAnalysis
from jaxocc.occupancy.sampler import parameters
from jaxocc.occupancy.sampler.data import Data
from jaxocc.results.assess.summaries import summarise_counts
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample

_MOST_DRAWS, _FEWEST_DRAWS, _CELLS = 1000, 200, 2 * 10**7  # between the two, as many as make so many cells


class States(NamedTuple):
    mean: np.ndarray  # (season, site)
    sd: np.ndarray
    counts: np.ndarray  # (draw, all sites or those visited, season)


@jax.jit
def _over_draws(key: Array, draws: Values, cells: tuple[Array, Array], data: Data) -> tuple[Array, ...]:
    count, visited = len(next(iter(draws.values()))), jnp.zeros(data.shape, bool).at[cells].set(True)

    def add(sums: tuple[Array, Array], each: tuple[Array, Values]) -> tuple[tuple[Array, Array], Array]:
        point = parameters.point_at(each[1], data)
        chance, present = data.likelihood.given_results(each[0], data.predict(point), data.psi(point), cells)
        counts = jnp.stack([present.sum(axis=1), (present & visited).sum(axis=1)])
        return (sums[0] + chance, sums[1] + chance.astype(float) ** 2), counts

    sums, counts = lax.scan(add, (jnp.zeros(data.shape), jnp.zeros(data.shape)), (jr.split(key, count), draws))
    return *sums, counts


def given_data(result: Result[TermsAnalysis]) -> States:
    if (key := ("states",)) not in result.cache:
        analysis, data = result.analysis, result.analysis.structure.data
        sample = Sample(result.record, int(np.clip(_CELLS // np.prod(data.shape), _FEWEST_DRAWS, _MOST_DRAWS)))
        draws = {name: np.moveaxis(sample[name], -1, 0) for name in result.variables.startable}
        cells = analysis.chosen.unit_season[analysis.visited], analysis.chosen.unit_site[analysis.visited]
        with on_cpu(), precision(), persistent_cache():
            found = _over_draws(jr.key(sample.seed, impl="threefry2x32"), draws, cells, data)
        mean, squares = (np.asarray(each) / sample.size for each in found[:2])
        result.cache[key] = States(mean, np.sqrt(np.maximum(squares - mean**2, 0)), np.asarray(found[2]))
    return result.cache[key]


def occupied_sites(result: Result[TermsAnalysis], visited: bool = False, prob: float = 0.95) -> pd.DataFrame:
    result.require_draws("The number of occupied sites")
    chosen, found = result.analysis.chosen, result.analysis.structure.data.likelihood.found
    season, size = chosen.unit_season[result.analysis.visited], len(chosen.seasons)
    columns = {
        "season": chosen.seasons,
        "sites": np.bincount(season, minlength=size) if visited else len(chosen.sites),
        "detected": np.bincount(season[found], minlength=size),
    }
    return pd.DataFrame(columns | summarise_counts(given_data(result).counts[:, int(visited)].T, prob))
