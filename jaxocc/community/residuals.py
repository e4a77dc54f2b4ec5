"""What the factors say: the species' residual correlations, an ordination, and the shares of variance."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.community.analysis import CommunityAnalysis
from jaxocc.community.sampler.data import LOADING
from jaxocc.errors import InputError
from jaxocc.occupancy.terms.fields import Field
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.groups import site_rows
from jaxocc.occupancy.terms.smooths import Smooth
from jaxocc.occupancy.terms.varying import innermost
from jaxocc.results.assess.summaries import BLOCK, STATISTICS, summarise
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample

Fitted = Result[CommunityAnalysis]
SOURCES = ("covariates", "space", "rest")
DRAWS = 400
_ALIGNMENTS = 20


def summary(keys: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """From (statistic, ...), in the order of the keys."""
    return keys.reset_index(drop=True).assign(**dict(zip(STATISTICS, values.reshape(4, -1), strict=True)))


def _loadings(result: Fitted) -> tuple[Sample, np.ndarray]:
    """(draw, species, factor), for factors whose sd is 1."""
    if not result.analysis.structure.factors:
        raise InputError("This model has no factors, so its species are independent. Fit it with factors=2, or more.")
    sample = Sample(result.record, 1000)
    return sample, np.moveaxis(sample[LOADING] * sample["factor_sd"], -1, 0)


class Aligned(NamedTuple):
    sample: Sample
    loadings: np.ndarray  # (draw, species, axis)
    rotations: np.ndarray  # (draw, factor, axis)


def aligned(result: Fitted) -> Aligned:
    """Each draw turned to be nearest their mean (generalised Procrustes), and that to its principal axes.

    An axis points the way in which its loadings are skewed, so nothing depends on the species' order.
    """
    sample, loadings = _loadings(result)
    mean = loadings[-1]
    for _ in range(_ALIGNMENTS):
        left, _, right = np.linalg.svd(loadings.swapaxes(1, 2) @ mean)
        mean = (loadings @ (rotations := left @ right)).mean(axis=0)
    axes = np.linalg.svd(mean, full_matrices=False)[2].T
    rotations = rotations @ (axes * np.where(((mean @ axes) ** 3).sum(axis=0) < 0, -1, 1))
    return Aligned(sample, loadings @ rotations, rotations)


def _by_axis(keys: pd.DataFrame, result: Fitted) -> pd.DataFrame:
    return keys.merge(pd.DataFrame({"axis": range(1, result.analysis.structure.factors + 1)}), how="cross")


def loadings(result: Fitted, prob: float = 0.95) -> pd.DataFrame:
    values = summarise(np.moveaxis(aligned(result).loadings, 0, -1), prob)
    return summary(_by_axis(pd.DataFrame({"species": result.analysis.species}), result), values)


def ordination(result: Fitted, prob: float = 0.95) -> pd.DataFrame:
    (sample, _, rotations), analysis = aligned(result), result.analysis
    term = analysis.structure.factor
    assert term is not None
    rows, step = site_rows(term.setting), 1 + BLOCK // rotations[..., 0].size
    factors = analysis.factors(analysis.by_factor(sample), rows)
    blocks = (factors(slice(start, start + step)) / sample["factor_sd"] for start in range(0, len(rows), step))
    values = [summarise(np.einsum("rkd,dka->rad", each, rotations), prob) for each in blocks]
    return summary(_by_axis(rows.table.frame, result), np.concatenate(values, axis=1))


def correlations(result: Fitted, prob: float = 0.95) -> xr.Dataset:
    if (key := ("correlations", prob)) not in result.cache:
        values, names = _loadings(result)[1].astype(np.float32), result.analysis.species
        unit = values / np.linalg.norm(values, axis=2, keepdims=True)
        rows = np.stack([summarise((unit @ unit[:, place, :, None])[..., 0].T, prob) for place in range(len(names))], 1)
        dims = ("species", "other_species")
        result.cache[key] = xr.Dataset(
            {name: (dims, each) for name, each in zip(STATISTICS, rows, strict=True)}, dict.fromkeys(dims, names)
        )
    return result.cache[key]


def correlation_table(result: Fitted, prob: float = 0.95) -> pd.DataFrame:
    """Each pair once."""
    table, count = correlations(result, prob).to_dataframe().reset_index(), len(result.analysis.species)
    return table[~np.tri(count, dtype=bool).ravel()].reset_index(drop=True)


def variance_shares(result: Fitted, prob: float = 0.95) -> pd.DataFrame:
    """Of the logit of occupancy over the site-seasons, with the logistic distribution's own variance in the rest."""
    analysis, sample = result.analysis, Sample(result.record, DRAWS)
    rows, terms = analysis.at_units(), analysis.terms("occupancy")
    step = 1 + BLOCK // (len(analysis.species) * sample.size)
    groups = [term for term in terms if not isinstance(innermost(term), Fixed | Smooth)]
    parts = [(0, analysis.summed(sample, [term for term in terms if term not in groups], rows))]
    parts += [(2, analysis.summed(sample, groups, rows))] if groups else []
    parts += [(1 if isinstance(analysis.structure.factor, Field) else 2, analysis.residuals(sample, rows))]
    variances = np.zeros((len(analysis.species), len(SOURCES), sample.size))
    variances[:, 2] = np.pi**2 / 3
    for source, part in parts:
        sums = np.zeros((2, *variances[:, 0].shape))
        for values in (part(slice(start, start + step)) for start in range(0, len(rows), step)):
            sums += np.stack([values.sum(axis=0, dtype=float), (values**2).sum(axis=0, dtype=float)]) / len(rows)
        variances[:, source] += np.maximum(sums[1] - sums[0] ** 2, 0)
    keys = pd.MultiIndex.from_product([analysis.species, SOURCES], names=["species", "source"]).to_frame()
    return summary(keys, summarise(variances / variances.sum(axis=1, keepdims=True), prob))
