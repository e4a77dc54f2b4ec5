"""A self-tuning Metropolis proposal for a few parameters whose density is costly."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import Array
from jax.scipy.linalg import solve_triangular

_DF = 5
TARGET = 0.35  # the rate of acceptance at which the stride stays as it is


class Proposal(NamedTuple):
    """A Crank-Nicolson step that leaves a Student t invariant.

    With a `stride` of 1 it draws afresh from the t, which is best when that fits the target. With a short stride it
    is a random walk.
    """

    center: Array
    covariance: Array
    stride: Array

    @classmethod
    def start(cls, position: Array) -> "Proposal":
        return cls(position, 0.3**2 * jnp.eye(len(position)), jnp.array(0.5))

    def _white(self, position: Array) -> tuple[Array, Array]:
        root = jnp.linalg.cholesky(self.covariance)
        return root, solve_triangular(root, position - self.center, lower=True)

    def log_reference(self, position: Array) -> Array:
        """The log density of the t. Accept by the ratio of the target over it."""
        return -(_DF + len(position)) / 2 * jnp.log(_DF + (self._white(position)[1] ** 2).sum())

    def draw(self, key: Array, position: Array) -> Array:
        size, (root, white) = len(position), self._white(position)
        noise = jr.normal(key, (2 * size + _DF,))
        spread = jnp.sqrt((_DF + white @ white) / (noise[size:] @ noise[size:]))
        return self.center + root @ (jnp.sqrt(1 - self.stride**2) * white + self.stride * spread * noise[:size])

    def learn(self, position: Array, acceptance: Array, iteration: Array) -> "Proposal":
        """Fold in one warm-up draw. Recent draws weigh most, so the way in from a poor start is forgotten."""
        rate, change = 5 / (iteration + 20.0), position - self.center
        covariance = (1 - rate) * (self.covariance + rate * jnp.outer(change, change)) + 1e-9 * jnp.eye(len(position))
        stride = self.stride * jnp.exp((acceptance - TARGET) * 2 / jnp.sqrt(iteration + 4.0))
        return Proposal(self.center + rate * change, covariance, jnp.clip(stride, 1e-3, 1))
