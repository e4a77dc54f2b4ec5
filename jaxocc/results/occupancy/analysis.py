"""The work after a fit that the occupancy models do alike."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, check_names, listing
from jaxocc.formulas.formula import Design
from jaxocc.likelihoods.likelihood import VISIT_ROLES
from jaxocc.readers.labels import as_text
from jaxocc.readers.tables import Source, Table
from jaxocc.results.analysis import Analysis, Prediction
from jaxocc.results.assess.blocks import Block, Layout, Link
from jaxocc.results.assess.checks import Check
from jaxocc.results.assess.folds import squares
from jaxocc.results.assess.occupancy import Advice, Grouping, Groupings, Judge, Replication
from jaxocc.results.assess.scores import Blocks, Units, digest
from jaxocc.results.assess.summaries import BLOCK
from jaxocc.results.occupancy.advice import Covariate
from jaxocc.results.occupancy.separation import Regression, separation
from jaxocc.results.sample import Sample
from jaxocc.storage.record import Record
from jaxocc.surveys.new_rows import Places, codes_among, locate, read_rows
from jaxocc.surveys.raster_rows import Needs
from jaxocc.surveys.selection import Selection, any_visit, visit_values
from jaxocc.surveys.survey_tables import ROLES
from jaxocc.surveys.surveys import Surveys

Role = Literal["occupancy", "detection"]
BOTH: tuple[Role, Role] = ("occupancy", "detection")
Linear = Callable[[np.ndarray | slice], np.ndarray]  # from some rows to their (row, species, draw) values
_BINS, _MOST_LEVELS, _MOST_COVARIATES = 6, 12, 30
_MOST_SEPARATIONS = 5


class OccupancyAnalysis(Analysis):
    """A *role* is what a formula is for, such as detection.

    Attributes:
        source: if it is one of `views`, the one whose formulas of the visits it has.
        whole_sites: whether a site is scored as one unit.
    """

    keys = ("site", "season", "survey", "x", "y")
    link: ClassVar[Link]
    by_species: ClassVar[bool]
    roles: tuple[str, ...] = BOTH
    source: str | None = None
    whole_sites = False

    def __init__(self, surveys: Surveys, chosen: Selection, xy: np.ndarray | None) -> None:
        self.surveys, self.chosen, self.xy = surveys, chosen, xy

    @property
    @abstractmethod
    def species(self) -> list[str]: ...

    @abstractmethod
    def designs(self, role: str) -> list[Design]: ...

    @abstractmethod
    def block_maker(self, sample: Sample, fresh_sites: bool) -> Callable[[Layout], Block]:
        """With `fresh_sites`, any independent effects of the sites are drawn anew."""

    @abstractmethod
    def predicted(self, sample: Sample, what: str, table: Table, places: Places | None, typical: bool) -> Linear:
        """On its own scale. There are `places` unless it is `typical`, or belongs to visits."""

    @abstractmethod
    def advice(self, covariates: Mapping[str, Covariate]) -> Advice: ...

    @abstractmethod
    def regressions(self, record: Record) -> Iterator[Regression]: ...

    def views(self, role: str) -> list[Self]:
        """One for each source that has a formula for the role; or if it has just one, only this."""
        return [self]

    def by_site(self) -> Self:
        other = copy(self)
        other.whole_sites = True
        return other

    def title(self, role: str) -> str:
        return role.capitalize()

    def reads(self, what: str) -> tuple[str, ...]:
        """The roles behind a quantity."""
        return ("detection",) if what == "detection" else ("occupancy",)

    def spatial(self, what: str) -> bool:
        return True

    @property
    def sources(self) -> Grouping | None:
        return None

    @property
    def region_size(self) -> float | None:
        return None

    @property
    def rows_of_a_site(self) -> int:
        """That a block holds beside its visits."""
        return 0

    @property
    def crs(self) -> str | None:
        return self.surveys._crs

    @cached_property
    def visited(self) -> np.ndarray:
        return np.unique(self.chosen.visit_unit)

    @property
    def followed(self) -> np.ndarray:
        """The places of the species whose checks follow each site."""
        return np.arange(len(self.species))

    @property
    def tried(self) -> np.ndarray:
        """Whether any of each site-season's visits looked for each species."""
        return any_visit(self.chosen, self.chosen.results >= 0)

    @property
    def detected(self) -> np.ndarray:
        return any_visit(self.chosen, self.chosen.results > 0)

    def unit_keys(self) -> pd.DataFrame:
        """Each site-season's labels, and any coordinates."""
        chosen, xy = (
            self.chosen,
            {} if self.xy is None else dict(zip("xy", self.xy[self.chosen.unit_site].T, strict=True)),
        )
        return pd.DataFrame(
            {"site": chosen.sites[chosen.unit_site], "season": chosen.seasons[chosen.unit_season], **xy}
        )

    def season_place(self, label: Any) -> int:
        """By default, the last."""
        seasons = self.chosen.seasons
        if label is None:
            return len(seasons) - 1
        if (place := int(codes_among(pd.Series([label]), seasons)[0])) < 0:
            span = f"They run from {seasons[0]} to {seasons[-1]}: {listing(seasons)}."
            raise InputError(f"The data have no season {label!r}. {span}")
        return place

    def species_places(self, species: str | list[str]) -> np.ndarray:
        names = [species] if isinstance(species, str) else list(dict.fromkeys(species))
        if not names:
            raise InputError("`species` is empty. Name at least one, or leave it out for all.")
        check_names(names, self.species, "species")
        return pd.Index(self.species).get_indexer(pd.Index(names))

    def inputs(self, role: str) -> dict[str, bool]:
        """Its covariates, and whether each is a number."""
        return {name: numeric for design in self.designs(role) for name, numeric in design.inputs.items()}

    def groups(self, role: str) -> list[str]:
        """The other columns that it reads, apart from the site, its coordinates and the season."""
        return []

    def locate(self, table: Table, needed: bool) -> Places:
        grid = self.surveys._lists.grid if self.surveys._from_records and self.surveys._lists else None
        return locate(table, self.chosen.sites, self.xy, grid, needed, self.crs)

    def rows(self, role: str) -> Table:
        return self.chosen.visits if role == "detection" else self.chosen.units

    def needs(self, what: str, typical: bool) -> Needs:
        roles, chosen = self.reads(what), self.chosen
        inputs = {name: numeric for role in roles for name, numeric in self.inputs(role).items()}
        groups = [] if typical else list(dict.fromkeys(name for role in roles for name in self.groups(role)))
        fitted = self.rows(roles[0]) if len(roles) == 1 else chosen.units
        return Needs(self.surveys, fitted, inputs, groups, chosen.seasons[-1], typical, self.xy)

    def placed(self, table: Table, what: str, typical: bool = False) -> tuple[Table, Places | None]:
        """Where the rows are, if that matters; and the table with those coordinates."""
        places, placed = None, not typical and what not in VISIT_ROLES
        if placed or any({"x", "y"} & set(self.inputs(role)) for role in self.reads(what)):
            places = self.locate(table, placed and self.spatial(what))
            if places.xy is not None and not np.isnan(places.xy).all():
                table = Table(table.frame.assign(x=places.xy[:, 0], y=places.xy[:, 1]), table.name)
        return table, places

    def predict(self, sample: Sample, source: Source | Table, what: str, typical: bool) -> Prediction:
        table, places = self.placed(given := read_rows(source, ROLES, self.surveys._tables.values()), what, typical)
        values, shown = self.predicted(sample, what, table, places, typical), given if "x" in given else table
        labelled = self.by_species and what != "richness"
        return Prediction(shown, values, "species", self.species) if labelled else Prediction(shown, values)

    def finding(self, sample: Sample, table: Any, p: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The chance that so many visits find a species that is present, from `p`, its predicted detection."""
        return lambda visits: 1 - (1 - p) ** visits

    def units(self) -> Units:
        chosen, site = self.chosen, self.chosen.unit_site[self.visited]
        labels = pd.DataFrame({"site": chosen.sites[site], "season": chosen.seasons[chosen.unit_season[self.visited]]})
        order, starts = np.argsort(self.species), np.searchsorted(chosen.visit_unit, self.visited)
        counts = np.hstack([np.add.reduceat(chosen.results[:, order] == each, starts, dtype=int) for each in (0, 1)])
        data = digest(labels, pd.DataFrame(counts), pd.DataFrame(sorted(self.species)))
        (used, first, place), noun = np.unique(site, return_index=True, return_inverse=True), "site-season"
        if self.whole_sites:
            noun, labels, place, starts = (
                "site",
                pd.DataFrame({"site": chosen.sites[used]}),
                place[first],
                starts[first],
            )
        sources = {name: np.add.reduceat(among, starts, dtype=int) > 0 for name, among in self._source_masks().items()}
        return Units(noun, labels, place, None if self.xy is None else self.xy[used], data, sources)

    def _source_masks(self) -> dict[str, np.ndarray]:
        sources = self.sources
        return {} if sources is None else {name: sources.codes == code for code, name in enumerate(sources.labels)}

    def _scored(self) -> np.ndarray:
        """The place among `units()` of each visited site-season."""
        site = self.chosen.unit_site[self.visited]
        return np.unique(site, return_inverse=True)[1] if self.whole_sites else np.arange(len(site))

    def held_units(self, held: np.ndarray) -> np.ndarray:
        """From a mask over `units()` to one over the visited site-seasons."""
        return held[self._scored()]

    def blocks(self, sample: Sample, units: np.ndarray, fresh_sites: bool = False) -> Iterator[Block]:
        """Of some of the selection's units, in order. No site is split between two."""
        chosen, make, site = self.chosen, self.block_maker(sample, fresh_sites), self.chosen.unit_site[units]
        first, stop = (np.searchsorted(chosen.visit_unit, units, side) for side in ("left", "right"))
        opens = np.diff(site, prepend=-1) > 0
        work = np.cumsum(np.maximum(stop - first, 1) + opens * self.rows_of_a_site)
        part = np.maximum.accumulate(opens * work) * (len(self.species) * sample.size) // (BLOCK // 2)
        for members in np.split(np.arange(len(units)), np.flatnonzero(np.diff(part)) + 1):
            counts = (stop - first)[members]
            owner = np.repeat(np.arange(len(members)), counts)
            visits = np.arange(len(owner)) + (stop[members] - np.cumsum(counts))[owner]
            yield make(Layout(units[members], site[members], visits, owner, chosen.results[visits]))

    def log_likelihood(self, sample: Sample, held: np.ndarray | None = None) -> Blocks:
        scored, masks = self._scored(), self._source_masks().values()
        for block in self.blocks(sample, self.visited if held is None else self.visited[held[scored]]):
            which, starts = np.unique(scored[np.searchsorted(self.visited, block.layout.units)], return_index=True)
            values = (each.log_likelihood() for each in (block, *map(block.only, masks)))
            yield which, *(np.add.reduceat(each, starts) if self.whole_sites else each for each in values)

    def checks(self, sample: Sample, seed: int, covariates: list[str] | None) -> dict[str, Check]:
        chosen, xy, centres, regions = self.chosen, self.xy, None, None
        seasons = Grouping("season", list(chosen.seasons), chosen.unit_season[chosen.visit_unit])
        if xy is not None and (extent := np.ptp(xy, axis=0).max()):
            centres, region = squares(
                xy, self.region_size or 1.001 * extent / np.clip(round(len(xy) ** 0.5 / 2.5), 2, 20)
            )
            names = [f"{x:.7g}, {y:.7g}" for x, y in centres]
            regions = Grouping("its centre at", names, region[chosen.unit_site[chosen.visit_unit]])
        columns = self._covariates(covariates)
        groupings = Groupings(seasons, self.sources, regions, [grouping for grouping, _ in columns])
        made = Replication(self.blocks(sample, self.visited, True), groupings, len(chosen.sites), seed, self.followed)
        advice = self.advice({grouping.name: kind for grouping, kind in columns})
        return Judge(made, self.species, groupings, advice, "false_positive" not in self.roles).checks(xy, centres)

    def cautions(self, record: Record) -> list[str]:
        return list(filter(None, map(separation, self.regressions(record))))[:_MOST_SEPARATIONS]

    def _covariates(self, named: list[str] | None) -> list[tuple[Grouping, Covariate]]:
        """The visits grouped by each named column; or else by each column that could be a covariate, used or not."""
        surveys, unit = self.surveys, self.chosen.visit_unit
        rows = surveys._tables["visits"].frame.index.get_indexer(self.chosen.visits.frame.index)
        used = [name for role in self.roles for name in self.inputs(role) if name not in ROLES]
        columns = (name for table in surveys._tables.values() for name in table.frame.columns)
        spoken_for = (*ROLES, "year", "latitude", "longitude", *map(surveys._species_name, self.species), *used)
        spoken_for += (self.sources.name,) if self.sources else ()
        others = [name for name in columns if name.casefold() not in {each.casefold() for each in spoken_for}]
        like_results, found = set(surveys._possible_species()) - set(used), []
        for name in dict.fromkeys([*used, *others] if named is None else named):
            try:
                values = visit_values(surveys, name).iloc[rows]
            except InputError:
                if named is not None:
                    raise
                continue  # the tables disagree on a column that the model does not use
            grouping = _grouped(name, values)
            varies = bool((np.diff(grouping.codes)[np.diff(unit) == 0] != 0).any())
            if named is None:
                crowded = (grouping.codes < 0).sum() > values.isna().sum()
                if len(grouping.labels) < 2 or crowded or (name in like_results and varies):
                    continue
            found.append(
                (grouping, Covariate(pd.api.types.is_numeric_dtype(values) and len(grouping.labels) > 3, varies))
            )
            if named is None and len(found) == _MOST_COVARIATES:
                break
        return found


def _grouped(name: str, values: pd.Series) -> Grouping:
    """By about equal shares of a number, or else by the commonest levels."""
    codes, levels = pd.factorize(values, sort=pd.api.types.is_numeric_dtype(values))
    if pd.api.types.is_numeric_dtype(values) and len(levels) > _BINS:
        counts = np.bincount(codes[codes >= 0])
        share = np.unique((np.cumsum(counts) - counts / 2) * _BINS // counts.sum(), return_inverse=True)[1]
        ends = (np.asarray(levels, float)[share == each][[0, -1]] for each in range(share[-1] + 1))
        labels = [f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}" for low, high in ends]
        return Grouping(name, labels, np.append(share, -1)[codes].astype(np.int8))
    kept = np.sort(np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:_MOST_LEVELS])
    return Grouping(name, [as_text(levels[each]) for each in kept], pd.Index(kept).get_indexer(codes).astype(np.int8))
