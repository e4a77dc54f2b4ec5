"""How far an approximation is from the posterior, by importance sampling of its draws."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

RELIABLE = 0.7  # the most that Pareto's k may be
_FEWEST_DRAWS = 100
_SAME_MODE, _CHANCE = 0.5, 16  # sds between the chains' means; and more, over the root of their length


class Error(NamedTuple):
    by_parameter: pd.Series  # its mean less the posterior's, in sds
    pareto_k: float
    disputed: str | None = None  # a parameter about which the chains disagree
    doubted: int | None = None  # if each species is weighed alone, how many have unreliable weights

    def __str__(self) -> str:
        if self.disputed is not None:
            return f"Its chains found different modes, as of {self.disputed}, so it is NOT to be trusted."
        if np.isnan(self.pareto_k):
            return f"Its error takes {_FEWEST_DRAWS} draws to measure."
        sizes = self.by_parameter.abs()
        worst = f"{sizes.max():.2f} sd, for {sizes.idxmax()}"
        if self.doubted is not None:
            unreliable = f" That is unreliable for {self.doubted} species (Pareto k over {RELIABLE})." * (
                self.doubted > 0
            )
            return (
                f"By importance sampling of each species, the largest error of a mean is {worst}.{unreliable} The "
                "error of the community's own means and sds is not measured, and a second mode would not show."
            )
        found = (
            f"By importance sampling (Pareto k {self.pareto_k:.2f}), the largest error of a mean is {worst}."
            if self.pareto_k <= RELIABLE
            else f"Importance sampling is unreliable here (Pareto k {self.pareto_k:.2f}), so the intervals may be "
            f"wrong. To first order, the largest error of a mean is {worst}."
        )
        return f"{found} That cannot reveal a second mode."


def _disputed(labels: list[str], values: np.ndarray) -> Error | None:
    with np.errstate(all="ignore"):
        apart = np.nan_to_num(np.ptp(values.mean(axis=2), axis=1) / values.std(axis=2).mean(axis=1), posinf=0)
    if apart.max() > _SAME_MODE + _CHANCE / np.sqrt(values.shape[2]):
        return Error(pd.Series(np.nan, labels), np.nan, labels[apart.argmax()])
    return None


def measure(labels: list[str], values: np.ndarray, log_weights: np.ndarray, few_effects: bool = False) -> Error:
    """`values` is (parameter, chain, draw). Each chain's log weights have a constant of their own.

    Where the smoothed weights are unreliable, as they soon are among many effects, each is taken as 1 plus its log.
    """
    from arviz_stats.base import array_stats

    if (disputed := _disputed(labels, values)) is not None:
        return disputed
    logs = (log_weights - log_weights.mean(axis=1, keepdims=True)).ravel()
    if logs.size < _FEWEST_DRAWS or not np.ptp(logs):
        return Error(pd.Series(np.nan, labels), np.nan)
    with np.errstate(all="ignore"):
        smoothed, pareto_k = array_stats.psislw(-logs)
        weights = softmax(smoothed) if few_effects or pareto_k <= RELIABLE else logs / logs.size
        values = values.reshape(len(values), -1)
        scores = (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)
    return Error(pd.Series(-scores @ weights, labels), float(pareto_k))


def measure_species(labels: list[str], values: np.ndarray, owners: np.ndarray, log_weights: np.ndarray) -> Error:
    """Each parameter by its own species' weights, the last axis. All of them together would be mostly noise.

    `owners` has each parameter's species, or -1.
    """
    if (disputed := _disputed(labels, values)) is not None:
        return disputed
    errors, ks = pd.Series(np.nan, labels), []
    for species in np.unique(owners[owners >= 0]):
        own = np.flatnonzero(owners == species)
        found = measure([labels[each] for each in own], values[own], log_weights[..., species], few_effects=True)
        errors.iloc[own] = found.by_parameter.to_numpy()
        ks.append(found.pareto_k)
    return Error(errors, max(ks, default=np.nan), doubted=sum(each > RELIABLE for each in ks))
