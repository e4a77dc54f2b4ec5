"""Draws of one quadrat's true states, given the parameters."""

from collections.abc import Callable
from functools import reduce
from operator import mul

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxocc.multistate.arrays import Community, Data, Quadrat
from jaxocc.multistate.density import TINY, matrices_into, support, total
from jaxocc.multistate.sampler.flat import draw_occupants_flat
from jaxocc.sampling.backend import for_gpu
from jaxocc.sampling.fusion import one_kernel, row_major, uniforms
from jaxocc.sampling.markov import draw_path
from jaxocc.spatial.smoother import TILE, draw_nearby, smooth, tile_weights

# A scan takes each point's weight out of every reading's likelihood and puts it back. In floating point that would
# leave a residue, enough to explain a reading that nothing explains, so the weights are whole multiples of 1 / WHOLE.
WHOLE = 2.0**30
RESIDUE = 1e-4  # in those multiples; it keeps 0 / 0 out of the scan
LANES = 8  # in a SIMD register

Readings = Int[Array, "tile time reading slot"]


def draw_sources(key: Array, community: Community, quadrat: Quadrat, data: Data) -> Readings:
    """The flat slot of the point whose state each reading shows: its own, unless the observer missed."""
    (parameters, occupants), (miss_key, source_key) = community, jr.split(key)
    kernel, readings = data.kernel_of(parameters), quadrat.readings
    found = support(occupants, kernel, quadrat, data)
    uniform = jr.uniform(miss_key, readings.shape, found.share.dtype)
    on_mark = uniform * found.likelihood(parameters.error_rate) < (1 - parameters.error_rate).astype(uniform.dtype)
    own = jnp.arange(quadrat.tiles.present.size, dtype=jnp.int32).reshape(len(readings), 1, 1, -1)
    nearby = draw_nearby(source_key, quadrat.tiles, kernel, occupants, readings, data.states)
    return jnp.where(found.correct & on_mark, own, nearby)


