"""The draw of one quadrat's true states under a flat kernel, where other points matter only through their counts."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxocc.multistate.arrays import Community, Data, Quadrat
from jaxocc.multistate.density import TINY
from jaxocc.sampling.fusion import one_kernel, row_major, uniforms
from jaxocc.sampling.indexing import take
from jaxocc.sampling.markov import draw_path


def _gains(error_rate: Array, points: Array, most: int) -> Float[Array, "3 count"]:
    """By how many others hold a state: what one more adds to the log likelihood of a right reading of that state, and
    of a wrong one; and how much likelier a right one then is."""
    wrong = jnp.maximum(error_rate * jnp.arange(most + 1) / points, TINY)
    logs = jnp.log(jnp.stack([1 - error_rate + wrong, wrong]))
    return jnp.vstack([jnp.diff(logs), logs[0, 1:] - logs[1, 1:]]).astype(jnp.float32)


def _scan_points(
    levels: Float[Array, "point time"],
    paths: Int[Array, "point time"],
    read: Int[Array, "point time state"],
    present: Int[Array, " point"],
    totals: Int[Array, "3 time state"],  # the points in each state, its right readings, and all its readings
    gains: Float[Array, "3 count"],
    into: Float[Array, "time to from"],
) -> Int[Array, "point time"]:
    states = jnp.arange(into.shape[-1], dtype=jnp.int32)

    def visit(counts: tuple[Array, Array], point: Array) -> tuple[tuple[Array, Array], Array]:
        level, path, own, real = (
            lax.dynamic_index_in_dim(each, point, keepdims=False) for each in (levels, paths, read, present)
        )
        held = jnp.where(path[:, None] == states, real, 0)
        others, right = counts[0] - held, counts[1] - held * own
        weights = (right, totals[2] - right, own)  # its own readings gain as wrong ones do, and then become right
        logs = reduce(jnp.add, (weight * take(gain, others) for weight, gain in zip(weights, gains, strict=True)))
        top = reduce(jnp.maximum, logs.T)
        drawn = draw_path(level, into, jnp.maximum(jnp.exp(logs - top[:, None]), TINY))
        held = jnp.where(drawn[:, None] == states, real, 0)
        return (others + held, right + held * own), drawn

    return lax.scan(visit, (totals[0], totals[1]), jnp.arange(len(paths), dtype=jnp.uint32))[1]


def draw_occupants_flat(
    key: Array, community: Community, quadrat: Quadrat, data: Data, into: Float[Array, "time to from"]
) -> Community:
    """Draw each point's whole history in turn, given the other points', at a cost that their number does not raise."""
    (parameters, occupants), present = community, quadrat.tiles.present.ravel().astype(jnp.int32)
    number, times, size = occupants.shape
    paths = occupants.swapaxes(1, 2).reshape(-1, times)
    read = jax.nn.one_hot(quadrat.readings, data.states, dtype=jnp.int32).sum(axis=2, dtype=jnp.int32)
    read = read.swapaxes(1, 2).reshape(-1, times, data.states)
    held = jax.nn.one_hot(paths, data.states, dtype=jnp.int32) * present[:, None, None]
    totals = jnp.stack([each.sum(axis=0, dtype=jnp.int32) for each in (held, held * read, read)])
    gains = _gains(parameters.error_rate, present.sum(), len(present) + 1)
    paths = one_kernel(_scan_points)(uniforms(key, paths.shape), paths, read, present, totals, gains, into)
    return community._replace(occupants=row_major(paths.reshape(number, size, times).swapaxes(1, 2)))
