"""The nearest-neighbour Gaussian process of Datta et al. (2016): each location given its nearest predecessors.

Locations run from coarse to fine. The first few, the anchors, are held as values, with a dense precision matrix. Each
later one is held as an innovation: what it adds to the kriging mean of its neighbours. Locations whose neighbours are
all known are filled in together, so the later ones are laid out as nodes in batches, padded with nodes that no site
reads.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxocc.sampling.backend import for_gpu, unrolled
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import add_at, take
from jaxocc.spatial.kernels import JITTER, Basis, Kernel, Layout, coarse_to_fine, correlation

_CACHED_NODES = 192  # the most that are conditioned at a time, so that their matrices stay in the processor's cache
_GPU_GROUPS = 256  # of those at a time, which fill a GPU and take about 100 MB a chain
_COLUMNS, _GPU_COLUMNS = 16, 128  # taken through the batches at a time
_LAYOUT = ("anchors", "batch_width", "nodes", "neighbours", "point_node", "site_node")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NeighbourField:
    kernel: Kernel = field(metadata={"static": True})
    anchors: int = field(metadata={"static": True})
    width: int = field(metadata={"static": True})  # of a batch
    nodes: Any  # (node, axis)
    neighbours: Any  # (node, neighbour); -1 where there are too few
    apart: Any  # (group, pair, node) distances among each node and its neighbours; -1 where there are too few
    point_node: Any  # each distinct location's node, coarse to fine
    site_node: Any

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of anchor values and of fine-scale innovations."""
        return self.anchors, len(self.nodes) - self.anchors

    @property
    def layout(self) -> Layout:
        arrays = self.anchors, self.width, self.nodes, self.neighbours, self.point_node, self.site_node
        return dict(zip(_LAYOUT, map(np.asarray, arrays), strict=True))

    def basis(self, length: Array) -> Basis:
        weights, variance = self._conditionals(length)
        first, rows = self.anchors, jnp.arange(self.anchors)[:, None]
        root = jnp.eye(first).at[rows, jnp.maximum(self.neighbours[:first], 0)].add(-weights[:first])
        root = root / jnp.sqrt(variance[:first, None])
        later, fine_sd = weights[first:].astype(jnp.float32), jnp.sqrt(variance[first:]).astype(jnp.float32)
        return Basis(root.T @ root, jnp.log(variance[:first]).sum() / 2, later, None, fine_sd)

    def _conditionals(self, length: Array) -> tuple[Float[Array, "node neighbour"], Float[Array, " node"]]:
        """Each node's kriging weights and variance, by Gaussian elimination with the nodes on the last axis."""
        size, count = self.neighbours.shape
        pair = np.zeros((count + 1, count + 1), np.int32)  # where each entry is among the pairs; the diagonal is last
        pair[np.triu_indices(count + 1, 1)] = np.arange(self.apart.shape[1])
        pair = pair + pair.T + self.apart.shape[1] * np.eye(count + 1, dtype=np.int32)

        def condition(apart: Float[Array, "pair node"]) -> Array:
            linked = jnp.where(apart < 0, 0, correlation(self.kernel, jnp.abs(apart), length))
            matrix, rows = take(stored(jnp.pad(linked, ((0, 1), (0, 0)), constant_values=1 + JITTER)), pair), []
            for _ in range(count):
                rows.append(matrix[0, 1:] / matrix[0, 0])
                matrix = matrix[1:, 1:] - matrix[1:, :1] * rows[-1]
            upper = jnp.stack([jnp.pad(row, ((first + 1, 0), (0, 0))) for first, row in enumerate(rows)], axis=1)

            def substitute(known: Array, weights: Array) -> Array:
                return weights - upper[count - 1 - known] * weights[count - 1 - known]

            weights = lax.fori_loop(0, count - 1, substitute, upper[count], unroll=unrolled())
            return jnp.concatenate([weights, matrix[0]]).T

        solved = lax.map(condition, self.apart, batch_size=_GPU_GROUPS if for_gpu() else None)
        solved = solved.reshape(-1, count + 1)[:size]
        return solved[:, :count], solved[:, count]

    def _fill(self, basis: Basis, anchors: Array, fine: Array | None) -> Float[Array, " node"]:
        """Without innovations, the later nodes are at their kriging means."""
        if basis.weights is None or not self.sizes[1]:
            return anchors
        fine = jnp.zeros(self.sizes[1]) if fine is None else fine
        shape = (-1, self.width, self.neighbours.shape[1])
        index = jnp.maximum(self.neighbours[self.anchors :], 0).reshape(shape)
        start = jnp.concatenate([anchors, fine.astype(anchors.dtype)])
        return _propagate(start, basis.weights.reshape(shape), index)

    def at_sites(self, basis: Basis, anchors: Float[Array, " anchor"], fine: Array | None) -> Float[Array, " site"]:
        return take(self._fill(basis, anchors, fine), self.site_node)

    def project(
        self, basis: Basis, diagonal: Float[Array, " site"], columns: Float[Array, "site column"]
    ) -> tuple[Float[Array, "anchor anchor"], Float[Array, "anchor column"]]:
        """B' diag(diagonal) B and B' columns, where B takes the anchors' values to the sites."""

        def forward(anchors: Array) -> Array:
            return self.at_sites(basis, anchors, None)

        back = jax.vjp(forward, jnp.zeros(self.anchors))[1]
        gram = _by_rows(lambda unit: back(diagonal * forward(unit))[0], jnp.eye(self.anchors))
        return gram, _by_rows(lambda column: back(column)[0], columns.T).T

    @property
    def points(self) -> Any:
        """Where the process is defined: `values` gives it there, and `split` takes it from there."""
        return self.nodes[self.point_node]

    def values(self, basis: Basis, anchors: Array, fine: Array | None) -> Array:
        return take(self._fill(basis, anchors, fine), self.point_node)

    def split(self, basis: Basis, values: Array) -> tuple[Array, Array | None]:
        """Anchor values and innovations; those of the padding are zero."""
        nodes = jnp.zeros(len(self.nodes), values.dtype).at[self.point_node].set(values)
        means = (basis.weights * take(nodes, jnp.maximum(self.neighbours[self.anchors :], 0))).sum(axis=1)  # type: ignore[operator]
        return nodes[: self.anchors], nodes[self.anchors :] - means if self.sizes[1] else None

    @property
    def real(self) -> Array:
        """Which innovations belong to a location, rather than to the padding."""
        return self.neighbours[self.anchors :, 0] >= 0


