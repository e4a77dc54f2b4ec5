"""Gamma and Dirichlet draws for whole arrays at once. Probabilities sum to 1 over the first axis."""

import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jaxtyping import Float

from jaxocc.sampling.fusion import uniforms

SMALLEST = 1e-30  # a probability that is still positive in float32
NEAR_NORMAL = 3.0  # from this shape up, the cube root of a gamma variable is close to normal


def _normal(drawn: Float[Array, "2 ..."]) -> Float[Array, "..."]:
    """Box and Muller's transform. One call for all of a step's uniforms compiles and runs faster than several."""
    return jnp.sqrt(-2 * jnp.log(drawn[0])) * jnp.cos(2 * jnp.pi * drawn[1])


def draw_gamma(key: Array, shape: Float[Array, "..."]) -> Float[Array, "..."]:
    """Marsaglia and Tsang's method. `jax.random.gamma` loops over the entries, which is slow on a CPU."""
    centre = shape + 2 / 3  # for shape + 1, which a power of a uniform takes back

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, value = carry
        drawn = uniforms(jr.fold_in(key, number), (4, *shape.shape), float)
        normal = _normal(drawn)
        cube = (1 + normal / jnp.sqrt(9 * centre)) ** 3
        refused = (cube <= 0) | (jnp.log(drawn[2]) >= normal**2 / 2 + centre * (1 - cube + jnp.log(cube)))
        return number + 1, jnp.where((value < 0) & ~refused, centre * cube * drawn[3] ** (1 / shape), value)

    return lax.while_loop(lambda carry: (carry[1] < 0).any(), attempt, (jnp.uint32(0), -jnp.ones_like(shape)))[1]


def _normalised(weights: Array) -> Array:
    weights = jnp.maximum(weights, 1e-300)
    return jnp.maximum(weights / weights.sum(axis=0), SMALLEST)


def draw_dirichlet(key: Array, concentration: Float[Array, "option ..."]) -> Float[Array, "option ..."]:
    return _normalised(draw_gamma(key, concentration))


def overrelax_dirichlet(
    key: Array, current: Float[Array, "option ..."], concentration: Float[Array, "option ..."], memory: float = -0.85
) -> Float[Array, "option ..."]:
    """A move that keeps the Dirichlet distribution, and tends to land on the far side of its mean.

    Scaled by a fresh gamma total, the probabilities are independent gamma variables. Each one's cube root takes an
    autoregressive step with coefficient `memory` and a Metropolis test, or is drawn afresh if its shape is small.
    """
    gamma_key, uniform_key = jr.split(key)
    drawn = uniforms(uniform_key, (3, *current.shape), float)
    fresh = draw_gamma(gamma_key, jnp.concatenate([concentration.sum(axis=0, keepdims=True), concentration]))
    root = jnp.cbrt(current * fresh[0])
    shape = jnp.maximum(concentration, NEAR_NORMAL)
    mean = jnp.cbrt(shape - 1 / 3)
    sd = 1 / (3 * jnp.sqrt(mean))
    proposal = mean + memory * (root - mean) + (1 - memory**2) ** 0.5 * sd * _normal(drawn)

    def excess(value: Array) -> Array:
        return (3 * shape - 1) * jnp.log(value) - value**3 + ((value - mean) / sd) ** 2 / 2

    accept = (proposal > 0) & (jnp.log(drawn[2]) < excess(proposal) - excess(root))
    return _normalised(jnp.where(concentration < NEAR_NORMAL, fresh[1:], jnp.where(accept, proposal, root) ** 3))
