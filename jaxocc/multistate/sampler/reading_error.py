"""Metropolis moves of one quadrat's error rate and kernel, given its true states, with the sources marginalised.

Step sizes follow the number of misread points, which these moves hold fixed, so nothing needs tuning.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocc.multistate.arrays import Community, Data, Parameters, Quadrat
from jaxocc.multistate.density import Support, support_by_kernel, total
from jaxocc.sampling.fusion import uniforms
from jaxocc.spatial.smoother import Kernel

# Steps are these over the root of the number misread. The data fix the inverse of a bandwidth about equally well
# wherever it lies, so most steps are on that scale. A leap on the log scale crosses ground where they say nothing.
STEP, LEAP, LONGEST_LEAP = 4.0, 20.0, 2.0
LEAPS = (False, False, True, False, False)
RATE_STEPS = 3


class _Position(NamedTuple):
    error_rate: Array
    kernel: Array
    found: Support
    log_density: Array


def _log_density(error_rate: Array, kernel: Array, of_rate: Array, data: Data) -> Array:
    """The conditional density of (log error rate, log bandwidths, atanh correlation)."""
    log_jacobian = jnp.log(kernel[0] if data.kernel == "isotropic" else kernel[0] * kernel[1]) + jnp.log1p(
        -(kernel[2] ** 2)
    )
    inside = (error_rate < 1) & (kernel[:2] <= data.max_bandwidth).all() & (jnp.abs(kernel[2]) < 1)
    return jnp.where(inside, of_rate + log_jacobian, -jnp.inf)


def _exposure(found: Support) -> Array:
    """About how many readings would be wrong if the observer missed every mark."""
    return 1 + total(jnp.where(found.correct, 1 - found.share, 0))


def _metropolis(uniform: Array, current: _Position, proposal: _Position, log_hastings: Array | int = 0) -> _Position:
    accept = jnp.log(uniform) < proposal.log_density - current.log_density + log_hastings
    return jax.tree.map(lambda new, old: old if new is old else jnp.where(accept, new, old), proposal, current)


def _propose_kernel(kernel: Array, normal: Array, scale: Array, leap: Array, data: Data) -> tuple[Array, Array]:
    """A new kernel, and the log of the Hastings factor for the density of `_log_density`."""
    axes = jnp.array([0, int(data.kernel != "isotropic")])
    size = jnp.where(leap, jnp.minimum(LEAP * scale, LONGEST_LEAP), STEP * scale)
    least = 1 / data.max_bandwidth
    stepped = 1 / (least + jnp.abs(1 / kernel[:2] - least + size * normal[axes]))  # reflected at the prior's limit
    widths = jnp.where(leap, kernel[:2] * jnp.exp(size * (0.7 * normal[axes] + 0.7 * normal[3])), stepped)
    corr = jnp.tanh(jnp.arctanh(kernel[2]) + size * normal[2]) if data.kernel == "full" else kernel[2]
    growth = jnp.log(widths / kernel[:2])
    return jnp.append(widths, corr), jnp.where(leap, 0, growth[0] if data.kernel == "isotropic" else growth.sum())


def move_error(
    key: Array,
    parameters: Parameters,
    support: Callable[[Kernel], Support],
    of_rate: Callable[[Array, Support], Array],
    data: Data,
    together: bool = True,
) -> Parameters:
    """Move the kernel, then the error rate. `of_rate` is the log likelihood, plus the log prior of the rate's log.

    A narrow kernel missed often reads much like a wide one missed seldom. With `together`, the rate follows the
    kernel along that ridge. On the log scale this is a shift that the reverse move undoes, so it needs no Jacobian.
    """
    drawn = uniforms(key, (len(LEAPS) + RATE_STEPS, 5))
    normals, thresholds = (2**0.5 * lax.erf_inv(2 * drawn[:, :4] - 1)).astype(float), drawn[:, 4].astype(float)
    found = support(data.kernel_of(parameters))
    scale = lax.rsqrt(1 + total((~found.correct).astype(jnp.float32)))

    def at(error_rate: Array, kernel: Array, found: Support) -> _Position:
        return _Position(error_rate, kernel, found, _log_density(error_rate, kernel, of_rate(error_rate, found), data))

    def move_kernel(now: _Position, draws: tuple[Array, Array, Array]) -> tuple[_Position, None]:
        normal, uniform, leap = draws
        kernel, log_hastings = _propose_kernel(now.kernel, normal, scale, leap, data)
        # A kernel beyond the prior's limit is refused, so no time is spent on its reach
        allowed = jnp.where((kernel[:2] <= data.max_bandwidth).all(), kernel, now.kernel)
        moved = support(data.kernel_of(parameters._replace(kernel=allowed)))._replace(correct=now.found.correct)
        error_rate = now.error_rate * (_exposure(now.found) / _exposure(moved) if together else 1)
        return _metropolis(uniform, now, at(error_rate, kernel, moved), log_hastings), None

    def move_rate(now: _Position, draws: tuple[Array, Array]) -> tuple[_Position, None]:
        error_rate = jnp.exp(-jnp.abs(jnp.log(now.error_rate) + 2 * scale * draws[0]))  # reflected at 1
        return _metropolis(draws[1], now, at(error_rate, now.kernel, now.found)), None

    now = at(parameters.error_rate, parameters.kernel, found)
    if data.kernel != "none":
        now = lax.scan(move_kernel, now, (normals[RATE_STEPS:], thresholds[RATE_STEPS:], jnp.array(LEAPS)))[0]
    now = lax.scan(move_rate, now, (normals[:RATE_STEPS, 0], thresholds[:RATE_STEPS]))[0]
    return parameters._replace(error_rate=now.error_rate, kernel=now.kernel)


def update_error(key: Array, community: Community, quadrat: Quadrat, data: Data, *, together: bool = True) -> Community:
    """For a quadrat with its own error rate and kernel."""

    def of_rate(error_rate: Array, found: Support) -> Array:
        prior = data.error_prior[0] * jnp.log(error_rate) + (data.error_prior[1] - 1) * jnp.log1p(-error_rate)
        return found.log_likelihood(error_rate) + prior

    support = support_by_kernel(community.occupants, quadrat, data)
    return community._replace(parameters=move_error(key, community.parameters, support, of_rate, data, together))
