"""A fit's draws at the fitted rows, at new ones, and with some left out."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from jaxocc.engine.variables import Variables
from jaxocc.formulas.formula import Design
from jaxocc.likelihoods.abundance import MOST_LOG_MEAN, Abundance
from jaxocc.likelihoods.dynamic import STEP_ROLES
from jaxocc.likelihoods.likelihood import VISIT_ROLES
from jaxocc.occupancy import cautions, linear, paths
from jaxocc.occupancy.advice import TermsAdvice
from jaxocc.occupancy.sampler import program
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.occupancy.structure import Structure
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.parts import Part
from jaxocc.occupancy.terms.rows import Effect, Rows
from jaxocc.occupancy.terms.temporal import time_codes
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.readers.results import read_counts
from jaxocc.readers.tables import Table
from jaxocc.results.assess.blocks import AbundanceBlock, Block, DynamicBlock, Layout, Link
from jaxocc.results.assess.occupancy import Advice, Grouping
from jaxocc.results.density import Density
from jaxocc.results.occupancy.advice import Covariate
from jaxocc.results.occupancy.analysis import Linear, OccupancyAnalysis
from jaxocc.results.occupancy.separation import Regression
from jaxocc.results.prediction import typical_draws
from jaxocc.results.sample import Sample
from jaxocc.storage.record import Record
from jaxocc.surveys import new_rows
from jaxocc.surveys.new_rows import Places
from jaxocc.surveys.raster_rows import Needs


def _mean(log_mean: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(log_mean, MOST_LOG_MEAN))


class TermsAnalysis(OccupancyAnalysis):
    link, by_species = Link(expit, log_expit), False
    advice_class: ClassVar[type[TermsAdvice]] = TermsAdvice

    joint = False  # whether a field's draws at new places depend on each other

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure.surveys, structure.chosen, structure.xy)
        self.structure, self.dynamic = structure, structure.sampled.dynamic
        self.roles, self.whole_sites = tuple(structure.by_role), self.dynamic
        self.quantities = tuple(dict.fromkeys(["occupancy", *self.roles, *["equilibrium"] * self.dynamic]))

    @property
    def species(self) -> list[str]:
        return [self.structure.species]

    @property
    def region_size(self) -> float | None:
        return next((field.space.step for field in self.structure.fields()), None)

    @property
    def sources(self) -> Grouping | None:
        if (column := self.structure.sampled.source) is None:
            return None
        parts = self.structure.parts_of("detection")
        return Grouping(column, [part.source for part in parts], self._part_codes(parts))

    def views(self, role: str) -> list[Self]:
        found = []
        for part in self._parts(role):
            found.append(view := copy(self))
            view.source = part.source
        return found

    def _parts(self, role: str) -> list[Part]:
        return [
            part for part in self.structure.parts_of(role) if self.source is None or part.source in (None, self.source)
        ]

    def terms(self, role: str) -> list[FormulaTerm]:
        return [term for part in self._parts(role) for term in self.structure.parts[part]]

    def title(self, role: str) -> str:
        names = {"false_positive": "false detection"}
        names |= {"occupancy": "occupancy in the first season"} if self.dynamic else {}
        names |= {"detection": "detection of one individual"} if "abundance" in self.roles else {}
        return names.get(role, role).capitalize() + (f" in {self.source}" if self.source else "")

    def reads(self, what: str) -> tuple[str, ...]:
        of_states = tuple(role for role in self.roles if role not in VISIT_ROLES)
        return {"occupancy": of_states, "equilibrium": STEP_ROLES}.get(what, (what,))

    def spatial(self, what: str) -> bool:
        return bool(self.structure.fields(*self.reads(what)))

    def designs(self, role: str) -> list[Design]:
        return [term.columns for term in self.terms(role) if isinstance(term, Fixed)]

    def inputs(self, role: str) -> dict[str, bool]:
        return {name: numeric for term in self.terms(role) for name, numeric in term.inputs.items()}

    def groups(self, role: str) -> list[str]:
        names = (name for term in self.terms(role) for name in term.groups)
        return [name for name in dict.fromkeys(names) if name != "season"]

    def rows(self, role: str) -> Table:
        first, *others = self._parts(role)
        return self.chosen.visits if others else self.structure.context.domain(first).table

    def needs(self, what: str, typical: bool) -> Needs:
        needs = super().needs(what, typical)
        if self.dynamic and what == "occupancy":  # a raster cannot give the earlier seasons' values
            changing = paths.changing(self.structure)
            steady = {name: numeric for name, numeric in needs.covariates.items() if name not in changing}
            return needs._replace(covariates=steady, groups=[name for name in needs.groups if name not in changing])
        return (
            needs._replace(groups=[*needs.groups, str(self.structure.sampled.source)])
            if self._asks_source(what)
            else needs
        )

    def _asks_source(self, what: str) -> bool:
        return what in VISIT_ROLES and len(self._parts("detection")) > 1

    def _part_codes(self, parts: list[Part]) -> np.ndarray:
        """Which of them covers each fitted visit, or -1."""
        codes = np.full(len(self.chosen.visit_unit), -1, np.int8)
        for code, part in enumerate(parts):
            codes[self.structure.sampled.covers.get(part, slice(None))] = code
        return codes

    def fitted(self, sample: Sample, role: str, fresh_sites: bool = False) -> Effect:
        """At the visits, or else at the rows of the role's domain."""
        parts, context = self.structure.parts_of(role), self.structure.context
        rows = context.domain(Part(role if role not in VISIT_ROLES else "detection")).rows
        assert rows.site is not None
        xy = self.xy[rows.site] if self.xy is not None and self.structure.fields(role) else None
        rows = replace(rows, site=np.full_like(rows.site, -1) if fresh_sites else rows.site, xy=xy, identity=rows.site)
        codes = self._part_codes(parts) if role in VISIT_ROLES else np.zeros(len(rows), np.int8)
        return linear.by_part(self.structure, sample, parts, codes, rows)

    def block_maker(self, sample: Sample, fresh_sites: bool) -> Callable[[Layout], Block]:
        effects = {role: self.fitted(sample, role, fresh_sites) for role in self.roles}
        likelihood, steps = self.structure.data.likelihood, len(self.chosen.seasons) - 1

        def make(layout: Layout) -> Block:
            visits = {role: effects[role](layout.visits)[:, None] for role in VISIT_ROLES if role in effects}
            if self.dynamic:
                sites, site = np.unique(layout.site, return_inverse=True)
                rows = (sites[:, None] * steps + np.arange(steps)).ravel()
                moves = {role: effects[role](rows).reshape(len(sites), steps, 1, -1) for role in STEP_ROLES}
                cells = site, self.chosen.unit_season[layout.units]
                return DynamicBlock(
                    layout, self.link, effects["occupancy"](sites)[:, None], **visits, **moves, cells=cells
                )
            states = effects[self.roles[0]](np.searchsorted(self.visited, layout.units))[:, None]
            if isinstance(likelihood, Abundance):
                return AbundanceBlock(layout, self.link, states, **visits, terms=likelihood.terms)
            return Block(layout, self.link, states, **visits)

        return make

    @property
    def rows_of_a_site(self) -> int:
        return 2 * len(self.chosen.seasons) * self.dynamic

    def _identities(self, table: Table, places: Places) -> np.ndarray:
        """What makes two rows one site: its name; or failing that its place; or failing that its covariates."""
        fixed, inputs = self.structure.fixed(self.roles[0]).columns, self.inputs(self.roles[0])
        numbers = [name for name, numeric in inputs.items() if numeric and name not in fixed.inputs]
        table = table.answering_to(numbers)
        table.require(*numbers)
        keys = new_rows.hashed(np.round(np.column_stack([fixed.apply(table), *map(table.numbers, numbers)]), 9))
        if self.joint:  # a total counts each row as a site, and needs no agreement with other tables
            keys = np.arange(len(keys), dtype=keys.dtype)
        if places.xy is not None:
            keys = np.where(np.isnan(places.xy).any(axis=1), keys, new_rows.hashed(places.xy))
        return (
            np.where(table.frame["site"].isna(), keys, new_rows.hashed(table.frame["site"]))
            if "site" in table
            else keys
        )

    def _of_states(self, sample: Sample, what: str, table: Table, places: Places | None) -> Effect:
        rows, typical = Rows(table), places is None
        if places is not None:
            identity = self._identities(table, places) if SITE in self.structure.data.terms else None
            rows = Rows(table, *places, identity, self.joint)
        if self.dynamic and what == "occupancy":
            return paths.Paths(self.structure, sample, rows, typical).occupancy()
        first, *others = (
            linear.summed(self.structure, sample, self.terms(role), rows, typical) for role in self.reads(what)
        )
        if not typical:
            time_codes(table, "season", self.chosen.seasons, needed=False)  # which refuses one that it cannot place
        if what == "equilibrium":
            return lambda some: expit(log_expit(first(some)) - log_expit(others[0](some)))
        if self.roles[0] == "abundance":
            return lambda some: _mean(first(some)) if what == "abundance" else -np.expm1(-_mean(first(some)))
        return lambda some: expit(first(some).astype(np.float32, copy=False))

    def _of_visits(self, sample: Sample, role: str, table: Table, typical: bool) -> Effect:
        xy = self.locate(table, needed=True).xy if self.structure.fields(role) and not typical else None
        parts, codes = self._parts(role), np.zeros(len(table.frame), int)
        if self._asks_source(role):
            key, every = str(self.structure.sampled.source), [part.source for part in self._parts("detection")]
            new_rows.require(table, key, f"which says whose {role} formula a row has")
            own = pd.Index([part.source for part in parts]).get_indexer(pd.Index(every))
            codes = own[new_rows.known_codes(table, key, pd.Index(every))]
        if role == "false_positive" and (certain := self.structure.sampled.certain) and (column := table.find(certain)):
            codes = np.where(read_counts(table, column) > 0, -1, codes)
        effect = linear.by_part(self.structure, sample, parts, codes, Rows(table, xy=xy), typical)
        return lambda some: expit(effect(some).astype(np.float32, copy=False))

    def predicted(self, sample: Sample, what: str, table: Table, places: Places | None, typical: bool) -> Linear:
        if what in VISIT_ROLES:
            values = self._of_visits(sample, what, table, typical)
        else:
            values = self._of_states(sample, what, table, None if typical else places)
        return lambda some: values(some)[:, None]

    def finding(self, sample: Sample, table: Any, p: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        one = super().finding(sample, table, p)
        if "abundance" not in self.roles:
            return one
        if table is None:
            table = new_rows.typical_row(self.inputs("abundance"), self.rows("abundance"))
        mean = np.maximum(typical_draws(self, sample, table, "abundance"), 1e-12)
        return lambda visits: np.expm1(-mean * one(visits)) / np.expm1(-mean)

    def without(self, held: np.ndarray) -> Data:
        site = self.chosen.unit_site[self.visited]
        if self.dynamic:
            return self.structure.data.at_clusters(~np.isin(np.arange(len(self.chosen.sites)), np.unique(site)[held]))
        return self.structure.data.at_clusters(~self.held_units(held))

    def density(self, variables: Variables) -> Density:
        return Density.of(variables, program.log_density, self.structure.data)

    def advice(self, covariates: Mapping[str, Covariate]) -> Advice:
        def labels(role: str, source: str | None) -> list[str]:
            fixed, *others = self.structure.parts[Part(role, source if role in VISIT_ROLES else None)]
            return [*(fixed.columns.terms if isinstance(fixed, Fixed) else ()), *(term.label for term in others)]

        keyword = next((field.space.options.keyword for field in self.structure.fields()), None)
        finer = f"let the spatial effect be finer, with a smaller grid_step or {keyword}='nngp'"
        return self.advice_class(covariates, labels, self.reads("occupancy"), finer, structure=self.structure)

    def regressions(self, record: Record) -> Iterator[Regression]:
        for role in (role for role in self.roles if role != "abundance"):
            for view in self.views(role):
                fixed = self.structure.fixed(role, view.source)
                draws = record.posterior[f"{role}_coef"].sel({f"{role}_term": fixed.labels}).to_numpy()
                title = view.title(role)
                yield Regression(
                    title[0].lower() + title[1:], fixed.columns.terms, fixed.columns.columns, np.vstack(draws)
                )

    def cautions(self, record: Record) -> list[str]:
        found = [each for term in self.structure.terms for each in term.cautions(record.posterior)]
        if (share := record.divergent_share) > 0.01:
            found.insert(
                0,
                f"{share:.0%} of the moves diverged, so the posterior's tails may be poorly explored. "
                "Try a longer `warmup`, firmer priors or fewer terms.",
            )
        if "false_positive" in self.roles:
            sample = Sample(record, cautions.DRAWS)
            true, false = (self.fitted(sample, role) for role in VISIT_ROLES)
            found += cautions.of_false_positives(self.structure, true, false, sample["occupancy_index"])
        return [*found, *cautions.of_abundance(record.posterior), *super().cautions(record)]
