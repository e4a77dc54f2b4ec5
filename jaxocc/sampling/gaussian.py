"""Draws from normal distributions given in information form, and from the inverse Wishart."""

import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float


def draw_normal(key: Array, precision: Float[Array, "*batch n n"], shift: Float[Array, "*batch n"]) -> Array:
    """A draw with density proportional to exp(shift'x - x' precision x / 2)."""
    root = jnp.linalg.cholesky(precision)
    white = solve_triangular(root, shift[..., None], lower=True) + jr.normal(key, shift.shape, shift.dtype)[..., None]
    return solve_triangular(root, white, lower=True, trans=1)[..., 0]


def draw_tridiagonal(
    key: Array, diagonal: Float[Array, "t n n"], below: Float[Array, "t n n"], shift: Float[Array, "t n"]
) -> Float[Array, "t n"]:
    """The same for a block-tridiagonal precision. `below[t]` is the block at (t + 1, t); its last is ignored."""

    def forward(carry: tuple[Array, Array], blocks: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        link, white = carry
        own, onward, linear = blocks
        root = jnp.linalg.cholesky(own - link.T @ link)
        white = solve_triangular(root, linear - link.T @ white, lower=True)
        link = solve_triangular(root, onward.T, lower=True)
        return (link, white), (root, link, white)

    def backward(later: Array, blocks: tuple[Array, ...]) -> tuple[Array, Array]:
        root, link, white = blocks
        value = solve_triangular(root, white - link @ later, lower=True, trans=1)
        return value, value

    nothing = jnp.zeros_like(shift[0])
    roots, links, whites = lax.scan(forward, (jnp.zeros_like(diagonal[0]), nothing), (diagonal, below, shift))[1]
    noisy = whites + jr.normal(key, shift.shape, shift.dtype)
    return lax.scan(backward, nothing, (roots, links, noisy), reverse=True)[1]


def draw_inverse_wishart(key: Array, df: Array, scale: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By Bartlett's decomposition. The mean is scale / (df - n - 1)."""
    size = len(scale)
    normal_key, gamma_key = jr.split(key)
    chi = jnp.sqrt(2 * jr.gamma(gamma_key, (df - jnp.arange(size)) / 2, dtype=scale.dtype))
    bartlett = jnp.tril(jr.normal(normal_key, scale.shape, scale.dtype), -1) + jnp.diag(chi)
    half = solve_triangular(bartlett, jnp.linalg.cholesky(scale).T, lower=True)
    return half.T @ half
