"""Pólya-Gamma draws by inversion: one normal deviate, four table entries and no rejection loop.

With `spread = (1 + |tilt| / KNEE) ** -0.5`, which runs from 1 at no tilt to 0 at an infinite one, write a draw as

    spread**2 / (2 * KNEE) * exp(spread * score)

The score's quantiles are then of order one, smooth in `spread` and nearly linear in the normal deviate of their
probability. One bilinear table over those two axes therefore serves every tilt.
"""

import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.extend.random import threefry_2x32
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

KNEE = 2.0
ROWS = 384  # intervals of `spread`
COLUMNS = 704  # intervals of the normal deviate
REACH = 5.5  # beyond any deviate made from 24 bits


def polya_gamma(key: PRNGKeyArray, tilt: ArrayLike) -> Float[Array, "..."]:
    """Draw from PG(1, tilt), independently for each element of `tilt`. Works under `jit` and `vmap`.

    The draws are positive, and have the shape and precision of `tilt` (float32 at least). Their CDF is within 1e-5
    of the exact one, except that beyond a tilt of about 1,000 the distribution is so narrow that float32's
    rounding adds to that. A tilt that is NaN gives NaN.
    """
    tilt = jnp.asarray(tilt)
    return _draw(key, tilt.astype(jnp.promote_types(jnp.result_type(tilt, float), jnp.float32)))


@jax.jit
def _draw(key: PRNGKeyArray, tilt: Float[Array, "..."]) -> Float[Array, "..."]:
    return quantile(_deviates(key, tilt.size).reshape(tilt.shape), tilt)


def _deviates(key: PRNGKeyArray, size: int) -> Float[Array, " size"]:
    """Standard normals from both words of each Threefry block. `jr.normal` spends a whole block on each."""
    bits = threefry_2x32(jr.bits(key, (2,), jnp.uint32), jnp.arange(size + size % 2, dtype=jnp.uint32))[:size]
    centred = (bits >> 8).astype(jnp.float32) - 2.0**23
    return 2**0.5 * jax.lax.erf_inv((centred + 0.5) * 2.0**-23)


def quantile(deviate: Float[Array, "..."], tilt: Float[Array, "..."]) -> Float[Array, "..."]:
    """The quantile of PG(1, tilt) at the probability that a standard normal is below `deviate`."""
    table = jnp.asarray(_scores())
    shifted = jnp.abs(tilt) + KNEE
    spread = jnp.sqrt(KNEE / shifted)
    row, down = _locate(spread.astype(jnp.float32) * ROWS, ROWS)
    column, across = _locate((deviate + REACH) * (COLUMNS / (2 * REACH)), COLUMNS)

    def along_row(start: Array) -> Array:
        left, right = (
            table.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False) for at in (start, start + 1)
        )
        return left + across * (right - left)

    corner = row * (COLUMNS + 1) + column
    near, far = along_row(corner), along_row(corner + COLUMNS + 1)
    score = near + down * (far - near)
    return jnp.maximum(0.5 * jnp.exp(spread * score) / shifted, jnp.finfo(tilt.dtype).tiny)


def _locate(position: Array, intervals: int) -> tuple[Array, Array]:
    """The interval that holds each position, and how far along it the position lies."""
    interval = jnp.clip(position.astype(jnp.int32), 0, intervals - 1)
    return interval, position - interval.astype(position.dtype)


@functools.cache
def _scores() -> Float[np.ndarray, " entry"]:
    """The table, row by row: the exact CDF is inverted on a coarse grid, and splines fill in the rest."""
    from scipy.interpolate import CubicSpline
    from scipy.special import ndtri

    deviates = np.linspace(-REACH, REACH, COLUMNS + 1)
    spreads = np.linspace(0, 1, 65)
    trial = np.linspace(-6, 6, 241)
    rows = [deviates * np.sqrt(2 / KNEE)]  # the normal limit
    for spread in spreads[1:]:
        draws = spread**2 / (2 * KNEE) * np.exp(spread * trial)
        probability = _cdf(draws, KNEE / spread**2 - KNEE)
        resolved = (draws < 6) & (probability > 1e-14) & (probability < 1 - 1e-11)
        rows.append(CubicSpline(ndtri(probability[resolved]), trial[resolved])(deviates))
    return CubicSpline(spreads, rows)(np.linspace(0, 1, ROWS + 1)).astype(np.float32).ravel()


def _cdf(draws: Float[np.ndarray, " draw"], tilt: float) -> Float[np.ndarray, " draw"]:
    """The density's alternating series (Polson, Scott and Windle 2013), whose terms integrate as inverse Gaussians.

    The terms taken suffice for draws below 6, which leaves out a probability of 1e-12 at most.
    """
    from scipy.special import log_ndtr

    term = np.arange(24)[:, None]
    level, root = term + 0.5, np.sqrt(draws)
    log_weight = np.logaddexp(tilt / 2, -tilt / 2)
    direct = np.exp(log_weight - level * tilt + log_ndtr(tilt * root - level / root))
    mirrored = np.exp(log_weight + level * tilt + log_ndtr(-tilt * root - level / root))
    return ((-1.0) ** term * (direct + mirrored)).sum(axis=0)
