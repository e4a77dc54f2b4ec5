"""Tuning during warm-up: step sizes, the windows that averages are taken over, and mass matrices."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

WINDOW_ENDS = (0.05, 0.1, 0.2, 0.4, 0.8)  # as shares of the warm-up; the rest tunes step sizes alone


def window_closes(iteration: Array, total: Array) -> Array:
    """Whether this sweep, counted from 0, is the last of a window. None closes in the first 10."""
    ends = (jnp.array(WINDOW_ENDS) * total).astype(iteration.dtype)
    return ((iteration + 1 == ends) & (ends >= 10)).any()


class StepSize(NamedTuple):
    """Dual averaging (Hoffman and Gelman 2014), elementwise."""

    size: Array
    log_average: Array
    shortfall: Array
    anchor: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def start(cls, size: Array | float) -> "StepSize":
        size = jnp.asarray(size, float)
        zero = jnp.zeros_like(size)
        return cls(size, jnp.log(size), zero, jnp.log(2 * size), zero)

    def update(
        self, acceptance: Array, target: Array | float, last: Array, largest: float = math.exp(10)
    ) -> "StepSize":
        """Learn from one acceptance probability. On the `last` warm-up sweep, settle on the average."""
        count = self.count + 1
        shortfall = self.shortfall + (target - acceptance - self.shortfall) / (count + 10)
        log_size = jnp.clip(self.anchor - jnp.sqrt(count) / 0.1 * shortfall, -30, math.log(largest))
        log_average = self.log_average + (log_size - self.log_average) * count**-0.75
        return StepSize(jnp.exp(jnp.where(last, log_average, log_size)), log_average, shortfall, self.anchor, count)


class Spread(NamedTuple):
    """The running mean and scatter of a batch of vectors, shaped (..., size)."""

    count: Array  # type: ignore[assignment]
    mean: Array
    scatter: Array

    @classmethod
    def start(cls, like: Array) -> "Spread":
        return cls(jnp.zeros(()), jnp.zeros(like.shape), jnp.zeros((*like.shape, like.shape[-1])))

    def update(self, value: Array) -> "Spread":
        change = value - self.mean
        mean = self.mean + change / (self.count + 1)
        return Spread(self.count + 1, mean, self.scatter + change[..., :, None] * (value - mean)[..., None, :])

    @property
    def covariance(self) -> Array:
        """Shrunk towards its diagonal while there are few draws."""
        size = self.mean.shape[-1]
        keep = self.count / (self.count + size)
        return self.scatter * (keep + (1 - keep) * jnp.eye(size)) / jnp.maximum(self.count - 1, 1)


def fisher_scale(positions: Spread, gradients: Spread, fallback: Array) -> Array:
    """A square root of the geometric mean of cov(position) and the inverse of cov(gradient).

    That mean is the best Gaussian fit in Fisher divergence. For a Gaussian target it is right from very few draws,
    even while the chain is still drifting. Blocks that never moved keep `fallback`.
    """
    root = jnp.linalg.cholesky(positions.covariance)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(root.mT @ gradients.covariance @ root))
    scale = root @ (vectors * values[..., None, :] ** -0.25)
    sound = jnp.isfinite(scale).all(axis=(-2, -1)) & (values > 1e-8).all(axis=-1)
    return jnp.where(sound[..., None, None], scale, fallback)
