"""New true states and readings from the model, at the points and times of existing readings."""

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array
from jaxtyping import Int

from jaxocc.multistate.arrays import Community, Data, Parameters, Quadrat
from jaxocc.multistate.density import matrices_into
from jaxocc.sampling.markov import draw_path, pick
from jaxocc.spatial.smoother import composition


def simulate_occupants(
    key: Array, parameters: Parameters, quadrat: Quadrat, data: Data
) -> Int[Array, "tile time slot"]:
    into = matrices_into(parameters, quadrat, data)
    uniforms = jr.uniform(key, quadrat.readings[:, :, 0].shape, into.dtype)
    over_points = jax.vmap(jax.vmap(draw_path, (1, None, None), 1), (0, None, None))
    return over_points(uniforms, into, jnp.ones(into.shape[:2], into.dtype))


def simulate_readings(
    key: Array, community: Community, quadrat: Quadrat, data: Data
) -> Int[Array, "tile time reading slot"]:
    parameters, occupants = community
    local = composition(quadrat.tiles, data.kernel_of(parameters), occupants, data.states)[0]
    miss, which = jr.uniform(key, (2, *quadrat.readings.shape), local.dtype)
    nearby = pick(which, jnp.moveaxis(local, 2, 0)[:, :, :, None])
    return jnp.where(quadrat.readings < 0, -1, jnp.where(miss < parameters.error_rate, nearby, occupants[:, :, None]))


@jax.jit
def simulate(key: Array, parameters: Parameters, data: Data) -> tuple[Array, Array]:
    """The true states and the readings of every quadrat."""

    def one(keys: Array, parameters: Parameters, quadrat: Quadrat) -> tuple[Array, Array]:
        occupants = simulate_occupants(keys[0], parameters, quadrat, data)
        return occupants, simulate_readings(keys[1], Community(parameters, occupants), quadrat, data)

    return jax.vmap(one)(jr.split(key, (len(parameters.error_rate), 2)), parameters, data.quadrats)
