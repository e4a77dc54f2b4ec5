"""A community's draws at the fitted rows, at new ones, and with some left out."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxocc.community.arrays import counted
from jaxocc.community.sampler import program
from jaxocc.community.sampler.data import LOADING, Data
from jaxocc.community.structure import CommunityStructure
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError
from jaxocc.occupancy import linear
from jaxocc.occupancy.advice import TermsAdvice
from jaxocc.occupancy.analysis import TermsAnalysis
from jaxocc.occupancy.terms.fields import Field
from jaxocc.occupancy.terms.rows import Effect, Rows
from jaxocc.occupancy.terms.temporal import time_codes
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.readers.tables import Table
from jaxocc.results.assess.blocks import Block, Layout, Link
from jaxocc.results.assess.scores import Blocks, Units
from jaxocc.results.density import Density
from jaxocc.results.occupancy.analysis import Linear
from jaxocc.results.occupancy.separation import Regression
from jaxocc.results.sample import Sample
from jaxocc.storage.record import Record
from jaxocc.surveys.new_rows import Places

Species = str | list[str] | None  # a group of them, or all
_FOLLOWED = 24  # species whose checks need an array over the sites and draws


def expit(logit: np.ndarray) -> np.ndarray:
    """Several times as quick as SciPy's."""
    return 1 / (1 + np.exp(np.minimum(-logit, 80)))


def log_expit(logit: np.ndarray) -> np.ndarray:
    return np.minimum(logit, 0) - np.log1p(np.exp(-np.abs(logit)))


class Widened(Sample):
    """A sample in which each of some species, or factors, counts as further draws. One species' terms can read it."""

    def __init__(self, sample: Sample, dim: str, members: np.ndarray, dims: Mapping[str, tuple[str, ...]]) -> None:
        vars(self).update(vars(sample))
        self._narrow, self._dim, self._members, self._dims = sample, dim, members, dims
        self._values, self.size = {}, len(members) * sample.size

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._values:
            values = self._narrow[name]
            if self._dims[name][:1] == (self._dim,):
                each = [values[member] for member in self._members]
            else:
                each = [values] * len(self._members)
            self._values[name] = np.concatenate(each, axis=-1)
        return self._values[name]


