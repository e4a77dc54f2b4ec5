"""The model with covariates and neighbours, summed over every arrangement of a tiny quadrat. README.md has the maths.

`y` is (time, point, replicate), with a row for every step of time and -1 where there is no reading. Every parameter
has a leading axis of draws.
"""

import itertools
from typing import NamedTuple

import numpy as np


class Parameters(NamedTuple):
    log_odds: np.ndarray  # eta, as (draw, step, point, to, from), with 0 for staying
    initial: np.ndarray  # (draw, state)
    error: np.ndarray  # (draw, time, point, replicate)
    sigma: np.ndarray  # (draw,): the bandwidth of an isotropic kernel
    gamma: np.ndarray  # (draw, state)
    tau: np.ndarray  # (draw,): the neighbourhood's bandwidth


def arrangements(points: int, states: int) -> np.ndarray:
    return np.array(list(itertools.product(range(states), repeat=points)))


def _shares(xy: np.ndarray, width: np.ndarray, itself: bool, held: np.ndarray) -> np.ndarray:
    """(draw, arrangement, point, state)."""
    logs = -((xy[:, None] - xy) ** 2).sum(axis=-1) / (2 * width[:, None, None] ** 2)
    logs = logs if itself else np.where(np.eye(len(xy)) == 1, -np.inf, logs)
    k = np.exp(logs - logs.max(axis=2, keepdims=True))
    return np.einsum("dij,ajs->dais", k / k.sum(axis=2, keepdims=True), held)


def factors(y: np.ndarray, xy: np.ndarray, p: Parameters) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """The chance of each first arrangement; of each (later, earlier) pair, by step; and of the readings, by time."""
    states, point = p.initial.shape[1], np.arange(len(xy))
    z = arrangements(len(xy), states)
    held = np.eye(states)[z]
    g, h = _shares(xy, p.sigma, True, held), _shares(xy, p.tau, False, held)
    moves, readings = [], []
    for t in range(len(y) - 1):
        eta = np.einsum("dijk,aik->daij", p.log_odds[:, t], held) + p.gamma[:, None, None] * h * (1 - held)
        log_chance = eta - np.log(np.exp(eta).sum(axis=3, keepdims=True))
        moves.append(np.exp(np.einsum("daij,bij->dba", log_chance, held, optimize=True)))
    for t in range(len(y)):
        chance = np.ones(g.shape[:2])
        for i, n in itertools.product(point, range(y.shape[2])):
            if (s := y[t, i, n]) >= 0:
                e = p.error[:, t, i, n, None]
                chance *= (1 - e) * held[:, i, s] + e * g[:, :, i, s]
        readings.append(chance)
    return p.initial[:, z].prod(axis=2), moves, readings


def likelihood(y: np.ndarray, xy: np.ndarray, p: Parameters) -> np.ndarray:
    """Of each draw, with the true states summed out."""
    belief, moves, readings = factors(y, xy, p)
    for matrix, chance in zip(moves, readings, strict=False):
        belief = np.einsum("dba,da->db", matrix, belief * chance)
    return (belief * readings[-1]).sum(axis=1)


def joint(y: np.ndarray, xy: np.ndarray, p: Parameters) -> np.ndarray:
    """The chance of the readings and each history, under the first draw. Each time is an axis of arrangements."""
    first, moves, readings = factors(y, xy, p)
    found = first[0] * readings[0][0]
    for matrix, chance in zip(moves, readings[1:], strict=True):
        found = found[..., None] * matrix[0].T * chance[0]
    return found
