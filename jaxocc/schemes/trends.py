"""Trends and the multi-species indicator, from draws of occupancy indices as (draw, season)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from jaxocc.results.assess.summaries import STATISTICS, summarise
from jaxocc.results.occupancy.trends import growth, logs, times_of

PROB = 0.95
_FREEDOM = 0.3  # a smoothed indicator's degrees of freedom, for each season
TREND = ("trend", "trend_lower", "trend_upper", "prob_increase", "change", "change_lower", "change_upper")


def trend(draws: np.ndarray, seasons: pd.Index) -> dict[str, float]:
    """`trend` is the growth in percent a year along the least-squares line through the log of each draw's index.

    `change` is the last season's index less the first's. Seasons that are not numbers count as a year apart.
    """
    if len(seasons) < 2:
        return dict.fromkeys(TREND, np.nan)
    rates = growth(draws, times_of(seasons))
    rate, change = summarise(np.stack([rates, draws[:, -1] - draws[:, 0]]), PROB)[[0, 2, 3]].T
    return dict(zip(TREND, map(float, (*rate, (rates > 0).mean(), *change)), strict=True))


def indicator(indices: Sequence[np.ndarray], baseline: int = 0) -> np.ndarray:
    """The geometric mean over species, draw by draw, with each draw at 100 in the season at that place."""
    mean = sum(map(logs, indices), np.zeros(())) / len(indices)
    return 100 * np.exp(mean - mean[:, [baseline]])


def smoothed(draws: np.ndarray, seasons: pd.Index, baseline: int) -> np.ndarray:
    """An indicator's log, with a penalty on its second differences; at 100 again in the baseline's season."""
    times, curves = times_of(seasons), logs(draws)
    if len(times) > (freedom := max(3, _FREEDOM * len(times))):
        bends = np.diff(np.diff(np.eye(len(times)), axis=0) / np.diff(times)[:, None], axis=0)
        roughness, directions = np.linalg.eigh(bends.T @ bends)
        log_penalty = brentq(lambda log: (1 / (1 + np.exp(log) * roughness.clip(0))).sum() - freedom, -20, 20)
        curves = curves @ directions / (1 + np.exp(log_penalty) * roughness.clip(0)) @ directions.T
    return 100 * np.exp(curves - curves[:, [baseline]])


def by_season(draws: np.ndarray, seasons: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({"season": seasons, **dict(zip(STATISTICS, summarise(draws.T, PROB), strict=True))})
