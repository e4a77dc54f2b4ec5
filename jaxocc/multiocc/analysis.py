"""MultiOcc's linear predictors from its draws: at the fitted rows, at new ones, and with some left out."""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce

import numpy as np
from scipy.special import log_ndtr, ndtr

from jaxocc.engine.variables import Variables
from jaxocc.formulas.formula import Design
from jaxocc.multiocc import prediction, program
from jaxocc.multiocc.arrays import Data
from jaxocc.multiocc.structure import Structure
from jaxocc.readers.tables import Table
from jaxocc.results.assess.blocks import Block, Layout, Link
from jaxocc.results.assess.occupancy import Advice
from jaxocc.results.density import Density
from jaxocc.results.occupancy.advice import Covariate, PlainAdvice
from jaxocc.results.occupancy.analysis import Linear, OccupancyAnalysis
from jaxocc.results.occupancy.separation import Regression
from jaxocc.results.sample import Sample
from jaxocc.storage.record import Record
from jaxocc.surveys import new_rows
from jaxocc.surveys.new_rows import Places

_LOGITS = 1.7  # in a probit, roughly


class MultiOccAnalysis(OccupancyAnalysis):
    quantities = ("occupancy", "detection", "richness")
    link, by_species = Link(ndtr, log_ndtr), True

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure.surveys, structure.chosen, structure.space.xy)
        self.structure = structure

    @property
    def species(self) -> list[str]:
        return self.structure.species

    def designs(self, role: str) -> list[Design]:
        return list(self.structure.formulas(role).designs.values())

    def _fixed(self, sample: Sample, what: str, table: Table | None = None) -> Linear:
        formulas = self.structure.formulas(what)
        matrix, coefficients = formulas.matrix, np.ascontiguousarray(sample[f"{what}_coef"].swapaxes(0, 1))
        if table is not None:
            columns: dict[str, np.ndarray] = {}
            for design in self.designs(what):
                columns |= zip(design.terms, new_rows.columns_for(design, table, self.rows(what)).T, strict=True)
            matrix = np.column_stack([columns[term] for term in formulas.terms])
        return lambda rows: np.tensordot(matrix[rows], coefficients, 1)

    def block_maker(self, sample: Sample, fresh_sites: bool) -> Callable[[Layout], Block]:
        chosen, (fixed, detection) = self.chosen, (self._fixed(sample, role) for role in self.roles)
        field = prediction.field(
            self.structure, sample, chosen.units, Places(chosen.unit_site, None), chosen.unit_season
        )
        return lambda at: Block(at, self.link, fixed(at.units) + field(at.units), detection(at.visits))

    def predicted(self, sample: Sample, what: str, table: Table, places: Places | None, typical: bool) -> Linear:
        terms = [self._fixed(sample, self.reads(what)[0], table)]
        # The basis is orthogonal to the intercept, so a typical site's field is 0
        if places is not None and not typical and what != "detection":
            seasons = prediction.season_numbers(table, self.chosen.seasons)
            terms.append(prediction.field(self.structure, sample, table, places, seasons))

        def chances(rows: np.ndarray | slice) -> np.ndarray:
            each = ndtr(reduce(np.add, (term(rows) for term in terms)).astype(np.float32, copy=False))
            return each.sum(axis=1, keepdims=True) if what == "richness" else each

        return chances

    def advice(self, covariates: Mapping[str, Covariate]) -> Advice:
        return PlainAdvice(covariates, lambda role, source: self.structure.formulas(role).terms)

    def regressions(self, record: Record) -> Iterator[Regression]:
        for role in self.roles:
            formulas, draws = self.structure.formulas(role), np.vstack(record.posterior[f"{role}_coef"].to_numpy())
            for place, (name, text) in enumerate(zip(self.species, formulas.texts, strict=True)):
                design = formulas.designs[text]
                own = draws[:, place, [formulas.terms.index(term) for term in design.terms]]
                yield Regression(f"the {role} of {name}", design.terms, design.columns, _LOGITS * own)

    def without(self, held: np.ndarray) -> Data:
        hidden = np.isin(self.chosen.visit_unit, self.visited[self.held_units(held)])
        return self.structure.data_with(np.where(hidden[:, None], -1, self.chosen.results))

    def density(self, variables: Variables) -> Density:
        return Density.of(variables, program.log_density, self.structure.data)

    def cautions(self, record: Record) -> list[str]:
        if (share := record.divergent_share) <= 0.01:
            return super().cautions(record)
        return [
            f"{share:.0%} of the moves diverged, so the tails of the posterior may be poorly explored. "
            "A scarce species or a covariate that separates presence from absence is the usual cause. Try firmer "
            "priors or a longer `warmup`, and compare with `accelerate=False`.",
            *super().cautions(record),
        ]
