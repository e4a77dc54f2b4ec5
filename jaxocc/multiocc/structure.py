"""MultiOcc's fixed structure: the rows used, their design matrices and the Moran basis, and the arrays made of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxocc.multiocc.arrays import Data, by_season, lay_out_visits, rank_within
from jaxocc.multiocc.basis import Season
from jaxocc.multiocc.formulas import Formulas
from jaxocc.sampling.priors import Prior
from jaxocc.spatial import moran
from jaxocc.surveys.selection import Selection, any_visit
from jaxocc.surveys.surveys import Surveys


class Space(NamedTuple):
    xy: np.ndarray | None  # of the selection's sites
    seasons: list[Season]
    basis: np.ndarray  # K, as (unit, basis)
    rule: str  # which sites are neighbours, in words


@dataclass(frozen=True, eq=False)
class Structure:
    surveys: Surveys
    species: list[str]
    chosen: Selection
    occupancy: Formulas
    detection: Formulas
    space: Space
    priors: Mapping[str, Prior]  # a coefficient vector's is missing if it is the default
    tried: np.ndarray  # (unit, species): whether any visit has a result
    detected: np.ndarray  # and whether any found the species

    def formulas(self, role: str) -> Formulas:
        return self.detection if role == "detection" else self.occupancy

    @cached_property
    def layout(self) -> tuple[np.ndarray, tuple[int, int]]:
        """Each unit's slot in a padded (season, site) array, or -1 if it was not surveyed; and that array's shape."""
        chosen, surveyed = self.chosen, np.flatnonzero(self.tried.any(axis=1))
        place = rank_within(chosen.unit_season[surveyed])
        shape = len(chosen.seasons), 8 * (place.max() // 8 + 1)  # a whole number of vector registers wide
        slot = np.full(len(chosen.unit_site), -1)
        slot[surveyed] = chosen.unit_season[surveyed] * shape[1] + place
        return slot, shape

    @cached_property
    def data(self) -> Data:
        return self.data_with(self.chosen.results)

    def data_with(self, results: np.ndarray) -> Data:
        """The sampler's arrays, with these (visit, species) results."""
        (slot, shape), basis = self.layout, self.space.basis
        surveyed = slot >= 0

        def padded(values: np.ndarray, dtype: type) -> np.ndarray:
            return by_season(values[surveyed], slot[surveyed], shape, dtype)

        precision = np.stack([moran.car_precision(each.adjacency, basis[each.units]) for each in self.space.seasons])
        arrays: tuple[Any, ...] = (
            padded(np.hstack([self.occupancy.scaled(), basis]), np.float32),
            lay_out_visits(slot[self.chosen.visit_unit], shape, self.detection.scaled(np.float32), results),
            padded(any_visit(self.chosen, results > 0), bool),
            padded(surveyed[:, None], bool),
            precision,
            np.linalg.eigh(precision.mean(axis=0))[1],
            self.occupancy.arrays(self.priors.get("occupancy_coef")),
            self.detection.arrays(self.priors.get("detection_coef")),
            self.priors["species_cov"],
            self.priors["season_corr"],
        )
        return Data(*arrays)
