import tracemalloc

import numpy as np
import pytest

from jaxocc.spatial import moran, neighbors


def grid(side):
    return np.stack(np.meshgrid(np.arange(side), np.arange(side)), axis=-1).reshape(-1, 2) * 0.1 + 1e5


def test_a_grids_spacing_gives_rook_neighbours_despite_rounding():
    assert np.bincount(neighbors.within(grid(6), 0.1).sum(axis=1).astype(int)).tolist() == [0, 0, 4, 16, 16]


def test_nearest_neighbours_are_mutual_and_keep_ties():
    xy = np.array([[0, 0], [1, 0], [-1, 0], [5, 0], [1.5, 0], [-1.5, 0]])
    pairs = np.argwhere(np.triu(neighbors.nearest(xy, 1).toarray()))
    assert pairs.tolist() == [[0, 1], [0, 2], [1, 4], [2, 5], [3, 4]]


@pytest.mark.parametrize("layout", ["scattered", "grid", "twin islands", "transects"])
@pytest.mark.parametrize("q", [1, 4, 9])
def test_the_sparse_spectrum_is_the_dense_one(layout, q):
    xy = {
        "scattered": np.random.default_rng(0).uniform(0, 0.7, (90, 2)),
        "grid": grid(10),
        "transects": np.array([(0.1 * step, line) for line in range(40) for step in range(3)]),
        "twin islands": np.concatenate([grid(3) + island for island in range(12)]),
    }[layout]
    adjacency = neighbors.within(xy, 0.1)
    covariates = moran.span(np.column_stack([np.ones(len(xy))] * 2 + [xy[:, 0]] * (layout == "scattered")))
    residual = np.eye(len(xy)) - covariates @ covariates.T
    operator = residual @ adjacency.toarray() @ residual
    exact, found = np.linalg.eigvalsh(operator)[::-1], moran.moran_spectrum(adjacency, covariates, q)
    np.testing.assert_allclose(found.values, exact[:q], atol=1e-9)
    np.testing.assert_allclose(operator @ found.vectors, found.vectors * found.values, atol=1e-8)
    np.testing.assert_allclose(found.vectors.T @ found.vectors, np.eye(q), atol=1e-9)
    assert found.tied == (exact[q - 1] - exact[q] < 1e-8)


def test_no_dense_matrix_is_formed():
    xy = np.random.default_rng(0).uniform(size=(8000, 2))
    tracemalloc.start()
    moran.moran_spectrum(neighbors.within(xy, 0.02), moran.span(np.ones((len(xy), 1))), 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(xy) ** 2  # less than a byte an entry