def pin(sources: Readings, readings: Readings) -> Int[Array, "tile time slot"]:
    """The state that the readings fix at each point that is a source, and -1 elsewhere."""
    tiles, times, _, size = readings.shape
    free = jnp.full((tiles, times, size), -1, readings.dtype)
    return free.at[sources // size, jnp.arange(times)[:, None, None], sources % size].max(readings)


def _allowed(pins: Int[Array, "..."], states: int) -> Bool[Array, "... state"]:
    return (pins[..., None] < 0) | (pins[..., None] == jnp.arange(states, dtype=pins.dtype))


def pinned(evidence: Float[Array, "time state"], pins: Int[Array, " time"]) -> Float[Array, "time state"]:
    return jnp.where(pins[:, None] < 0, evidence, _allowed(pins, evidence.shape[1]))


def of(array: Array, slot: Array, axis: int = 0) -> Array:
    """Scanning over the array instead would transpose it under vmap."""
    return lax.dynamic_index_in_dim(array, slot, axis, keepdims=False)


def draw_occupants_given_sources(key: Array, community: Community, quadrat: Quadrat, data: Data) -> Community:
    """Given every reading's source, the points are independent chains, and all are drawn at once."""
    source_key, path_key = jr.split(key)
    pins = pin(draw_sources(source_key, community, quadrat, data), quadrat.readings)
    into = matrices_into(community.parameters, quadrat, data)
    over_points = jax.vmap(jax.vmap(draw_path, (1, None, 1), 1), (0, None, 0))
    evidence = _allowed(pins, data.states).astype(into.dtype)
    return community._replace(occupants=over_points(jr.uniform(path_key, pins.shape, into.dtype), into, evidence))


def _products(values: Float[Array, "time reading slot"], readings: Array, states: int) -> list[Array]:
    """For each state, the (time, reading) product of the values at the slots that read it."""
    if values.shape[-1] <= TILE or for_gpu():
        masked = [jnp.where(readings == state, values, 1) for state in range(states)]
        return lax.reduce(masked, [jnp.float32(1)] * states, lambda one, other: list(map(mul, one, other)), (2,))
    # JAX 0.12 does not vectorise that reduction. Over more slots, it pays to multiply a SIMD register at a time
    by_register = (jnp.moveaxis(each.reshape(*each.shape[:2], -1, 1, LANES), 2, 0) for each in (values, readings))
    state = jnp.arange(states, dtype=readings.dtype)[:, None]
    lanes = reduce(mul, (jnp.where(read == state, value, 1) for value, read in zip(*by_register, strict=True)))
    return list(jnp.moveaxis(reduce(mul, jnp.moveaxis(lanes, -1, 0)), -1, 0))


def evidence_of(without: Array, with_it: Array, readings: Array, states: int) -> Float[Array, "time state"]:
    """The readings' likelihood with one point in each state, from each one's support without that point and with it."""
    loss = (without.astype(jnp.float32) + RESIDUE) / (with_it.astype(jnp.float32) + RESIDUE)
    losses = [jnp.maximum(product, TINY) for product in _products(loss, readings, states)]
    if readings.shape[1] == 1:
        return reduce(jnp.minimum, losses) / jnp.concatenate(losses, axis=1)
    logs = [reduce(jnp.add, jnp.log(loss).T) for loss in losses]  # a product over many replicates would underflow
    return jnp.maximum(jnp.exp(reduce(jnp.minimum, logs)[:, None] - jnp.stack(logs, axis=1)), TINY)


def _scan_tile(
    levels: Float[Array, "slot time"],
    paths: Int[Array, "slot time"],
    pins: Int[Array, "slot time"] | None,
    weights: Int[Array, "source slot"],
    readings: Int[Array, "time reading slot"],
    into: Float[Array, "time to from"],
) -> Int[Array, "slot time"]:
    states, slots = into.shape[-1], jnp.arange(len(paths), dtype=jnp.uint32)

    def given(slot: Array) -> Array:
        return jnp.where(readings == of(paths, slot)[:, None, None], of(weights, slot), 0)

    def visit(likelihood: Array, slot: Array) -> tuple[Array, Array]:
        without = likelihood - given(slot)
        evidence = evidence_of(without, without + of(weights, slot), readings, states)
        if pins is not None:
            evidence = pinned(evidence, of(pins, slot))
        drawn = draw_path(of(levels, slot), into, evidence)
        return likelihood - given(slot) + jnp.where(readings == drawn[:, None, None], of(weights, slot), 0), drawn

    likelihood = lax.scan(lambda sum_, slot: (sum_ + given(slot), None), jnp.zeros_like(readings), slots)[0]
    return lax.scan(visit, likelihood, slots)[1]


def in_lanes(values: Array, blank: int) -> Array:
    """Pad the last axis to whole SIMD registers. A remainder of four would cost as much as thirty more."""
    padded = jnp.full((*values.shape[:-1], -(-values.shape[-1] // LANES) * LANES), blank, values.dtype)
    return lax.dynamic_update_slice(padded, lax.optimization_barrier(values), (0,) * values.ndim)


def parted(key: Array, community: Community, quadrat: Quadrat, data: Data) -> tuple[Array | None, Readings]:
    """Give each reading whose source is in another tile that source. Given those, the tiles are independent.

    Returns the (tile, slot, time) pins, and the other readings.
    """
    (number, size), readings = quadrat.tiles.present.shape, quadrat.readings
    if number == 1:
        return None, readings
    sources = draw_sources(key, community, quadrat, data)
    outside = sources // size != jnp.arange(number, dtype=jnp.int32)[:, None, None, None]
    return pin(sources, jnp.where(outside, readings, -1)).swapaxes(1, 2), jnp.where(outside, -1, readings)


def draw_occupants(
    key: Array, community: Community, quadrat: Quadrat, data: Data, into: Float[Array, "time to from"] | None = None
) -> Community:
    """Draw each point's whole history in turn, given the other points', with the sources marginalised.

    `into` takes the place of the powers of the community's matrix.
    """
    (parameters, occupants), (source_key, path_key) = community, jr.split(key)
    into = matrices_into(parameters, quadrat, data) if into is None else into
    if data.kernel == "none":
        return draw_occupants_flat(path_key, community, quadrat, data, into)
    tiles, kernel, (number, size) = quadrat.tiles, data.kernel_of(parameters), quadrat.tiles.present.shape
    pins, readings = parted(source_key, community, quadrat, data)
    missed, on_mark = (each.astype(jnp.float32) for each in (parameters.error_rate, 1 - parameters.error_rate))
    totals = jnp.maximum(smooth(tiles, kernel, jnp.ones((number, 1, size), jnp.float32)), 1)
    weights = tile_weights(tiles, kernel) * (missed / totals) + on_mark * jnp.eye(size, dtype=jnp.float32)
    paths = one_kernel(jax.vmap(_scan_tile, (0, 0, 0, 0, 0, None)))(
        uniforms(path_key, (number, size, occupants.shape[1])),
        occupants.swapaxes(1, 2),
        pins,
        in_lanes((weights * WHOLE + 0.5).astype(jnp.int32), 0),
        in_lanes(readings, -1),
        into,
    )
    return community._replace(occupants=row_major(paths.swapaxes(1, 2)))


def swap_occupants(
    key: Array, community: Community, quadrat: Quadrat, data: Data, log_prior: Callable[[Array], Array] | None = None
) -> Community:
    """Offer two points each other's states over a run of surveys.

    Where a survey shows as many states as there are points, each point is the only source of its state, and no draw
    of one point at a time can move it. `log_prior`, of the true states, takes the place of the community's matrix.
    """
    (parameters, occupants), present = community, quadrat.tiles.present
    (number, times, size), into = occupants.shape, matrices_into(parameters, quadrat, data)
    drawn = uniforms(key, (present.size + 3,))
    scores, pair = lax.top_k(jnp.where(present.ravel(), drawn[3:], 0), 2)
    ends, time = (drawn[:2] * times).astype(jnp.int32), jnp.arange(times)[:, None]
    during = (ends.min() <= time) & (time <= ends.max()) & (scores[1] > 0)
    paths = occupants.swapaxes(0, 1).reshape(times, -1)
    paths = jnp.where(during, paths.at[:, pair].set(paths[:, pair[::-1]]), paths)
    proposal = paths.reshape(times, number, size).swapaxes(0, 1)

    def log_density(z: Array) -> Array:
        moves = total(jnp.where(present[:, None], jnp.log(into[time, z, jnp.roll(z, 1, axis=1)]), 0))
        moves = moves if log_prior is None else log_prior(z)
        return moves + support(z, data.kernel_of(parameters), quadrat, data).log_likelihood(parameters.error_rate)

    accept = jnp.log(drawn[2]) < log_density(proposal) - log_density(occupants)
    return community._replace(occupants=jnp.where(accept, proposal, occupants))