def _by_rows(function: Any, rows: Array) -> Array:
    width = _GPU_COLUMNS if for_gpu() else _COLUMNS
    padded = jnp.pad(rows, ((0, -len(rows) % width), (0, 0))).reshape(-1, width, rows.shape[1])
    result = lax.map(lambda some: jax.vmap(function, in_axes=1, out_axes=1)(some.T).T, padded)
    return result.reshape(-1, result.shape[-1])[: len(rows)]


@jax.custom_vjp
def _propagate(nodes: Array, weights: Float[Array, "batch width neighbour"], index: Array) -> Array:
    """Add to each batch, in turn, the weighted sum of its neighbours.

    The derivative is written out, since JAX's own would copy every node at every batch.
    """
    batches, width, _ = weights.shape

    def fill(batch: Array, nodes: Array) -> Array:
        start = len(nodes) - (batches - batch) * width
        mean = (weights[batch] * take(nodes, index[batch])).sum(axis=1)
        return lax.dynamic_update_slice(nodes, lax.dynamic_slice(nodes, (start,), (width,)) + mean, (start,))

    return lax.fori_loop(0, batches, fill, nodes, unroll=unrolled(4))


def _propagate_forward(nodes: Array, weights: Array, index: Array) -> tuple[Array, tuple[Array, Array, Array]]:
    filled = _propagate(nodes, weights, index)
    return filled, (filled, weights, index)


