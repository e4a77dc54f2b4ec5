"""One Hamiltonian Monte Carlo transition, over any pytree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.sampling.across import summed

Tree = Any
# The log density's gradient, which may be rough, and a way to find its exact value, which only a trajectory's ends need
GradientFn = Callable[[Tree], tuple[Tree, Callable[[], Array]]]
DIVERGENCE = 1000.0  # an energy error this large means that the integrator has blown up


class Transition(NamedTuple):
    position: Tree
    gradient: Tree  # of the log density, at `position`
    acceptance: Array  # the probability, whichever way the coin fell
    diverging: Array


class HMCInfo(NamedTuple):
    acceptance: Array
    diverging: Array


def normal_like(key: Array, tree: Tree) -> Tree:
    """Standard normal noise, drawn at once for all the leaves of each type."""
    leaves, structure = jax.tree.flatten(tree)
    noise = {
        dtype: jr.normal(jr.fold_in(key, number), (sum(leaf.size for leaf in leaves if leaf.dtype == dtype),), dtype)
        for number, dtype in enumerate(dict.fromkeys(leaf.dtype for leaf in leaves))
    }
    pieces = []
    for leaf in leaves:
        pieces.append(noise[leaf.dtype][: leaf.size].reshape(leaf.shape))
        noise[leaf.dtype] = noise[leaf.dtype][leaf.size :]
    return jax.tree.unflatten(structure, pieces)


def accept(key: Array, log_ratio: Array) -> Array:
    """Metropolis's coin, elementwise. NaN rejects."""
    return -jr.exponential(key, log_ratio.shape, log_ratio.dtype) < log_ratio


def _kinetic(momentum: Tree, batched: int) -> Array:
    squares = (jnp.square(leaf).sum(range(leaf.ndim - batched), dtype=float) for leaf in jax.tree.leaves(momentum))
    return jnp.asarray(sum(map(summed, squares))) / 2


def _step(tree: Tree, size: Array, direction: Tree) -> Tree:
    return jax.tree.map(lambda leaf, change: leaf + size.astype(leaf.dtype) * change, tree, direction)


def _choose(first: Array, one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


def jittered(key: Array, usual: Array, arcs: tuple[Array | float, Array | float], most: int) -> tuple[Array, Array]:
    """Step sizes near the usual ones, and a number of steps that turns the shorter through an arc in that range."""
    jitter = jr.uniform(key, (1 + usual.size,))
    step_size, arc = usual * (0.75 + jitter[1:].reshape(usual.shape) / 2), arcs[0] + jitter[0] * (arcs[1] - arcs[0])
    return step_size, jnp.clip(jnp.round(arc / jnp.quantile(step_size, 0.1)), 1, most).astype(jnp.int32)


def hmc(
    key: Array,
    gradient_fn: GradientFn,
    position: Tree,
    step_size: Array,
    steps: Array,
    scale: Callable[[Tree], Tree] = lambda tree: tree,
    climbing: Array | bool = False,
    noise: Callable[[Array, Tree], Tree] = normal_like,
) -> Transition:
    """Take `steps` leapfrog steps, with kicks of tan(step_size / 2) and drifts of sin(step_size); accept or reject.

    That turns a normal of unit variance and any mean through `step_size` radians exactly, so only the target's
    departure from one costs energy. The usual leapfrog errs in every dimension, and needs ever shorter steps as they
    grow in number.

    `scale` is a linear map from white noise to something like the target's spread: a square root of the inverse
    mass matrix. None of it, `step_size` and `steps` may depend on `position`. If the density is not finite at the
    start, the position comes back as NaN, since the chain would otherwise stand still in silence.

    While `climbing`, any move to a higher density is taken. That is not a valid transition, and is only for the first
    sweeps of a warm-up: on the long way in from a start, the energy errs far more than it will at the posterior.

    With a vector of step sizes, the leaves' last axis holds independent parts. Each has its own density and coin.

    `noise` draws the momentum. Shards must give their own, or each would draw the same numbers for its part.
    """
    momentum_key, coin_key = jr.split(key)
    momentum, batch = noise(momentum_key, position), jnp.shape(step_size)
    pull_back = jax.linear_transpose(scale, position)

    def leapfrog(index: Array, carry: tuple[Tree, ...]) -> tuple[Tree, ...]:
        # Pass 0 only takes the starting gradient, so that the density is compiled once.
        point, velocity, _, start = carry
        point = _step(point, jnp.where(index > 0, jnp.sin(step_size), 0), scale(velocity))
        at_end, (gradient, density) = (index == 0) | (index == steps), gradient_fn(point)
        here = lax.cond(at_end, density, lambda: jnp.zeros(batch, float)), gradient
        kick = jnp.where(at_end, 1, 2) * jnp.tan(step_size / 2)
        return point, _step(velocity, kick, pull_back(gradient)[0]), here, _choose(index == 0, here, start)

    blank = (jnp.zeros(batch, float), jax.tree.map(jnp.zeros_like, position))
    point, velocity, end, start = lax.fori_loop(0, steps + 1, leapfrog, (position, momentum, blank, blank))
    log_ratio = end[0] - start[0] + _kinetic(momentum, len(batch)) - _kinetic(velocity, len(batch))
    log_ratio = jnp.where(climbing, jnp.maximum(log_ratio, end[0] - start[0]), log_ratio)
    log_ratio = jnp.where(jnp.isfinite(log_ratio), log_ratio, -jnp.inf)
    point, gradient = _choose(accept(coin_key, log_ratio), (point, end[1]), (position, start[1]))
    point = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(start[0]), leaf, jnp.nan), point)
    return Transition(point, gradient, jnp.exp(jnp.minimum(log_ratio, 0)), log_ratio < -DIVERGENCE)
