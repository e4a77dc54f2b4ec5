"""Covariates that split the rows into near certainty either way, so that only the prior bounds their coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxocc.errors import listing
from jaxocc.formulas.formula import INTERCEPT
from jaxocc.formulas.scaling import Matrix, dense

_EXTREME, _LOOSE, _STEP = 3.0, 1.0, 6.0  # logits: a row's mean, its posterior sd, and the sd of a step over the rows
_MOST_CELLS = 10**6


class Regression(NamedTuple):
    """The plain part of one formula. `draws` is (draw, term), on the logit scale."""

    title: str
    terms: Sequence[str]
    columns: Matrix
    draws: np.ndarray


def _only_in(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The columns that take part in a combination which is 0 outside these rows, and not within them."""
    matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    free = linalg.null_space(matrix[~rows].T @ matrix[~rows], 1e-12)
    seen = (
        linalg.orth(free.T @ matrix[rows].T, 1e-6)
        if np.abs(matrix[rows] @ free).max(initial=0) > 1e-6
        else free.T[:, :0]
    )
    return np.abs(free @ seen).max(axis=1, initial=0) > 1e-3


def separation(regression: Regression) -> str | None:
    title, terms, columns, draws = regression
    matrix = dense(columns[:: 1 + np.prod(columns.shape) // _MOST_CELLS])
    mean = matrix @ draws.mean(axis=0)
    extreme = np.abs(mean) > _EXTREME
    if len(draws) < 2 or not extreme.any():
        return None
    if mean.std() > _STEP and min((mean > _EXTREME).mean(), (mean < -_EXTREME).mean()) > 0.05:
        shares = np.abs(matrix.std(axis=0) * draws.mean(axis=0))
        blamed, how = shares > shares.max() / 2, "goes from nearly 0 to nearly 1 as in a step"
    elif not extreme.all():
        # Against the other rows, since an intercept may be loose for other reasons
        loose = extreme & (
            ((matrix - matrix[~extreme].mean(axis=0)) @ draws[:: 1 + len(draws) // 200].T).std(axis=1) > _LOOSE
        )
        blamed, how = _only_in(loose, matrix), "is as near 0 or 1 as the data can tell for one group of rows"
    else:
        return None
    if not (names := [term for term, each in zip(terms, blamed, strict=True) if each and term != INTERCEPT]):
        return None
    return (
        f"Separation in {listing(names)}: {title} {how}. The direction of that effect is sound, but its size comes "
        "from the prior. Report probabilities rather than coefficients; or merge levels, or state a firmer prior."
    )