def _split(effect: Effect, count: int) -> Linear:
    """From the draws of a `Widened` sample to (row, member, draw)."""

    def at(some: np.ndarray | slice) -> np.ndarray:
        values = effect(some).astype(np.float32, copy=False)
        return values.reshape(len(values), count, values.shape[1] // count)

    return at


@dataclass(frozen=True, kw_only=True)
class CommunityAdvice(TermsAdvice):
    structure: CommunityStructure

    def spatial(self) -> str:
        if not isinstance(self.structure.factor, Field):
            return 'Give the community spatial factors, with factors=3, spatial="nngp".'
        return "Add a factor, or a covariate that varies over space."

    def region(self, source: str | None) -> str:
        return f"{self.spatial()} Or detection may vary by region."

    def where_visited(self) -> str:
        return "Add a covariate that describes them."

    def allow_for_them(self) -> str:
        return "Try `Occupancy` on this species, which can allow for them."

    def with_dynamics(self) -> str:
        return ""


class CommunityAnalysis(TermsAnalysis):
    """`members` are the places of the species that it covers."""

    link, by_species, advice_class = Link(expit, log_expit), True, CommunityAdvice
    structure: CommunityStructure

    def __init__(self, structure: CommunityStructure) -> None:
        super().__init__(structure)
        self.quantities, self.members = ("occupancy", "detection", "richness"), np.arange(len(structure.names))

    @property
    def species(self) -> list[str]:
        return [self.structure.names[place] for place in self.members]

    @property
    def followed(self) -> np.ndarray:
        """The most widely found."""
        return np.sort(np.argsort(-self.detected.sum(axis=0), kind="stable")[:_FOLLOWED])

    def of_species(self, species: Species) -> Self:
        """The same, for a group of them."""
        if species is None:
            return self
        other, places = copy(self), self.species_places(species)
        other.members, other.chosen = self.members[places], replace(self.chosen, results=self.chosen.results[:, places])
        return other

    def reads(self, what: str) -> tuple[str, ...]:
        return ("detection",) if what == "detection" else ("occupancy",)

    def spatial(self, what: str) -> bool:
        return what != "detection" and isinstance(self.structure.factor, Field)

    def wide(self, sample: Sample) -> Widened:
        return Widened(sample, "species", self.members, self.structure.variables.dims)

    def by_member(self, effect: Effect) -> Linear:
        return _split(effect, len(self.members))

    def summed(self, sample: Sample, terms: list[FormulaTerm], rows: Rows, typical: bool = False) -> Linear:
        return self.by_member(linear.summed(self.structure, self.wide(sample), terms, rows, typical))

    def by_factor(self, sample: Sample) -> Widened:
        return Widened(sample, "factor", np.arange(self.structure.factors), self.structure.variables.dims)

    def factors(self, by_factor: Sample, rows: Rows) -> Linear:
        """Their (row, factor, draw) values."""
        term = self.structure.factor
        assert term is not None
        return _split(term.at(self.structure.draws(term, by_factor), rows), self.structure.factors)

    def loaded(self, sample: Sample) -> Callable[[np.ndarray], np.ndarray]:
        """From the factors' values to what they add to each species' predictor."""
        loadings = np.ascontiguousarray(sample[LOADING][self.members].swapaxes(0, 1))
        return lambda factors: np.einsum("rkd,ksd->rsd", factors, loadings)

    def residuals(self, sample: Sample, rows: Rows) -> Linear:
        if self.structure.factor is None:
            return lambda some: np.zeros((1, 1, 1), np.float32)
        factors, loaded = self.factors(self.by_factor(sample), rows), self.loaded(sample)
        return lambda some: loaded(factors(some))

    def at_units(self, fresh_sites: bool = False) -> Rows:
        """Every site-season, visited or not."""
        site, table = self.chosen.unit_site, self.rows("occupancy")
        return Rows(
            table, np.full_like(site, -1) if fresh_sites else site, None if self.xy is None else self.xy[site], site
        )

    def block_maker(self, sample: Sample, fresh_sites: bool) -> Callable[[Layout], Block]:
        rows, detection = self.at_units(fresh_sites), self.by_member(self.fitted(self.wide(sample), "detection"))
        own, shared = self.summed(sample, self.terms("occupancy"), rows), self.residuals(sample, rows)
        return lambda at: Block(at, self.link, own(at.units) + shared(at.units), detection(at.visits))

    def new_rows(self, table: Table, places: Places) -> Rows:
        time_codes(table, "season", self.chosen.seasons, needed=False)  # which refuses one that it cannot place
        return Rows(table, *places, self._identities(table, places))

    def detection_logit(self, sample: Sample, table: Table, typical: bool = False) -> Linear:
        return self.summed(sample, self.terms("detection"), Rows(table), typical)

    def predicted(self, sample: Sample, what: str, table: Table, places: Places | None, typical: bool) -> Linear:
        if what == "detection":
            logit = self.detection_logit(sample, table, typical)
            return lambda some: expit(logit(some))
        rows = Rows(table) if typical or places is None else self.new_rows(table, places)
        own = self.summed(sample, self.terms("occupancy"), rows, typical)
        shared = None if typical else self.residuals(sample, rows)

        def chances(some: np.ndarray | slice) -> np.ndarray:
            each = expit(own(some) if shared is None else own(some) + shared(some))
            return each.sum(axis=1, keepdims=True) if what == "richness" else each

        return chances

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The visited site-seasons and the species that were looked for there, in the order of their names."""
        return np.nonzero(self.tried[self.visited][:, np.argsort(self.species)])  # type: ignore[return-value]

    def units(self) -> Units:
        """One species at one site-season, unless whole sites are asked for."""
        whole = super().units()
        if self.whole_sites:
            return whole
        unit, species = self._pairs()
        names = np.sort(self.species).astype(object)
        labels = whole.labels.iloc[unit].assign(species=names[species]).reset_index(drop=True)
        return whole._replace(noun="site-season-species result", labels=labels, place=whole.place[unit])

    def held_units(self, held: np.ndarray) -> np.ndarray:
        return super().held_units(held) if self.whole_sites else np.bincount(self._pairs()[0], held) > 0

    def log_likelihood(self, sample: Sample, held: np.ndarray | None = None) -> Blocks:
        if self.whole_sites:
            yield from super().log_likelihood(sample, held)
            return
        tried = self.tried[:, order := np.argsort(self.species)]
        number = np.cumsum(tried).reshape(tried.shape) - 1
        for block in self.blocks(sample, self.visited if held is None else self.visited[self.held_units(held)]):
            scored = tried[block.layout.units]
            yield number[block.layout.units][scored], block.by_species()[:, order][scored]

    def without(self, held: np.ndarray) -> Data:  # type: ignore[override]
        hidden = np.isin(self.chosen.visit_unit, self.visited[self.held_units(held)])
        results = counted(self.chosen, np.where(hidden[:, None], -1, self.chosen.results), self.structure.unseen)
        return replace(self.structure.data, results=results)

    def require_named(self, what: str) -> None:
        if self.structure.unseen:
            raise InputError(f"{what} needs every species' values, and a fit keeps none of the unseen. Set augment=0.")

    def density(self, variables: Variables) -> Density:
        self.require_named("The log density")
        return Density.of(variables, program.log_density, self.structure.data)

    def regressions(self, record: Record) -> Iterator[Regression]:
        """None: the community's distribution bounds a coefficient that separates the results."""
        return iter(())

    def cautions(self, record: Record) -> list[str]:
        structure, found = self.structure, super().cautions(record)
        if "diverging_share" in record.stats and (share := float(record.stats["diverging_share"].mean())) > 0.01:
            found.append(f"{share:.0%} of the species' moves diverged. Try a longer `warmup`, or firmer priors.")
        if (
            structure.unseen
            and record.posterior["species_count"].quantile(0.99) >= structure.data.species - 0.05 * structure.unseen
        ):
            found.append("The number of species comes near its limit, so it may be higher. Raise `augment`.")
        return found + ([] if structure.factor is None else structure.factor.cautions(record.posterior))
