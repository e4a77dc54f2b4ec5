"""Further scans for the quadrats that mix most slowly, which would otherwise hold up all the rest.

A few quadrats support two accounts of their readings, and take many times as long as the others. Each further scan
keeps the posterior. Who gets them is revised ever more rarely, so the chain settles to one kernel.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.multistate.arrays import Data, Transitions
from jaxocc.multistate.density import misread
from jaxocc.multistate.regression import moves
from jaxocc.multistate.regression.state import Focus, Point, State
from jaxocc.multistate.regression.transitions import by_quadrat, mean_matrices
from jaxocc.sampling.backend import for_gpu

FEWEST_QUADRATS, _TOGETHER = 20, 2
_WINDOWS, _SHORTEST = 12, 20  # for smoothing: how many a run holds, and the fewest sweeps in one
_FIRST, _GROWTH = 200, 1.2  # the sweeps before the first revision, and their growth from each to the next


def _features(point: Point, data: Data) -> Array:
    """By quadrat: the logs of its mean matrix, and its wrong readings."""
    assert point.transition is not None
    occupants = point.communities.occupants
    matrices = jnp.log(mean_matrices(point.transition.values, None, occupants, data)).reshape(len(occupants), -1)
    return jnp.column_stack([matrices, jax.vmap(misread)(occupants, data.quadrats).sum(axis=(1, 2, 3, 4))])


def start(point: Point, data: Data) -> Focus | None:
    """None unless there are many quadrats, each with its own error rate and kernel, and no neighbours."""
    count = len(data.quadrats.gaps)
    if count < FEWEST_QUADRATS or point.transition is None or point.error or point.neighborhood:
        return None
    zeros = 0 * _features(point, data)
    return Focus(jnp.zeros(count), zeros, jnp.stack([zeros] * 3), jnp.zeros(()), jnp.array(float(_FIRST)))


def _watched(focus: Focus, features: Array) -> Focus:
    """Whether a feature is above its mean keeps more of its variance under smoothing, the more slowly it mixes.

    The window grows with the run, and later sweeps count for more.
    """
    count = focus.count + 1
    above = features > focus.moments[0]
    smooth = focus.smooth + (above - focus.smooth) / jnp.clip(count / _WINDOWS, _SHORTEST, count)
    moments = focus.moments + (jnp.stack([features, smooth, smooth**2]) - focus.moments) * 2 / (count + 1)
    share = ((moments[2] - moments[1] ** 2) / (moments[1] * (1 - moments[1]) + 0.02)).max(axis=1)
    due = count >= focus.due
    priority = jnp.where(due, 2 * jnp.log(jnp.maximum(share, 1e-6)), focus.priority)
    return Focus(priority, smooth, moments, count, jnp.where(due, _GROWTH * count, focus.due))


def _subset(data: Data, chosen: Array) -> Data:
    assert data.transitions is not None

    def cells(array: Array) -> Array:
        some = by_quadrat(array, data)[..., chosen, :]
        return some.reshape(*some.shape[:-2], some.shape[-2] * some.shape[-1])

    design, *rest = data.transitions
    design = replace(design, columns=cells(design.columns), levels=cells(design.levels))
    quadrats = jax.tree.map(lambda leaf: leaf[chosen], data.quadrats)
    return replace(data, quadrats=quadrats, transitions=Transitions(design, *jax.tree.map(cells, rest)))


def scan_slow_quadrats(key: Array, state: State, data: Data) -> State:
    """As many scans again as there are quadrats. A GPU scans them all in the time of one, so there it makes none."""
    if state.focus is None or for_gpu():
        return state
    priority = state.focus.priority

    def scan(point: Point, key: Array) -> tuple[Point, None]:
        choice_key, *keys = jr.split(key, 4)
        chosen = lax.top_k(priority + jr.gumbel(choice_key, priority.shape), _TOGETHER)[1]
        some = jax.tree.map(lambda leaf: leaf[chosen], point.communities)
        part, arrays = state._replace(point=point._replace(communities=some)), _subset(data, chosen)
        for move, each in zip((moves.draw_occupants, moves.update_errors, moves.update_quadrats), keys, strict=True):
            part = move(each, part, arrays)
        joined = jax.tree.map(lambda old, new: old.at[chosen].set(new), point.communities, part.point.communities)
        return part.point._replace(communities=joined), None

    point = lax.scan(scan, state.point, jr.split(key, len(priority) // _TOGETHER))[0]
    return state._replace(point=point, focus=_watched(state.focus, _features(point, data)))
