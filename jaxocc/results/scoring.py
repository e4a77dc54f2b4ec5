"""How well a fit predicts data that it has not seen."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.engine.memory import require_memory
from jaxocc.engine.sampler import Data
from jaxocc.errors import InputError, JaxoccWarning, counted, warn
from jaxocc.results.assess import folds, scores
from jaxocc.results.assess.scores import Score
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample

_APPROXIMATE = "The fit is an approximation, so this score is one too."


def _announced(score: Score) -> Score:
    for message in score.warnings:
        warn(message)
    return score


def estimate(result: Result, method: str, draws: int | None, by_site: bool) -> Score:
    result.require_draws("A score")
    analysis, sample = result.analysis.by_site() if by_site else result.analysis, Sample(result.record, draws)
    doubts = [] if result.converged else ["The fit has not converged, so this score cannot be trusted."]
    doubts += [_APPROXIMATE] * result.settings.approximate
    return _announced(scores.estimate(method, analysis.units(), analysis.log_likelihood(sample), sample.size, doubts))


def cross_validate(
    result: Result,
    k: int,
    how: str,
    block_size: float | None,
    seed: int,
    by_site: bool,
    refit: Callable[[Data], Result],
) -> Score:
    """`refit` fits the model to the sampler's arrays that it is given."""
    result.require_draws("A score")
    analysis = result.analysis.by_site() if by_site else result.analysis
    units = analysis.units()
    if how == "blocks":
        group = folds.blocks_of(units.xy, k, block_size)[units.place]
    elif block_size is not None:
        raise InputError('`block_size` is for spatial blocks. Add folds="blocks", or leave it out.')
    else:
        group = units.place
    noun = "blocks" if how == "blocks" else "places"
    fold = folds.deal(np.unique(group, return_inverse=True)[1], k, seed, noun)
    parts, unconverged = [], 0
    for held in (fold == number for number in range(k)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxoccWarning)  # the fit itself gave all but the one that is counted here
            trained = refit(analysis.without(held))
        unconverged += not trained.converged
        parts.append(scores.pointwise(scores.held_out, units, analysis.log_likelihood(Sample(trained.record), held)))
    doubt = f"{unconverged} of {counted(k, 'fold')} did not converge. Leave `draws` unset, or raise `max_minutes`."
    table = units.labels.assign(fold=fold).join(pd.concat(parts))
    doubts = (doubt,) * bool(unconverged) + (_APPROXIMATE,) * result.settings.approximate
    return _announced(Score("kfold", table, doubts, units.noun, units.data, tuple(units.sources)))


def for_arviz(result: Result) -> xr.Dataset:
    """The log likelihood of every unit, at the draws at which every variable is known."""
    result.require_draws("The log likelihood")
    sample, units = Sample(result.record), result.analysis.units()
    shape = sample.chains, len(sample.draws), len(units.labels)
    cure = "Use `fit.loo()`, which works a block at a time."
    require_memory(16 * math.prod(shape), f"The log likelihood of {counted(shape[2], units.noun)}", cure)
    values = np.empty((sample.size, shape[2]))
    for which, each, *_ in result.analysis.log_likelihood(sample):
        values[:, which] = each.T
    coords = {"chain": range(shape[0]), "draw": sample.draws, "unit": range(shape[2])}
    labels = {name: ("unit", np.array(list(column))) for name, column in units.labels.items()}
    return xr.Dataset({"results": (tuple(coords), values.reshape(shape))}, coords | labels)
