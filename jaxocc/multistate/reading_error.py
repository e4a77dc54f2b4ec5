"""Metropolis moves of one quadrat's error rate and kernel, given its true states, with the sources summed out.

Step sizes follow the number of misread points, which these moves hold fixed, so nothing needs tuning.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.multistate.arrays import Community, Data, Quadrat
from jaxocc.multistate.density import Support, support, total

KERNEL_STEPS = (3.0, 30.0, 5.0)  # each over the root of the number misread, on the log scale
LONGEST_STEP = 2.0
RATE_STEPS = 3


class _Position(NamedTuple):
    error_rate: Array
    kernel: Array
    found: Support
    log_density: Array


def _log_density(error_rate: Array, kernel: Array, found: Support, data: Data) -> Array:
    """The conditional density of (log error rate, log bandwidths, atanh correlation)."""
    prior = data.error_prior[0] * jnp.log(error_rate) + (data.error_prior[1] - 1) * jnp.log1p(-error_rate)
    volume = jnp.log(kernel[0] if data.kernel == "isotropic" else kernel[0] * kernel[1]) + jnp.log1p(-(kernel[2] ** 2))
    inside = (error_rate < 1) & (kernel[:2] <= data.max_bandwidth).all() & (jnp.abs(kernel[2]) < 1)
    return jnp.where(inside, found.log_likelihood(error_rate) + prior + volume, -jnp.inf)


def _exposure(found: Support) -> Array:
    """About how many readings would be wrong if the observer missed every mark."""
    return 1 + total(jnp.where(found.correct, 1 - found.share, 0))


def _metropolis(uniform: Array, current: _Position, proposal: _Position) -> _Position:
    accept = jnp.log(uniform) < proposal.log_density - current.log_density
    return jax.tree.map(lambda new, old: old if new is old else jnp.where(accept, new, old), proposal, current)


def update_error(key: Array, community: Community, quadrat: Quadrat, data: Data, *, together: bool = True) -> Community:
    """Move the kernel, then the error rate.

    A narrow kernel missed often reads much like a wide one missed seldom. With `together`, the rate follows the
    kernel along that ridge. On the log scale this is a shift that the reverse move undoes, so it needs no Jacobian.
    """
    parameters, occupants = community
    normal_key, uniform_key = jr.split(key)
    normals = jr.normal(normal_key, (len(KERNEL_STEPS) + RATE_STEPS, 4))
    uniforms = jr.uniform(uniform_key, (len(normals),))
    found = support(occupants, data.kernel_of(parameters), quadrat, data)
    scale = lax.rsqrt(1 + total((~found.correct).astype(jnp.float32)))

    def at(error_rate: Array, kernel: Array, found: Support) -> _Position:
        return _Position(error_rate, kernel, found, _log_density(error_rate, kernel, found, data))

    def move_kernel(now: _Position, draws: tuple[Array, Array, Array]) -> tuple[_Position, None]:
        normal, uniform, size = draws
        step = jnp.minimum(size * scale, LONGEST_STEP) * normal
        widen = step[jnp.array([0, 0])] if data.kernel == "isotropic" else 0.5 * step[3] + 0.8 * step[:2]
        corr = jnp.tanh(jnp.arctanh(now.kernel[2]) + 0.7 * step[2]) if data.kernel == "full" else now.kernel[2]
        kernel = jnp.append(now.kernel[:2] * jnp.exp(widen), corr)
        # A kernel beyond the prior's limit is refused, so no time is spent on its reach
        allowed = jnp.where((kernel[:2] <= data.max_bandwidth).all(), kernel, now.kernel)
        moved = found._replace(share=support(occupants, allowed, quadrat, data).share)
        error_rate = now.error_rate * (_exposure(now.found) / _exposure(moved) if together else 1)
        return _metropolis(uniform, now, at(error_rate, kernel, moved)), None

    def move_rate(now: _Position, draws: tuple[Array, Array]) -> tuple[_Position, None]:
        error_rate = jnp.exp(-jnp.abs(jnp.log(now.error_rate) + 2 * scale * draws[0]))  # reflected at 1
        return _metropolis(draws[1], now, at(error_rate, now.kernel, now.found)), None

    now = at(parameters.error_rate, parameters.kernel, found)
    if data.kernel != "none":
        now = lax.scan(move_kernel, now, (normals[RATE_STEPS:], uniforms[RATE_STEPS:], jnp.array(KERNEL_STEPS)))[0]
    now = lax.scan(move_rate, now, (normals[:RATE_STEPS, 0], uniforms[:RATE_STEPS]))[0]
    return Community(parameters._replace(error_rate=now.error_rate, kernel=now.kernel), occupants)
