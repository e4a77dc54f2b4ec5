"""Surveys drawn from MultiOcc."""

import numpy as np

from jaxocc.errors import InputError
from jaxocc.multiocc.structure import Structure
from jaxocc.surveys.surveys import Surveys


def draw_basis(rng: np.random.Generator, cov: np.ndarray, corr: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """gamma from its prior, as (season, species, basis)."""
    basis = np.zeros((len(precision), len(cov), precision.shape[1]))
    for season, each in enumerate(precision):
        shock = np.linalg.cholesky(cov) @ rng.normal(size=basis.shape[1:]) @ np.linalg.inv(np.linalg.cholesky(each))
        basis[season] = shock + (corr[:, None] * basis[season - 1] if season else 0)
    return basis


def simulate(structure: Structure, params: dict[str, np.ndarray], seed: int | None) -> Surveys:
    field = ["basis_coef"] if "basis_coef" in params else ["species_cov", "season_corr"]
    if lacking := [name for name in ("occupancy_coef", "detection_coef", *field) if name not in params]:
        raise InputError(f"To simulate, `params` also needs {', '.join(lacking)}.")
    rng, chosen = np.random.default_rng(seed), structure.chosen
    basis = params.get("basis_coef")
    if basis is None:
        basis = draw_basis(rng, params["species_cov"], params["season_corr"], np.asarray(structure.data.precision))
    occupancy = structure.occupancy.matrix @ (params["occupancy_coef"] * structure.occupancy.used).T
    for season, coefficients in zip(structure.space.seasons, basis, strict=True):
        occupancy[season.units] += structure.space.basis[season.units] @ coefficients.T
    detection = structure.detection.matrix @ (params["detection_coef"] * structure.detection.used).T
    present, noticed = (rng.normal(probit) > 0 for probit in (occupancy, detection))
    drawn = np.where(chosen.results >= 0, present[chosen.visit_unit] & noticed, np.nan)
    return structure.surveys._with_results(chosen.visits.frame.index, structure.species, drawn)
