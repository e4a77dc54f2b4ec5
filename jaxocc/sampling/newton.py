"""A Newton step by central differences, for a few parameters whose density is costly and has no handy gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

_WIDEST_DIFFERENCE, _LONGEST_STEP, _LEAST_CURVATURE = 0.7, 1.0, 0.5


class Step(NamedTuple):
    change: Float[Array, " parameter"]  # towards the mode, cut short if that is far
    covariance: Float[Array, "parameter parameter"]  # of the Laplace approximation
    sds: Float[Array, ""]  # the distance to the mode


class Stencil:
    """Differences about an sd wide, along the axes of a covariance. Only these `pairs` of parameters interact."""

    def __init__(self, covariance: Float[Array, "parameter parameter"], pairs: Sequence[tuple[int, ...]]) -> None:
        root, axes = jnp.linalg.cholesky(covariance), np.eye(len(covariance))
        self.root, self.pairs = root / jnp.maximum(jnp.abs(root).max(axis=0) / _WIDEST_DIFFERENCE, 1), pairs
        directions = np.vstack([axes, *(axes[i] + axes[j] for i, j in pairs)])
        self.offsets = np.vstack([0 * axes[0], directions, -directions]) @ self.root.T

    def step(self, heights: Float[Array, " offset"]) -> Step:
        """From the log density at each of the `offsets`."""
        size, (ahead, behind) = (
            len(self.root),
            jnp.nan_to_num(heights[1:] - heights[0], nan=-1, neginf=-1).reshape(2, -1),
        )
        second = -(ahead + behind)
        curvature = jnp.diag(second[:size])
        for row, (i, j) in enumerate(self.pairs, size):
            curvature = curvature.at[[i, j], [j, i]].set((second[row] - second[i] - second[j]) / 2)
        inverse = jnp.linalg.inv(self.root)
        values, vectors = jnp.linalg.eigh(inverse.T @ curvature @ inverse)
        covariance = vectors / jnp.maximum(jnp.abs(values), _LEAST_CURVATURE) @ vectors.T
        change = covariance @ (gradient := inverse.T @ (ahead - behind)[:size] / 2)
        return Step(
            change / jnp.maximum(jnp.abs(change).max() / _LONGEST_STEP, 1), covariance, jnp.sqrt(change @ gradient)
        )
