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
_WINDOW, _FIRST, _GROWTH = 50, 200, 1.3  # sweeps that are smoothed; before the first revision; and between revisions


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
    """A slow quantity keeps more of its variance when it is smoothed. Later sweeps count for more."""
    count = focus.count + 1
    smooth = focus.smooth + (features - focus.smooth) / jnp.minimum(count, _WINDOW)
    moments = focus.moments + (jnp.stack([features, features**2, smooth**2]) - focus.moments) * 2 / (count + 1)
    rough, kept = moments[1] - moments[0] ** 2, moments[2] - moments[0] ** 2
    share = jnp.clip(kept / (rough + 1e-9), 1e-3, 0.9).max(axis=1)
    due = count >= focus.due
    priority = jnp.where(due, 2 * jnp.log(share / (1 - share)), focus.priority)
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
