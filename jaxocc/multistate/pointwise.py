"""The chance of one point's readings, given everything else.

Its own history is marginalised. That history is weighed by the other points' readings too, since a miss may have
landed on it. So the result is an exact conditional, and leaving it out by importance sampling is valid.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxocc.spatial.grid import REACH
from jaxocc.spatial.smoother import LARGEST_SINGLE_TILE, TILE

_LEAST = 1e-12  # above what rounding leaves when a point's own weight is taken out of a sum


class Draw(NamedTuple):
    """Of one quadrat."""

    into: np.ndarray  # (time, 1 or point, to, from)
    error_rate: np.ndarray  # it broadcasts to (time, replicate, point)
    kernel: np.ndarray | None  # the sds along x and y, and their correlation
    occupants: np.ndarray  # (time, point)
    futures: np.ndarray  # it broadcasts to (time, point, state): what each state adds to the neighbours' log chances


def _patches(xy: np.ndarray, kernel: np.ndarray | None) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some points, those within their reach, and the (near, point) kernel between them."""
    size = len(xy) if len(xy) <= LARGEST_SINGLE_TILE else TILE
    for some in np.split(np.arange(len(xy)), range(size, len(xy), size)):
        if kernel is None:
            yield some, np.arange(len(xy)), np.ones((len(xy), len(some)))
            continue
        low, high = xy[some].min(axis=0) - REACH * kernel[:2], xy[some].max(axis=0) + REACH * kernel[:2]
        near = np.flatnonzero(((low <= xy) & (xy <= high)).all(axis=1))
        u, v = np.moveaxis((xy[near, None] - xy[some]) / kernel[:2], -1, 0)
        yield some, near, np.exp(-(u * u - 2 * kernel[2] * u * v + v * v) / (2 - 2 * kernel[2] ** 2))


def futures(links: np.ndarray, occupants: np.ndarray, coef: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The log chance of the others' next moves, were a point in each state, but for a constant.

    `links` are each point's (link, point, to, from) matrices as things were, and `weights` is (point, source).
    """
    holds, found = np.eye(len(coef))[occupants], np.zeros((*occupants.shape, len(coef)))
    factor = np.exp(coef * weights[..., None])
    for time, matrices in enumerate(links):
        chances, others = (matrices @ holds[time, ..., None])[..., 0], 1 - holds[time]
        without = chances[:, None] / np.where(others[:, None] * holds[time], factor, 1)  # (point, source, state)
        totals = without.sum(axis=2, keepdims=True) + without * others[:, None] * (factor - 1)
        found[time] = coef * (weights.T @ (holds[time + 1] * others)) - np.log(totals).sum(axis=0)
    return found


def _log_evidence(into: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The forward algorithm, for (time, point, state) log likelihoods."""
    top = logs.max(axis=2)
    belief, total = np.full(logs.shape[1:], 1 / logs.shape[2]), top.sum(axis=0)
    for matrix, likelihood in zip(into, np.exp(logs - top[..., None]), strict=True):
        belief = (belief @ matrix[0].T if len(matrix) == 1 else (matrix @ belief[..., None])[..., 0]) * likelihood
        mass = belief.sum(axis=1)
        belief, total = belief / mass[:, None], total + np.log(mass)
    return total


def log_likelihood(draw: Draw, xy: np.ndarray, own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each point. Readings are (time, replicate, point): `own` are scored, and `others` were fitted."""
    states, size = np.arange(draw.into.shape[-1]), len(xy)
    holds = (draw.occupants[..., None] == states).astype(float)
    sums = np.empty_like(holds)
    for some, near, kernel in _patches(xy, draw.kernel):
        sums[:, some] = kernel.T @ holds[:, near]
    rate, time = np.broadcast_to(draw.error_rate, own.shape), np.arange(len(own))[:, None, None]
    missed = rate / sums[0].sum(axis=1)  # a reading's chance of landing on a point, for each unit of the kernel
    right = own == draw.occupants[:, None]
    shown = (1 - rate) * right + missed * sums[time, np.arange(size), own]

    gains = np.zeros_like(holds) + draw.futures
    for some, near, kernel in _patches(xy, draw.kernel):
        apart = np.where(near[:, None] == some, 0, kernel)
        for survey, replicate in np.argwhere((others >= 0).any(axis=2)):
            read, weights = others[survey, replicate, near], missed[survey, replicate, near, None] * apart
            without = shown[survey, replicate, near, None] - weights * (read[:, None] == draw.occupants[survey, some])
            gains[survey, some] += np.log1p(weights / np.maximum(without, _LEAST)).T @ (read[:, None] == states)

    itself = 1 - rate + missed
    elsewhere = np.maximum(shown - itself * right, _LEAST)
    logs = np.log(elsewhere[..., None] + itself[..., None] * (own[..., None] == states))
    logs = np.where(own[..., None] < 0, 0, logs).sum(axis=1)
    return _log_evidence(draw.into, gains + logs) - _log_evidence(draw.into, gains)
