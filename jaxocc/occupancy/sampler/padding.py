"""A small model's arrays, padded to a few sizes so that its neighbours share one compiled program.

No padding changes the posterior of what was there:

- A further coefficient has a column of zeros, and a standard normal prior.
- A further site has no visit, and no weight in the index.
- Further units and visits are those of `Data.padded`.

Stored chains have these shapes, so a change to the sizes needs a way to open the old ones.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.linalg import block_diag

from jaxocc.latent.design import Design
from jaxocc.latent.fixed import Fixed, NearlyNormal
from jaxocc.latent.independent import Independent
from jaxocc.latent.predictor import Predictor
from jaxocc.likelihoods.static import Static
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.sampling.priors import Prior

MOST_VISITS = 20_000  # with more, the padding would cost about as long as compiling does
_FEWEST_ROWS, _COLUMNS = 128, 8


def _rows_for(count: int) -> int:
    """A power of two, or one and a half times one."""
    half = 2 ** (max(count, _FEWEST_ROWS) - 1).bit_length() // 2
    return 3 * half // 2 if _FEWEST_ROWS < count <= 3 * half // 2 else 2 * half


def _longer(values: Any, size: int, mode: Any = "constant") -> np.ndarray:
    """Along the last axis."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])], mode)


def _wider(term: Fixed, size: int) -> Fixed:
    (given, to_given, mean, matrix, _), rest = term.stated, np.eye(size - term.size)
    params = tuple(_longer(np.broadcast_to(each, term.size), size, "edge") for each in given.params)
    stated = NearlyNormal(
        given=Prior(given.family, params),
        to_given=block_diag(to_given, rest),
        mean=_longer(mean, size),
        matrix=block_diag(matrix, rest),
        real=np.arange(size) < term.size,
    )
    return replace(term, size=size, to_user=block_diag(term.to_user, rest), stated=stated)


def _with_columns(design: Design, size: int, sites: int) -> Design:
    if not isinstance(design.columns, tuple):
        return replace(design, columns=np.pad(design.columns, ((0, size - design.width), (0, 0))))
    shape = np.broadcast_shapes(*map(np.shape, design.columns))
    columns = np.zeros((size, *((1, sites) if shape[0] == 1 else shape)), np.float32)
    columns[: design.width] = np.broadcast_arrays(*design.columns)
    return replace(design, columns=tuple(columns))


def _more_coefficients(data: Data) -> Data:
    """Not those of several sources, which a fit holds end to end."""
    sizes = {
        name: -(-term.size // _COLUMNS) * _COLUMNS
        for name, term in data.terms.items()
        if isinstance(term, Fixed) and not term.naming.stacked
    }

    def designs(each: dict[str, Design]) -> dict[str, Design]:
        return each | {name: _with_columns(each[name], sizes[name], data.shape[1]) for name in each if name in sizes}

    def predictor(each: Predictor) -> Predictor:
        terms = []
        for term in each.terms:
            if isinstance(term, Fixed) and term.name in sizes:
                term = _wider(term, sizes[term.name])
            elif isinstance(term, Independent) and term.alias is not None:
                term = replace(term, alias=_longer(term.alias, sizes.get(each.coefficients.name, len(term.alias))))
            terms.append(term)
        return replace(each, terms=tuple(terms), designs=designs(each.designs))

    occupancy, detection, *others = map(predictor, data.predictors)
    return replace(data, occupancy=occupancy, detection=detection, others=tuple(others), grid=designs(data.grid))


def _more_sites(data: Data) -> Data:
    seasons, sites = data.shape
    size, occupancy = _rows_for(sites), data.occupancy
    grid = jax.tree.map(lambda each: _longer(each, size, "edge") if each.shape[-1] > 1 else each, data.grid)
    if SITE in occupancy.designs:
        terms = tuple(replace(term, size=size) if term.name == SITE else term for term in occupancy.terms)
        design = {SITE: replace(occupancy.designs[SITE], levels=size)}
        occupancy, grid = replace(occupancy, terms=terms, designs=occupancy.designs | design), grid | design
    return replace(data, shape=(seasons, size), occupancy=occupancy, grid=grid, real_sites=np.arange(size) < sites)


def padded(data: Data) -> Data:
    """Rows are padded only under the static likelihood, and sites only if there is no field."""
    if len(data.likelihood.seen) > MOST_VISITS:
        return data
    data = _more_coefficients(data)
    if not isinstance(data.likelihood, Static):
        return data
    data = data.padded(_rows_for(len(data.unit_site) + 1), _rows_for(len(data.likelihood.seen)))
    return data if any(term.projected for term in data.terms.values()) else _more_sites(data)
