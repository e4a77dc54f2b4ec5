"""An orthogonal change of axes that is cheap to apply, because only the first few of the new axes are chosen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float


class Rotation(NamedTuple):
    """The new axes are the columns of `I - left @ right.T`, a product of reflections. Zeros change nothing."""

    left: Float[Array, "size chosen"]
    right: Float[Array, "size chosen"]

    @classmethod
    def none(cls, size: int, chosen: int = 0) -> "Rotation":
        return cls(jnp.zeros((size, chosen)), jnp.zeros((size, chosen)))

    @classmethod
    def towards(cls, directions: Float[Array, "size chosen"]) -> "Rotation":
        """For every k, the first k axes span the first k directions."""
        size, chosen = directions.shape
        mirrors = jnp.tril(jnp.linalg.qr(directions, mode="raw")[0].T, -1) + jnp.eye(size, chosen)
        overlaps = mirrors.T @ mirrors
        joining = jnp.triu(overlaps, 1) + jnp.diag(jnp.diagonal(overlaps) / 2)
        return cls(solve_triangular(joining, mirrors.T, trans=1).T, mirrors)

    def forth(self, vector: Float[Array, " size"]) -> Float[Array, " size"]:
        return vector - self.right @ (vector @ self.left)

    def back(self, vector: Float[Array, " size"]) -> Float[Array, " size"]:
        return vector - self.left @ (vector @ self.right)

    def symmetric(self, matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
        """A symmetric matrix in the new axes."""
        product = matrix @ self.left
        half = (product - self.right @ (self.left.T @ product) / 2) @ self.right.T
        return matrix - half - half.T
