"""The Moran basis: the smoothest patterns over a graph that the covariates cannot explain."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

TIE = 1e-8  # eigenvalues this close are equal


class Spectrum(NamedTuple):
    values: np.ndarray  # (q,), largest first
    vectors: np.ndarray  # (sites, q), orthonormal
    tied: bool  # the next eigenvalue equals the last, so another basis would do as well


def span(design: np.ndarray) -> np.ndarray:
    """An orthonormal basis for the columns, which within one season may well be dependent."""
    return linalg.orth(design, rcond=1e-9)


def _top(adjacency: sparse.csr_array, excluded: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The top eigenpairs of the adjacency among vectors orthogonal to `excluded`."""
    size, lift = adjacency.shape[0], adjacency.sum(axis=1).max() + 1

    def apply(vector: np.ndarray) -> np.ndarray:
        # Lifted, every wanted eigenvalue is at least 1, and the excluded directions stay at 0.
        vector = vector - excluded @ (excluded.T @ vector)
        vector = adjacency @ vector + lift * vector
        return vector - excluded @ (excluded.T @ vector)

    operator = LinearOperator((size, size), matvec=apply, dtype=float)
    start = np.random.default_rng(seed).normal(size=size)
    values, vectors = eigsh(operator, count, which="LA", v0=start, ncv=min(size, max(2 * count + 1, 40)), tol=1e-12)
    return values - lift, vectors


def moran_spectrum(adjacency: sparse.csr_array, covariates: np.ndarray, q: int) -> Spectrum:
    """The top `q` eigenpairs of (I - P) A (I - P), where P projects onto the orthonormal `covariates`."""
    values, vectors = _top(adjacency, covariates, q, seed=0)
    tied = False
    # Lanczos can miss copies of a repeated eigenvalue, as grids and islands have. Look until none is left.
    for seed in range(1, q + 2 if q + covariates.shape[1] < len(covariates) else 0):
        (value,), vector = _top(adjacency, np.hstack([covariates, vectors]), 1, seed)
        last = values.argmin()
        if value <= values[last] + TIE:
            tied = value >= values[last] - TIE
            break
        values[last], vectors[:, last] = value, vector[:, 0]
    order = np.argsort(-values)
    vectors = vectors[:, order]
    probe = np.random.default_rng([1, 1]).normal(size=len(vectors))  # fixes the signs; it must not be a start vector
    return Spectrum(values[order], np.where(probe @ vectors < 0, -vectors, vectors), tied)


def car_precision(adjacency: sparse.csr_array, basis: np.ndarray) -> np.ndarray:
    """K'(D - A)K: the intrinsic autoregression's precision, on the basis."""
    precision = basis.T @ (adjacency.sum(axis=1)[:, None] * basis - adjacency @ basis)
    return (precision + precision.T) / 2


def proper_size(precision: np.ndarray) -> int:
    """How many leading basis functions have a positive definite precision."""
    size = len(precision)
    while size and np.linalg.eigvalsh(precision[:size, :size])[0] < TIE:
        size -= 1
    return size
