"""Random-walk Metropolis, for numbers whose density costs next to nothing."""

from collections.abc import Callable

import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.sampling.backend import unrolled

_STEPS = 8


def random_walk(key: Array, log_density: Callable[[Array], Array], start: Array, stride: Array | float) -> Array:
    """A few steps of each entry by itself. The best `stride` is about 2.4 sds."""

    def step(old: Array, noise: tuple[Array, Array]) -> tuple[Array, None]:
        new = old + stride * noise[0]
        return jnp.where(-noise[1] < log_density(new) - log_density(old), new, old), None

    (draw_key, coin_key), shape = jr.split(key), (_STEPS, *start.shape)
    return lax.scan(step, start, (jr.normal(draw_key, shape), jr.exponential(coin_key, shape)), unroll=unrolled())[0]
