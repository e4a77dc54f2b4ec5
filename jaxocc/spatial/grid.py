"""The smoother for points on a grid. A kernel without a correlation is then a product, taken one axis at a time.

The lines may be unevenly spaced, and cells may be empty.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxocc.sampling.fusion import row_major, stored
from jaxocc.sampling.indexing import take

REACH = 7.0  # in sds; beyond it the kernel is below 3e-11
MOST_CELLS = 2  # for each slot
_TAPS = 8  # lines that one pass over the grid sums
_FAR = 1e15  # where lines that are only padding lie


class Grid(NamedTuple):
    x: Float[Array, " column"]
    y: Float[Array, " row"]
    slot: Int[Array, "row column"]  # the flat slot of each cell's point, or -1
    row: Int[Array, "tile slot"]
    column: Int[Array, "tile slot"]


def find_grid(xy: Float[np.ndarray, "set tile 2 slot"], present: np.ndarray) -> Grid | None:
    """The sets' grids, stacked; or None if some set is too scattered, or has two points at one place."""
    lines = [
        [np.unique(each[:, axis][real], return_inverse=True) for axis in (0, 1)]
        for each, real in zip(xy, present, strict=True)
    ]
    columns, rows = (max(len(each[axis][0]) for each in lines) for axis in (0, 1))
    if columns * rows > MOST_CELLS * present[0].size:
        return None

    def padded(places: np.ndarray, count: int) -> np.ndarray:
        return np.pad(places, (0, count - len(places)), constant_values=_FAR)

    grids: list[Sequence[np.ndarray]] = []
    for ((x, column), (y, row)), real in zip(lines, present, strict=True):
        slot, places = np.full((rows, columns), -1, np.int32), np.zeros((2, *real.shape), np.int32)
        slot[row, column], places[:, real] = np.flatnonzero(real), (row, column)
        if (slot >= 0).sum() < real.sum():
            return None
        grids.append((padded(x, columns), padded(y, rows), slot, *places))
    stacked: list[Any] = [np.stack(each) for each in zip(*grids, strict=True)]
    return Grid(*stacked)


def on_cells(grid: Grid, values: Float[Array, "tile layer slot"], empty: int = 0) -> Float[Array, "layer row column"]:
    by_slot = row_major(values.swapaxes(1, 2)).reshape(-1, values.shape[1])
    cells = jnp.where(grid.slot[..., None] < 0, empty, take(by_slot, jnp.maximum(grid.slot, 0)))
    return row_major(jnp.moveaxis(row_major(cells), 2, 0))


def _reach(places: Float[Array, " line"], sd: Array) -> Array:
    """The most lines that lie within reach on one side of any line."""
    method = "compare_all" if len(places) <= 128 else "scan"  # the first is quicker, but grows as the square
    ends = jnp.searchsorted(places, places + (REACH * sd).astype(places.dtype), "right", method=method)
    return jnp.where(places < _FAR / 2, ends - 1 - jnp.arange(len(places)), 0).max().astype(jnp.int32)


def _weights(places: Float[Array, " line"], sd: Array, own: Array, other: Array) -> Array:
    """The kernel between two lines, or 0 if the other is off the grid."""
    line = jnp.clip(other, 0, len(places) - 1)
    apart = (take(places, line) - take(places, own)) / sd.astype(places.dtype)
    return jnp.where(line == other, jnp.exp(-0.5 * apart**2), 0)


def _along(places: Float[Array, " line"], sd: Array, cells: Float[Array, "layer row column"], axis: int) -> Array:
    count, reach = len(places), _reach(places, sd)
    lines, taps = jnp.arange(count, dtype=jnp.int32), jnp.arange(_TAPS, dtype=jnp.int32)[:, None]
    # A shift of the flat array wraps into other rows or layers, where the weights are 0
    stride = math.prod(cells.shape[axis + 1 :])
    flat = jnp.pad(cells.ravel(), (count + _TAPS) * stride)

    def shifted(by: Array) -> Array:
        return lax.dynamic_slice(flat, [(count + _TAPS + by) * stride], [cells.size]).reshape(cells.shape)

    def add(number: Array, total: Array) -> Array:
        first = number * _TAPS - reach
        weights = stored(_weights(places, sd, lines, lines + first + taps)).reshape(_TAPS, count, *[1] * (2 - axis))
        return reduce(jnp.add, (weights[tap] * shifted(first + tap) for tap in range(_TAPS)), total)

    return lax.fori_loop(jnp.int32(0), 2 * reach // _TAPS + 1, add, jnp.zeros_like(cells))


def smooth_cells(grid: Grid, sds: Array, cells: Float[Array, "layer row column"]) -> Float[Array, "layer row column"]:
    return _along(grid.y, sds[1], _along(grid.x, sds[0], cells, 2), 1)


def smooth_grid(grid: Grid, sds: Array, values: Float[Array, "tile layer slot"]) -> Float[Array, "tile layer slot"]:
    sums = row_major(smooth_cells(grid, sds, on_cells(grid, values)).reshape(values.shape[1], -1).T)
    return row_major(take(sums, grid.row * len(grid.x) + grid.column)).swapaxes(1, 2)


def choose(weight: Callable[[Array], Array], first: Array, stop: Array, uniform: Array, otherwise: Array) -> Array:
    """For each entry, one of first, ..., stop - 1, with chance proportional to its weight; `otherwise` if all are 0."""

    def visit(option: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (running, chosen), here = carry, weight(option)
        return running + here, jnp.where((here > 0) & (running <= bar), option, chosen)

    zeros = jnp.zeros_like(uniform)
    bar = uniform * lax.fori_loop(first, stop, lambda option, total: total + weight(option), zeros)
    return lax.fori_loop(first, stop, visit, (zeros, otherwise))[1]


def _draw_line(places: Array, sd: Array, own: Array, mass: Callable[[Array], Array], uniform: Array) -> Array:
    """A line within reach of each entry's `own`, by the kernel times the line's `mass`; or else its own."""

    def weight(step: Array) -> Array:
        return stored(_weights(places, sd, own, own + step)) * mass(jnp.clip(own + step, 0, len(places) - 1))

    reach = _reach(places, sd)
    return own + choose(weight, -reach, reach + 1, uniform, jnp.zeros(uniform.shape, jnp.int32))


def draw_on_grid(
    uniforms: Float[Array, "2 tile time reading slot"],
    grid: Grid,
    sds: Array,
    indicators: Float[Array, "tile layer slot"],
    layer: Int[Array, "tile time reading slot"],
) -> Int[Array, "tile time reading slot"]:
    """The flat slot of a point that is marked in each entry's `layer`: first its row, and then its column. Or -1."""
    held, (row, column) = on_cells(grid, indicators), (each[:, None, None] for each in (grid.row, grid.column))
    across = _along(grid.x, sds[0], held, 2)

    def at(cells: Array, row: Array, column: Array) -> Array:
        return take(cells.ravel(), (layer * len(grid.y) + row) * len(grid.x) + column)

    row = _draw_line(grid.y, sds[1], row, lambda line: at(across, line, column), uniforms[0])
    column = _draw_line(grid.x, sds[0], column, lambda line: at(held, row, line), uniforms[1])
    return jnp.where(at(held, row, column) > 0, take(grid.slot.ravel(), row * len(grid.x) + column), -1)
