"""Random-walk Metropolis, for numbers whose density costs next to nothing."""

from collections.abc import Callable

import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.sampling.backend import unrolled


def random_walk(
    key: Array, log_density: Callable[[Array], Array], start: Array, stride: Array | float, steps: int = 8
) -> Array:
    """A few steps of each entry by itself. The best `stride` is about 2.4 sds."""

    def step(held: tuple[Array, Array], noise: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        density = log_density(new := held[0] + stride * noise[0])
        taken = -noise[1] < density - held[1]
        return (jnp.where(taken, new, held[0]), jnp.where(taken, density, held[1])), None

    (draw_key, coin_key), shape = jr.split(key), (steps, *start.shape)
    noise = jr.normal(draw_key, shape), jr.exponential(coin_key, shape)
    return lax.scan(step, (start, log_density(start)), noise, unroll=unrolled())[0][0]
