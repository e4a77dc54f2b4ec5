"""One Hamiltonian Monte Carlo transition, over any pytree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

Tree = Any
DIVERGENCE = 1000.0  # an energy error this large means that the integrator has blown up


class Transition(NamedTuple):
    position: Tree
    gradient: Tree  # of the log density, at `position`
    acceptance: Array  # the probability, whichever way the coin fell
    diverging: Array


def normal_like(key: Array, tree: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    noise = jr.normal(key, (sum(leaf.size for leaf in leaves),), jnp.result_type(*leaves))
    pieces, start = [], 0
    for leaf in leaves:
        pieces.append(noise[start : start + leaf.size].reshape(leaf.shape).astype(leaf.dtype))
        start += leaf.size
    return jax.tree.unflatten(structure, pieces)


def accept(key: Array, log_ratio: Array) -> Array:
    """Metropolis's coin, elementwise. NaN rejects."""
    return -jr.exponential(key, log_ratio.shape, log_ratio.dtype) < log_ratio


def _kinetic(momentum: Tree) -> Array:
    return jnp.asarray(sum(jnp.sum(jnp.square(leaf), dtype=float) for leaf in jax.tree.leaves(momentum))) / 2


def _step(tree: Tree, size: Array, direction: Tree) -> Tree:
    return jax.tree.map(lambda leaf, change: leaf + size.astype(leaf.dtype) * change, tree, direction)


def _choose(first: Array, one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


def hmc(
    key: Array,
    log_density: Callable[[Tree], Array],
    position: Tree,
    step_size: Array,
    steps: Array,
    scale: Callable[[Tree], Tree] = lambda tree: tree,
) -> Transition:
    """Take `steps` leapfrog steps, then accept or reject.

    `scale` is a linear map from white noise to something like the target's spread: a square root of the inverse
    mass matrix. None of it, `step_size` and `steps` may depend on `position`. If the density is not finite at the
    start, the position comes back as NaN, since the chain would otherwise stand still in silence.
    """
    momentum_key, coin_key = jr.split(key)
    momentum = normal_like(momentum_key, position)
    pull_back = jax.linear_transpose(scale, position)

    def leapfrog(index: Array, carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
        # Pass 0 only takes the starting gradient, so that the density is compiled once.
        point, moving, _, start = carry
        point = _step(point, jnp.where(index > 0, step_size, 0), scale(moving))
        here = jax.value_and_grad(log_density)(point)
        kick = jnp.where((index == 0) | (index == steps), step_size / 2, step_size)
        return point, _step(moving, kick, pull_back(here[1])[0]), here, _choose(index == 0, here, start)

    blank = (jnp.zeros((), float), jax.tree.map(jnp.zeros_like, position))
    point, moving, end, start = lax.fori_loop(0, steps + 1, leapfrog, (position, momentum, blank, blank))
    log_ratio = end[0] - start[0] + _kinetic(momentum) - _kinetic(moving)
    log_ratio = jnp.where(jnp.isfinite(log_ratio), log_ratio, -jnp.inf)
    point, gradient = _choose(accept(coin_key, log_ratio), (point, end[1]), (position, start[1]))
    point = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(start[0]), leaf, jnp.nan), point)
    return Transition(point, gradient, jnp.exp(jnp.minimum(log_ratio, 0)), log_ratio < -DIVERGENCE)
