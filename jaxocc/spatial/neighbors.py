"""Sparse, symmetric 0/1 adjacency matrices."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from jaxocc.errors import InputError

MOST_PAIRS = 50_000_000
_SLACK = 1 + 1e-9  # so that rounding, as from a change of units, cannot part sites that are exactly far enough


def from_pairs(pairs: np.ndarray, size: int) -> sparse.csr_array:
    """`pairs` is (edges, 2), in either direction. Repeats and loops are ignored."""
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    one_way = sparse.coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(size, size))
    return ((one_way + one_way.T) > 0).astype(float).tocsr()


def within(xy: np.ndarray, threshold: float) -> sparse.csr_array:
    """Sites at most `threshold` apart."""
    tree = KDTree(xy)
    if (count := tree.count_neighbors(tree, threshold)) > MOST_PAIRS:
        raise InputError(
            f"threshold={threshold:g} gives each site about {count // len(xy):,} neighbours, which is too many. "
            "Lower it, and check that it is in the units of x and y."
        )
    return from_pairs(tree.query_pairs(threshold * _SLACK, output_type="ndarray"), len(xy))


def nearest(xy: np.ndarray, count: int) -> sparse.csr_array:
    """Sites of which either is among the other's `count` nearest. Ties are all kept, so order does not matter."""
    tree = KDTree(xy)
    reach = tree.query(xy, [min(count + 1, len(xy))])[0][:, 0]
    found = tree.query_ball_point(xy, reach * _SLACK)
    owners = np.repeat(np.arange(len(xy)), [len(each) for each in found])
    return from_pairs(np.column_stack([owners, np.concatenate(found)]), len(xy))
