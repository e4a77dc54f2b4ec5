"""A Gaussian kernel smoother over points anywhere, which never holds more than a tile's width of the kernel.

Points are cut into compact tiles. A sum visits each tile's neighbours from the nearest outward, and stops where the
kernel has died away, so at a given bandwidth its cost follows the number of points. On a grid there are quicker ways.

A kernel is (sd along x, sd along y), with a correlation as a third entry if it has one; or None for a flat one.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxocc.sampling.fusion import uniforms
from jaxocc.spatial.grid import REACH, Grid, choose, draw_on_grid, find_grid, smooth_grid

LARGEST_SINGLE_TILE, TILE = 256, 64
Kernel = Float[Array, " entry"] | None


class Tiles(NamedTuple):
    xy: Float[Array, "tile 2 slot"]
    present: Bool[Array, "tile slot"]  # False where a slot is padding
    neighbours: Int[Array, "rank tile"]  # each tile's neighbours, nearest first, from itself
    distance: Float[Array, " rank"]  # the least distance from any tile to its neighbour of that rank
    columns: Float[Array, " column"] | None  # their x, if there is one tile and it is a whole grid
    grid: Grid | None  # if there are several tiles, and they lie on one


def _cut(xy: np.ndarray, members: np.ndarray, size: int) -> list[np.ndarray]:
    """Halve along the longer side until each part fits in a tile."""
    axis = int(np.ptp(xy[members], axis=0).argmax()) if len(members) > size else 1
    members = members[np.lexsort((xy[members, 1 - axis], xy[members, axis]))]
    if len(members) <= size:
        return [members]
    half = math.ceil(len(members) / size) // 2 * size
    return _cut(xy, members[:half], size) + _cut(xy, members[half:], size)


def lay_tiles(groups: Sequence[np.ndarray], size: int | None = None) -> tuple[Tiles, list[np.ndarray]]:
    """Tile several sets of (point, 2) coordinates to one shape, stacked. Also gives each point's flat slot."""
    most = max(len(xy) for xy in groups)
    size = size or (most if most <= LARGEST_SINGLE_TILE else TILE)
    count = math.ceil(most / size)
    laid, slots = [], []
    for xy in groups:
        slots.append(np.argsort(np.concatenate(_cut(xy, np.arange(len(xy)), size))))
        placed = np.full((count, size, 2), np.nan)
        placed[np.divmod(slots[-1], size)] = xy - xy.mean(axis=0)
        present = ~np.isnan(placed[..., 0])
        low = np.where(present[..., None], placed, 1e15).min(axis=1)
        high = np.where(present[..., None], placed, -1e15).max(axis=1)
        apart = np.linalg.norm(np.maximum(0, np.maximum(low[:, None] - high, low - high[:, None])), axis=-1)
        np.fill_diagonal(apart, -1)
        order = np.argsort(apart, axis=0, kind="stable")
        distance = np.sort(apart, axis=0).min(axis=1)
        laid.append((np.nan_to_num(placed).swapaxes(1, 2), present, order, distance))
    types = (np.float32, bool, np.int32, np.float32)
    arrays: list[Any] = [np.stack(each).astype(kind) for each, kind in zip(zip(*laid, strict=True), types, strict=True)]
    grid = find_grid(*arrays[:2]) if count > 1 else None
    return Tiles(*arrays, _columns(*arrays[:2]), grid), slots  # type: ignore[call-arg]


def _columns(xy: np.ndarray, present: np.ndarray) -> Any:
    width = len(np.unique(xy[0, 0, 0]))
    if present.shape[1] > 1 or not present.all() or present.shape[2] % width:
        return None
    x, y = (xy[:, 0, axis].reshape(len(xy), -1, width) for axis in (0, 1))
    return x[:, 0] if (x == x[:, :1]).all() and (y == y[:, :, :1]).all() else None


def _corr(kernel: Array) -> Array:
    return kernel[2] if len(kernel) == 3 else jnp.zeros_like(kernel[0])