def _propagate_back(saved: tuple[Array, Array, Array], cotangent: Array) -> tuple[Array, Array, None]:
    filled, weights, index = saved
    batches, width, _ = weights.shape

    def hand_back(done: Array, cotangent: Array) -> Array:
        batch = batches - 1 - done
        own = lax.dynamic_slice(cotangent, (len(cotangent) - (done + 1) * width,), (width,))
        return add_at(cotangent, index[batch], weights[batch] * own[:, None])

    cotangent = lax.fori_loop(0, batches, hand_back, cotangent, unroll=unrolled(4))
    by_weight = cotangent[-batches * width :].reshape(batches, width, 1) * take(filled, index)
    return cotangent, by_weight.astype(weights.dtype), None


_propagate.defvjp(_propagate_forward, _propagate_back)


def nearest_predecessors(points: np.ndarray, count: int) -> np.ndarray:
    """For each point, the `count` nearest of those before it, nearest first, padded with -1."""
    found = np.full((len(points), count), -1)
    # The slight shear settles ties between equally near points in the same way whatever the unit
    points = points @ np.array([[1 + 3e-6, 1.1e-6], [0, 1]]) + 1e-7 * np.sin(np.arange(len(points)))[:, None] ** 2 * (
        np.ptp(points, axis=0).max() / math.sqrt(len(points))
    )
    start = 1
    while start < len(points):
        stop = min(len(points), 2 * start)
        tree, rows, asked = KDTree(points[:stop]), np.arange(start, stop), 3 * count
        while len(rows):
            near = tree.query(points[rows], k=np.arange(1, min(asked, stop) + 1))[1]
            earlier = near < rows[:, None]
            first = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
            found[rows, : first.shape[1]] = np.take_along_axis(np.where(earlier, near, -1), first, axis=1)
            rows, asked = rows[earlier.sum(axis=1) < np.minimum(count, rows)], 2 * asked
        start = stop
    return found


def neighbour_field(
    kernel: Kernel, sites: np.ndarray, neighbors: int, anchors: int, layout: Layout | None = None
) -> NeighbourField:
    """The NNGP on the sites' distinct locations. `anchors` changes how it is computed, and not the process."""
    chosen: Any = [layout[name] for name in _LAYOUT] if layout else _lay_nodes(sites, neighbors, anchors)
    anchors, width, nodes, neighbours, *places = chosen
    apart = _pair_distances(nodes, neighbours)
    return NeighbourField(kernel, int(anchors), int(width), nodes, neighbours, apart, *places)


def _lay_nodes(sites: np.ndarray, neighbors: int, anchors: int) -> tuple[Any, ...]:
    """The arrays of `_LAYOUT`."""
    locations, location = np.unique(sites, axis=0, return_inverse=True)
    order = coarse_to_fine(locations)
    points, anchors = locations[order], min(anchors, len(order))
    before = nearest_predecessors(points, min(neighbors, len(points) - 1))

    depth = np.zeros(len(points) + 1, int)  # the last entry answers for -1
    for point in range(anchors, len(points)):
        depth[point] = depth[before[point]].max() + 1
    counts = np.bincount(depth[anchors:-1], minlength=1)
    width = max(4, int(counts.sum() / len(counts) / 4))
    padded = -(-counts // width) * width
    later = anchors + np.argsort(depth[anchors:-1], kind="stable")
    node = np.arange(len(points))
    node[later] = np.arange(anchors, len(points)) + np.repeat(np.cumsum(padded - counts) - (padded - counts), counts)

    nodes = np.zeros((anchors + padded.sum(), 2))
    neighbours = np.full((len(nodes), before.shape[1]), -1, np.int32)
    nodes[node], neighbours[node] = points, np.where(before < 0, -1, node[before])
    site_node = node[np.argsort(order)[location]]
    return anchors, width, nodes, neighbours, node.astype(np.int32), site_node.astype(np.int32)


def _pair_distances(nodes: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    members = np.column_stack([neighbours, np.arange(len(nodes))])
    width = 8 * math.ceil(len(nodes) / math.ceil(len(nodes) / _CACHED_NODES) / 8)  # so that few are padding
    members = np.pad(members, ((0, -len(nodes) % width), (0, 0)), constant_values=-1).T
    distances = [
        np.where((one < 0) | (other < 0), -1, np.hypot(*(nodes[one] - nodes[other]).T)).reshape(-1, width)
        for one, other in itertools.combinations(members, 2)
    ]
    return np.stack(distances, axis=1)
