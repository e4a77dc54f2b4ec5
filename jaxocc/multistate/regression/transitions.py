"""The chance of the true states, when each step has its own matrix: see models/multistate, "Covariates"."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxocc.multistate.arrays import Data
from jaxocc.multistate.density import TINY, total
from jaxocc.multistate.regression.predictor import Coefficients, as_matrix, predict
from jaxocc.spatial.smoother import Tiles

Matrices = Float[Array, "time to from ..."]  # and then cells or points
Held = Float[Array, "time state ..."]  # the indicators of the points' states


class Neighborhood(NamedTuple):
    coef: Float[Array, " state"]  # gamma
    bandwidth: Float[Array, ""]  # in `Data.spacing`s


def step_matrices(values: Coefficients, data: Data) -> Matrices:
    """At each step, in each cell, before any neighbour has its say."""
    assert data.transitions is not None
    logits = as_matrix(predict(values, data.transitions.design))
    return jnp.moveaxis(jax.nn.softmax(logits, axis=0), 2, 0)


def link_matrices(values: Coefficients, data: Data) -> Matrices:
    """From each survey to the next: the product of the steps between, or the identity outside a quadrat's surveys."""
    assert data.transitions is not None
    steps = step_matrices(values, data)
    identity = jnp.eye(data.states, dtype=steps.dtype)[..., None]
    steps = jnp.where(data.transitions.active[:, None, None], steps, identity)
    if data.longest_gap == 1:
        return steps

    def step(so_far: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, remaining = now
        product = reduce(jnp.add, (matrix[:, state, None] * so_far[state] for state in range(data.states)))
        return jnp.where(remaining == 0, identity, product), product

    products = lax.scan(step, jnp.broadcast_to(identity, steps.shape[1:]), (steps, data.remaining))[1]
    return products[jnp.nonzero(data.remaining == 0, size=data.quadrats.gaps.shape[1])[0]]


def by_quadrat(by_cell: Array, data: Data) -> Array:
    """From (..., cell) to (..., quadrat, 1 or point)."""
    return by_cell.reshape(*by_cell.shape[:-1], len(data.quadrats.gaps), -1)


def indicators(occupants: Int[Array, "quadrat tile time slot"], data: Data) -> Float[Array, "time state quadrat point"]:
    """All 0 at padding."""
    states = jnp.where(data.quadrats.tiles.present[:, :, None], occupants, -1)
    states = jnp.moveaxis(states, 2, 0).reshape(occupants.shape[2], len(occupants), -1)
    return jax.nn.one_hot(states, data.states, dtype=data.quadrats.tiles.xy.dtype, axis=1)


def count_moves(held: Held, cells: int) -> Float[Array, "link to from cell"]:
    held = held.reshape(*held.shape[:2], cells, -1)
    return (held[1:, :, None] * held[:-1, None]).sum(axis=-1)


def from_own_state(links: Matrices, before: Held) -> Float[Array, "link to ..."]:
    """Each point's column of its matrix."""
    return sum((links[:, :, k] * before[:, k, None] for k in range(1, links.shape[2])), links[:, :, 0] * before[:, :1])


def neighbor_weights(bandwidth: Array, tiles: Tiles) -> Float[Array, "source point"]:
    """In a quadrat of one tile, the share of each point's neighbourhood that each other point makes up."""
    (x, y), present = tiles.xy[0], tiles.present[0]
    others = present[:, None] & present & ~jnp.eye(len(x), dtype=bool)
    squares = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2
    nearest = jnp.where(others, squares, 1e30).min(axis=0)  # so that a narrow kernel still reaches the nearest
    weights = others * jnp.exp(-jnp.maximum(squares - nearest, 0) / (2 * bandwidth**2).astype(x.dtype))
    return weights / jnp.maximum(weights.sum(axis=0), 0.5)


def shares(bandwidth: Array, held: Held, data: Data) -> Float[Array, "time state quadrat point"]:
    """Of each point's neighbourhood. Quadrats go in turn, so that one kernel is held at a time."""

    def one(quadrat: tuple[Tiles, Array]) -> Array:
        return quadrat[1] @ neighbor_weights(bandwidth, quadrat[0])

    return jnp.moveaxis(lax.map(one, (data.quadrats.tiles, jnp.moveaxis(held, 2, 0))), 0, 2)


def log_lift(coef: Float[Array, " state"], share: Held, before: Held) -> Held:
    """What the neighbours add to the log odds of each move."""
    return coef.astype(share.dtype).reshape(-1, *(1,) * (share.ndim - 2)) * share * (1 - before)


def next_chances(links: Matrices, before: Held, lift: Held | None) -> Held:
    """Of each point's next state."""
    chances = from_own_state(links, before)
    if lift is None:
        return chances
    chances *= jnp.exp(lift)
    return chances / jnp.where(before.any(axis=1), chances.sum(axis=1), 1)[:, None]


def log_chances(links: Matrices, held: Held, lift: Held | None) -> Float[Array, "link ..."]:
    """Of each point's state at every time but the first."""
    chance = (next_chances(links, held[:-1], lift) * held[1:]).sum(axis=1)
    return jnp.log(jnp.where(held[0].any(axis=0), jnp.maximum(chance, TINY), 1))


def log_likelihood(links: Matrices, held: Held, lift: Held | None) -> Float[Array, ""]:
    return total(log_chances(links, held, lift))


def mean_matrices(
    values: Coefficients, neighborhood: Neighborhood | None, occupants: Array, data: Data
) -> Float[Array, "quadrat to from"]:
    """Over each quadrat's points and steps. With neighbours, a column is over the points that were in its state."""
    assert data.transitions is not None
    steps, weight = by_quadrat(step_matrices(values, data), data), by_quadrat(data.transitions.averaged, data)
    mean = (steps * weight[:, None, None]).sum(axis=(0, 4)) / weight.sum(axis=(0, 2))
    if neighborhood is not None:
        before = indicators(occupants, data)[:-1]
        lift = log_lift(neighborhood.coef, shares(neighborhood.bandwidth, before, data), before)
        sums = jnp.einsum("tjqi,tkqi->jkq", next_chances(steps, before, lift), before * weight[:, None])
        mean = jnp.where(sums.sum(axis=0) > 0.5, sums, mean)
    mean = jnp.maximum(mean.astype(float), TINY)
    return jnp.moveaxis(mean / mean.sum(axis=0), 2, 0)
