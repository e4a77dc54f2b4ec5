"""Gathers and sums by index. The indices are trusted, which spares XLA a bounds check on every element."""

import jax.numpy as jnp
from jax import Array

from jaxocc.sampling.across import summed


def take(values: Array, index: Array) -> Array:
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(totals: Array, index: Array | tuple[Array, ...], values: Array) -> Array:
    return totals.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(values: Array, index: Array, size: int) -> Array:
    """The sums of the rows of `values` that share each index."""
    return add_at(jnp.zeros((size, *values.shape[index.ndim :]), values.dtype), index, values)


def product_by(values: Array, index: Array, size: int) -> Array:
    ones = jnp.ones((size, *values.shape[index.ndim :]), values.dtype)
    return ones.at[index].multiply(values, mode="promise_in_bounds", wrap_negative_indices=False)


def total(values: Array) -> Array:
    """A sum in float64, whatever the type of the terms, and over all shards."""
    return summed(jnp.sum(values, dtype=jnp.float64))