def kernel_weight(kernel: Array, dx: Array, dy: Array) -> Array:
    root = jnp.sqrt(1 - _corr(kernel) ** 2)
    factors = jnp.stack([1 / kernel[0], 1 / (kernel[1] * root), _corr(kernel) / (kernel[0] * root)]).astype(dx.dtype)
    return jnp.exp(-0.5 * ((factors[0] * dx) ** 2 + (factors[1] * dy - factors[2] * dx) ** 2))


def factorises(tiles: Tiles, kernel: Kernel) -> bool:
    """On a grid, a kernel without a correlation is a product over the axes, which saves most of the work."""
    return tiles.columns is not None and kernel is not None and len(kernel) == 2


def tile_weights(tiles: Tiles, kernel: Kernel, other: Any = slice(None)) -> Float[Array, "tile source slot"]:
    """The kernel from the points of each tile's `other` tile, by default itself, to its own."""
    present = tiles.present[other][:, :, None]
    if kernel is None:
        return jnp.broadcast_to(present, (*tiles.present.shape, present.shape[1])).astype(tiles.xy.dtype)
    if factorises(tiles, kernel):
        assert tiles.columns is not None
        (x, y), (x_sd, y_sd) = tiles.xy[0], kernel.astype(tiles.xy.dtype)
        across = jnp.exp(-0.5 * ((tiles.columns[:, None] - x) / x_sd) ** 2)
        down = jnp.exp(-0.5 * ((y[:: len(tiles.columns), None] - y) / y_sd) ** 2)
        across, down = lax.optimization_barrier((across, down))
        return lax.optimization_barrier(down[:, None] * across).reshape(1, len(x), len(x))
    source, target = tiles.xy[other][..., None], tiles.xy[:, :, None]
    return jnp.where(present, kernel_weight(kernel, source[:, 0] - target[:, 0], source[:, 1] - target[:, 1]), 0)


def _over_neighbours(tiles: Tiles, kernel: Array, visit: Any, start: Any) -> Any:
    """Fold `visit(rank, carry)` over the other tiles within reach."""
    if len(tiles.present) == 1:
        return start
    x, y, corr = kernel[0], kernel[1], _corr(kernel)
    longest = jnp.sqrt((x**2 + y**2) / 2 + jnp.hypot((x**2 - y**2) / 2, corr * x * y))
    return lax.fori_loop(jnp.int32(1), (tiles.distance <= REACH * longest).sum(dtype=jnp.int32), visit, start)


def smooth(tiles: Tiles, kernel: Kernel, values: Float[Array, "tile layer slot"]) -> Float[Array, "tile layer slot"]:
    """At each point, the kernel-weighted sum of each layer's values over all points, itself included."""
    if kernel is None:
        return jnp.broadcast_to((values * tiles.present[:, None]).sum(axis=(0, 2), keepdims=True), values.shape)
    if tiles.grid is not None and len(kernel) == 2:
        return smooth_grid(tiles.grid, kernel, values)

    def visit(rank: Array, total: Array) -> Array:
        other = tiles.neighbours[rank]
        return total + values[other] @ tile_weights(tiles, kernel, other)

    return _over_neighbours(tiles, kernel, visit, values @ tile_weights(tiles, kernel))


def _indicators(states: Array, count: int, dtype: Any) -> Float[Array, "tile time*state slot"]:
    return jax.nn.one_hot(states, count, dtype=dtype, axis=2).reshape(len(states), -1, states.shape[-1])


def composition(
    tiles: Tiles, kernel: Kernel, states: Int[Array, "tile time slot"], count: int
) -> tuple[Float[Array, "tile time state slot"], Float[Array, "tile slot"]]:
    """Each of `count` states' share of the kernel about each point, and the kernel's total there."""
    sums = smooth(tiles, kernel, _indicators(states, count, tiles.xy.dtype)).reshape(*states.shape[:2], count, -1)
    total = jnp.maximum(sums[:, 0].sum(axis=1), 1)  # only padding has less
    return sums * (1 / total)[:, None, None], total


