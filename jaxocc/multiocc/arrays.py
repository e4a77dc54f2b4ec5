"""What the MultiOcc samplers read, and how the surveys are laid out for them.

Only surveyed site-seasons enter the likelihood. Each season's are padded to one width, so that a season's linear
predictor is one matrix product. The long axis comes last everywhere, which is what a CPU vectorises.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxocc.inference.priors import Prior


class Params(NamedTuple):
    """The coefficients are those of the centred and scaled columns."""

    occupancy: Float[Array, "species occupancy_term"]  # alpha
    detection: Float[Array, "species detection_term"]  # beta
    basis: Float[Array, "season species basis"]  # gamma
    cov: Float[Array, "species species"]  # Sigma
    corr: Float[Array, " species"]  # rho


class Visits(NamedTuple):
    """Visits in layers. Either column u of every layer belongs to unit u, or `unit` says whose each column is."""

    design: Float[Array, "detection_term layer column"]
    sign: Float[Array, "species layer column"]  # 1 detected, -1 not detected, 0 no result
    unit: Int[Array, " column"] | None


class Terms(NamedTuple):
    """One side's coefficients: which each species has, their prior, and the way back to the user's scale."""

    used: Bool[Array, "species term"]
    to_user: Float[Array, "term term"]
    to_prior: Float[Array, "term term"]  # to the scale that the prior is stated on
    prior: Prior


class Data(NamedTuple):
    columns: Float[Array, "season occupancy_term+basis site"]  # X and K; zero in the padding
    visits: tuple[Visits, ...]
    detected: Bool[Array, "species unit"]  # unit = season * width + site
    surveyed: Bool[Array, " unit"]
    precision: Float[Array, "season basis basis"]  # K'(D - A)K
    axes: Float[Array, "basis basis"]  # the eigenvectors of its mean over the seasons
    occupancy: Terms
    detection: Terms
    cov_prior: Prior
    corr_prior: Prior


def rank_within(group: np.ndarray) -> np.ndarray:
    """Each element's place among those of its group."""
    order = np.argsort(group, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def lay_out_visits(unit: np.ndarray, units: int, design: np.ndarray, results: np.ndarray) -> tuple[Visits, ...]:
    """Every unit's first visit makes one layer, its second the next, and so on while a layer is at least half full.

    Summing layers needs no scatter. The visits left over stay in long form, so memory follows the number of visits.
    """
    rank = rank_within(unit)
    layers = int((np.bincount(rank) * 2 >= units).sum())
    sign = np.where(results < 0, 0, 2 * results - 1)
    groups = []
    if (dense := rank < layers).any():
        both = np.zeros((design.shape[1] + sign.shape[1], layers, units), np.float32)
        both[:, rank[dense], unit[dense]] = np.hstack([design[dense], sign[dense]]).T
        groups.append(Visits(both[: design.shape[1]], both[design.shape[1] :], None))  # type: ignore[arg-type]
    if (rest := np.flatnonzero(~dense)).size:
        rest = rest[np.argsort(unit[rest], kind="stable")]
        long = [np.ascontiguousarray(each[rest].T[:, None], np.float32) for each in (design, sign)]
        groups.append(Visits(long[0], long[1], unit[rest].astype(np.int32)))  # type: ignore[arg-type]
    return tuple(groups)
