"""A GPU's draw of one quadrat's true states: many points at once, in a few rounds. See models/multistate.

A reading's likelihood is a sum over its possible sources. It is split into one part for each of the round's points, and
all that the other points give goes to the nearest of them. Given a part for each reading, those points are independent.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jaxtyping import Float, Int

from jaxocc.multistate.arrays import Community, Data, Quadrat
from jaxocc.multistate.density import matrices_into
from jaxocc.multistate.sampler.occupants import WHOLE, evidence_of, parted, pinned
from jaxocc.sampling.backend import for_gpu
from jaxocc.sampling.fusion import uniforms
from jaxocc.sampling.markov import draw_path
from jaxocc.spatial.smoother import at_states, smooth, tile_weights

ROUNDS = 8


def _scan_tile(
    key: Array,
    paths: Int[Array, "slot time"],
    pins: Int[Array, "slot time"],
    into: Float[Array, "slot time to from"],
    weights: Float[Array, "source slot"],
    odds: Float[Array, "time reading slot"],
    readings: Int[Array, "time reading slot"],
) -> Int[Array, "slot time"]:
    """Over its error rate, a reading has `weights` from each point in its state; and `odds`, if its own is."""
    (size, times), states, slots = paths.shape, into.shape[-1], jnp.arange(len(paths))
    (order_key, part_key, path_key), width = jr.split(key, 3), -(-size // ROUNDS)

    def one_round(paths: Array, drawn: tuple[Array, Array, Array]) -> tuple[Array, None]:
        points, by_reading, by_point = drawn
        own = points[:, None] == slots
        others = jnp.where(own.any(axis=0), -1, paths.T)
        rest = at_states((jax.nn.one_hot(others, states, dtype=weights.dtype, axis=1) @ weights)[None], readings[None])
        rest = rest[0] + jnp.where(readings == others[:, None], odds, 0)

        reach = weights.at[points].get(mode="fill", fill_value=0)
        nearest = jnp.argmax(jnp.where(own, jnp.inf, reach), axis=0) == jnp.arange(width)[:, None]
        without = jnp.where(nearest[:, None, None], rest, 0)
        with_it = without + reach[:, None, None] + jnp.where(own[:, None, None], odds, 0)
        held, pinned_at, matrices = (each.at[points].get(mode="clip") for each in (paths, pins, into))
        running = jnp.where(readings == held[:, :, None, None], with_it, without).cumsum(axis=0)
        part = (running < by_reading * running[-1]).sum(axis=0)
        part = jnp.where(running[-1] > 0, part, jnp.argmax(nearest, axis=0))  # or else a start is impossible
        given = jnp.where(part == jnp.arange(width)[:, None, None, None], readings, -1)

        evidence = jax.vmap(evidence_of, (0, 0, 0, None))(without, with_it, given, states)
        new = jax.vmap(draw_path)(by_point, matrices, jax.vmap(pinned)(evidence, pinned_at))
        return paths.at[points].set(new, mode="drop"), None

    points = jr.permutation(order_key, ROUNDS * width).reshape(ROUNDS, width)  # those past the last slot do nothing
    drawn = points, uniforms(part_key, (ROUNDS, *readings.shape)), uniforms(path_key, (ROUNDS, width, times))
    return lax.scan(one_round, paths, drawn)[0]


def draw_occupants_in_rounds(
    key: Array,
    community: Community,
    quadrat: Quadrat,
    data: Data,
    into: Float[Array, "time to from cell"] | None = None,
) -> Community:
    """`into` has a matrix for all the slots, or for each. The community's error rate may be one for each reading."""
    (parameters, occupants), (source_key, path_key), tiles = community, jr.split(key), quadrat.tiles
    (number, size), kernel, paths = tiles.present.shape, data.kernel_of(parameters), occupants.swapaxes(1, 2)
    into = jnp.moveaxis(matrices_into(parameters, quadrat, data)[..., None] if into is None else into, -1, 0)
    pins, readings = parted(source_key, community, quadrat, data)
    totals = jnp.maximum(smooth(tiles, kernel, jnp.ones((number, 1, size), jnp.float32)), 1)
    odds = (WHOLE / jnp.maximum(parameters.error_rate, 1 / WHOLE) - WHOLE).astype(jnp.float32)
    paths = jax.vmap(_scan_tile)(
        jr.split(path_key, number),
        paths,
        jnp.full_like(paths, -1) if pins is None else pins,
        jnp.broadcast_to(into, (number * size, *into.shape[1:])).reshape(number, size, *into.shape[1:]),
        tile_weights(tiles, kernel) * (WHOLE / totals),
        jnp.broadcast_to(odds, readings.shape),
        readings,
    )
    return community._replace(occupants=paths.swapaxes(1, 2))


def working_bytes(data: Data) -> int:
    """For each reading's parts."""
    readings = data.quadrats.readings
    return 4 * readings.size * (ROUNDS + 3 * readings.shape[-1] // ROUNDS) if for_gpu() else 0