def grid_composition(
    tiles: Tiles, kernel: Array, held: Float[Array, "state row time column"]
) -> Float[Array, "column state row time"]:
    """`composition` for a kernel that `factorises`, from the states' indicators. The axes suit the products."""
    assert tiles.columns is not None
    sd, (count, rows, times, columns) = kernel.astype(held.dtype), held.shape

    def along(places: Array, sd: Array) -> Array:
        weights = jnp.exp(-0.5 * ((places[:, None] - places) / sd) ** 2)
        return weights / weights.sum(axis=1, keepdims=True)

    down = jnp.broadcast_to(along(tiles.xy[0, 1, ::columns], sd[1]), (count, rows, rows))
    partly = (down @ held.reshape(count, rows, -1)).reshape(-1, columns)
    return (along(tiles.columns, sd[0]) @ partly.T).reshape(columns, count, rows, times)


def at_states(
    values: Float[Array, "tile time state slot"], wanted: Int[Array, "tile time reading slot"]
) -> Float[Array, "tile time reading slot"]:
    """The values of the wanted states, and 0 where -1 is wanted."""
    chosen = jnp.zeros(wanted.shape, values.dtype)
    for state in range(values.shape[2]):
        chosen = jnp.where(wanted == state, values[:, :, state, None], chosen)
    return chosen


def draw_nearby(
    key: Array,
    tiles: Tiles,
    kernel: Kernel,
    states: Int[Array, "tile time slot"],
    wanted: Int[Array, "tile time reading slot"],
    count: int,
) -> Int[Array, "tile time reading slot"]:
    """For each entry, the flat slot of a point then in the wanted state, with chance proportional to the kernel.

    Where there is no such point, it is any slot in the entry's own tile.
    """
    tile_key, slot_key = jr.split(key)
    dtype, (number, times, size) = tiles.xy.dtype, states.shape
    indicators = _indicators(states, count, dtype)
    own = jnp.broadcast_to(jnp.arange(number, dtype=jnp.int32)[:, None, None, None], wanted.shape)
    time = jnp.arange(times, dtype=jnp.int32)[:, None, None]
    if tiles.grid is not None and kernel is not None and len(kernel) == 2:
        levels = uniforms(key, (2, *wanted.shape))
        found = draw_on_grid(levels, tiles.grid, kernel, indicators, time * count + jnp.maximum(wanted, 0))
        return jnp.where(found < 0, own * size + (levels[0] * size).astype(jnp.int32), found)
    level = 1 - jr.uniform(tile_key, wanted.shape, dtype)

    if kernel is None:
        running = (indicators * tiles.present[:, None]).sum(axis=2).cumsum(axis=0).T.reshape(times, count, number)
        running = running[time, jnp.maximum(wanted, 0)]
        tile = jnp.where(running[..., -1] > 0, (running < level[..., None] * running[..., -1:]).sum(axis=-1), own)
    else:

        def mass(other: Any) -> Array:
            sums = indicators[other] @ tile_weights(tiles, kernel, other)
            return at_states(sums.reshape(number, times, count, size), wanted)

        def visit(rank: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # A tile replaces the choice so far with its share of the mass so far.
            total, tile = carry
            here = mass(tiles.neighbours[rank])
            taken = jr.uniform(jr.fold_in(tile_key, rank), wanted.shape, dtype) * (total + here) < here
            return total + here, jnp.where(taken, tiles.neighbours[rank][:, None, None, None], tile)

        tile = _over_neighbours(tiles, kernel, visit, (mass(slice(None)), own))[1]

    def weight(slot: Array) -> Array:
        fits = jnp.where(tiles.present[:, None, slot], states[:, :, slot], -2)[tile, time] == wanted
        if kernel is None:
            return fits.astype(dtype)
        dx, dy = (tiles.xy[:, axis, slot][tile] - tiles.xy[:, None, None, axis] for axis in (0, 1))
        return jnp.where(fits, kernel_weight(kernel, dx, dy), 0)

    uniform = jr.uniform(slot_key, wanted.shape, dtype)
    slot = choose(weight, jnp.int32(0), jnp.int32(size), uniform, (uniform * size).astype(jnp.int32))
    return (tile * size + slot).astype(jnp.int32)
