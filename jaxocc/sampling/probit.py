"""The normal distribution function and truncated normal draws, quick in float32 and safe far in the tails."""

import functools
import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

PEAK = 1 / math.sqrt(2 * math.pi)
_FAR = 8.0  # beyond this many sds, a truncated draw comes from the expansion of the hazard


@functools.cache
def _tail_polynomial() -> list[float]:
    from scipy.special import erfcx

    def target(t: np.ndarray) -> np.ndarray:
        return erfcx(4 * (1 / t - 1) / math.sqrt(2)) / (2 * t)

    series = np.polynomial.Chebyshev.interpolate(target, 10, domain=[0, 1])
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def scaled_tail(x: Array) -> Array:
    """Phi(-|x|) exp(x^2 / 2), which never underflows. A polynomial in 4 / (4 + |x|), to float32's precision."""
    t = 4 / (4 + jnp.abs(x))
    return t * functools.reduce(lambda total, term: total * t + term, _tail_polynomial(), jnp.zeros_like(t))


def _log_cdf_and_slope(x: Array) -> tuple[Array, Array]:
    exponent, tail = -x * x / 2, scaled_tail(x)
    bell = jnp.exp(exponent)
    rest = jnp.where(x < 0, tail, 1 - tail * bell)
    return jnp.where(x < 0, exponent, 0) + jnp.log(rest), PEAK * jnp.where(x < 0, 1, bell) / rest


@jax.custom_jvp
def log_cdf(x: Array) -> Array:
    """log Phi(x), with one exponential and one logarithm for the value and its derivative together."""
    return _log_cdf_and_slope(x)[0]


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _log_cdf_and_slope(*primals)
    return value, slope * tangents[0]


def draw_excess(key: Array, low: Array, width: Array | float = math.inf) -> Array:
    """x - low, for a standard normal x restricted to (low, low + width). The interval's middle must not be below 0.

    Returning the excess keeps its precision however far out `low` lies.
    """
    info = jnp.finfo(low.dtype)
    uniform = jr.uniform(key, low.shape, low.dtype) + info.eps / 2
    near, far = jnp.minimum(low, _FAR), jnp.maximum(low, _FAR)
    beyond = ndtr(-(near + width))
    body = -ndtri(jnp.minimum(beyond + uniform * (ndtr(-near) - beyond), 1 - info.epsneg)) - near
    # Far out, minus the log survival is hazard * excess + bend * excess^2 / 2.
    hazard, bend = far + 1 / far - 2 / far**3 + 10 / far**5, 1 - 1 / far**2 + 6 / far**4
    spent = -jnp.log(uniform + (1 - uniform) * jnp.exp(-width * (hazard + bend * width / 2)))
    tail = 2 * spent / (hazard + jnp.sqrt(hazard**2 + 2 * bend * spent))
    return jnp.clip(jnp.where(low > _FAR, tail, body), 0, width)


def draw_latent(key: Array, mean: Array, sign: Array) -> Array:
    """Albert and Chib's latent variable: Normal(mean, 1), restricted to have `sign`. It is 0 where the sign is."""
    return sign * draw_excess(key, -sign * mean)


def draw_between(key: Array, mean: Array, sd: Array, low: Array, high: Array) -> Array:
    """Normal(mean, sd), restricted to (low, high)."""
    flip = mean > (low + high) / 2
    excess = sd * draw_excess(key, jnp.where(flip, mean - high, low - mean) / sd, (high - low) / sd)
    return jnp.where(flip, high - excess, low + excess)
