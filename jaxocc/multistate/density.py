"""The likelihood of one quadrat's readings given its true states, and the chain that links those states."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.nn import one_hot
from jaxtyping import Bool, Float, Int

from jaxocc.multistate.arrays import Data, Parameters, Quadrat
from jaxocc.sampling.fusion import one_kernel, row_major
from jaxocc.sampling.markov import from_start, powers
from jaxocc.spatial.grid import on_cells, smooth_cells
from jaxocc.spatial.smoother import Kernel, at_states, composition, grid_composition

TINY = 1e-30  # stands for an impossible reading, which only a chain's starting state can have


class Support(NamedTuple):
    """What the true states say of each reading. A missing one has likelihood 1."""

    correct: Bool[Array, "tile time reading slot"]
    share: Float[Array, "tile time reading slot"]  # g, at the state that was read

    def likelihood(self, error_rate: Array) -> Float[Array, "tile time reading slot"]:
        dtype = self.share.dtype
        return jnp.where(self.correct, (1 - error_rate).astype(dtype), 0) + error_rate.astype(dtype) * self.share

    def log_likelihood(self, error_rate: Array) -> Float[Array, ""]:
        return total(jnp.log(jnp.maximum(self.likelihood(error_rate), TINY)))


def total(values: Array) -> Float[Array, ""]:
    """A long sum: in the values' own precision along a row of slots, and in float64 beyond."""
    return values.sum(axis=-1).astype(float).sum()


def misread(occupants: Int[Array, "tile time slot"], quadrat: Quadrat) -> Bool[Array, "tile time reading slot"]:
    return (quadrat.readings >= 0) & (quadrat.readings != occupants[:, :, None])


def support(occupants: Int[Array, "tile time slot"], kernel: Kernel, quadrat: Quadrat, data: Data) -> Support:
    shares = composition(quadrat.tiles, kernel, occupants, data.states)[0]
    return Support(
        ~misread(occupants, quadrat), jnp.where(quadrat.readings < 0, 1, at_states(shares, quadrat.readings))
    )


def _support_on_cells(occupants: Array, quadrat: Quadrat, data: Data) -> Callable[[Kernel], Support]:
    """For a quadrat of several tiles on a grid."""
    grid, (number, times, replicates, size) = quadrat.tiles.grid, quadrat.readings.shape
    assert grid is not None
    states = on_cells(grid, occupants, -1)
    held = one_hot(states, data.states, dtype="f", axis=1).reshape(-1, *grid.slot.shape)
    readings = on_cells(grid, quadrat.readings.reshape(number, -1, size), -1).reshape(1, times, replicates, -1)
    correct = (readings < 0) | (readings == states.reshape(times, 1, -1))

    def at(kernel: Kernel) -> Support:
        assert kernel is not None
        sums = smooth_cells(grid, kernel, held).reshape(1, times, data.states, -1)
        shares = at_states(sums, readings) / jnp.maximum(sums[0, 0].sum(axis=0), 1)
        return Support(*(each.reshape(-1, len(grid.x)) for each in (correct, jnp.where(readings < 0, 1, shares))))

    return at


def support_by_kernel(
    occupants: Int[Array, "tile time slot"], quadrat: Quadrat, data: Data
) -> Callable[[Kernel], Support]:
    """`support` for many kernels in turn, with the readings in whatever order is quickest."""
    tiles, (_, times, replicates, _) = quadrat.tiles, quadrat.readings.shape
    if data.kernel in ("none", "full") or (tiles.columns is None and tiles.grid is None):
        return partial(support, occupants, quadrat=quadrat, data=data)
    if tiles.columns is None:
        return _support_on_cells(occupants, quadrat, data)
    columns = len(tiles.columns)

    def turned(values: Array) -> Array:
        by_place = values.reshape(times, replicates, -1, columns)
        return row_major(by_place.transpose(3, 1, 2, 0).reshape(columns, replicates, -1))

    held = row_major(one_hot(occupants.reshape(times, -1, columns).swapaxes(0, 1), data.states, dtype="f", axis=0))
    readings, correct = turned(quadrat.readings), turned(~misread(occupants, quadrat))

    def at(kernel: Kernel) -> Support:
        assert kernel is not None
        shares = grid_composition(tiles, kernel, held).reshape(1, columns, data.states, -1)
        return Support(correct, jnp.where(readings < 0, 1, at_states(shares, readings[None])[0]))

    return at


def powers_of(parameters: Parameters, data: Data) -> Float[Array, "power to from"]:
    return one_kernel(partial(powers, most=data.longest_gap))(parameters.transition)


def matrices_into(parameters: Parameters, quadrat: Quadrat, data: Data) -> Float[Array, "time to from"]:
    """The matrix that leads into each survey: a power of the transition matrix, after the first."""
    links = powers_of(parameters, data)[quadrat.gaps]
    return from_start(parameters.initial, links).astype(quadrat.tiles.xy.dtype)
