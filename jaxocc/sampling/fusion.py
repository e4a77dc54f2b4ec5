"""Ways to make many small steps fast on a CPU."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.sampling.backend import for_gpu

try:  # not part of JAX's stable interface. The tests say if a release drops or ignores it, which costs only speed
    from jax.experimental.scheduling_groups import xla_metadata_call
except ImportError:
    xla_metadata_call = None  # type: ignore[assignment]


def one_kernel(function: Callable[..., Array]) -> Callable[..., Array]:
    """Ask XLA's CPU backend to compile `function` whole, rather than dispatch each of its operations in turn.

    XLA does this unasked only for loops over less than a kilobyte. The result is the same either way.
    Keep out matrix products, sorts, scatters, and reductions such as `sum` and `min`:
    XLA hands large ones to a library, and then refuses to compile the function.
    """
    if xla_metadata_call is None or for_gpu():
        return function

    # XLA would split a lone large result among threads, which one kernel cannot do. It never splits a pair.
    @xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    def paired(*args: Any) -> tuple[Array, Array]:
        return function(*args), jnp.zeros((), jnp.int32)

    def whole(*args: Any) -> Array:
        result, zero = paired(*args)
        return result + zero.astype(result.dtype)  # an unused half would be dropped

    return whole


@jax.custom_jvp
def stored(values: Array) -> Array:
    """The same array, computed once. XLA's CPU backend would compute an entry again for each gather that reads it."""
    return one_kernel(lambda same: same)(values)


stored.defjvps(lambda change, _, values: change)


def uniforms(key: Array, shape: tuple[int, ...], dtype: type = jnp.float32) -> Array:
    """Uniform draws strictly between 0 and 1, made in one kernel. In float32, 64 random bits give two."""

    def draw(key: Array) -> Array:
        size = math.prod(shape)
        if dtype != jnp.float32:
            return ((jr.bits(key, shape, jnp.uint64) >> 12).astype(dtype) + 0.5) * 2.0**-52
        bits = jr.bits(key, ((size + 1) // 2,), jnp.uint64)
        halves = jnp.concatenate([(bits >> 32).astype(jnp.uint32), bits.astype(jnp.uint32)])[:size]
        return (((halves >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23).reshape(shape)

    return one_kernel(draw)(key)


def row_major(array: Array) -> Array:
    """The same array, with its last axis adjacent in memory. XLA would rather fold a transpose into each reader."""
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)


@jax.custom_vjp
def combined(values: Array, rows: Array) -> Array:
    """`values @ rows`, for a few long rows of data. JAX 0.12 takes twenty times as long over its own gradient of it."""
    return values @ rows


combined.defvjp(
    lambda values, rows: (values @ rows, (values, rows)),
    lambda held, change: ((held[1] @ change).astype(held[0].dtype), None),
)
