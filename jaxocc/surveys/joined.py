"""The tables of a `Surveys`, joined by site and season."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, suggest
from jaxocc.readers.labels import alike, encode
from jaxocc.readers.records.lists import Lists
from jaxocc.readers.results import holds_only_results, read_counts
from jaxocc.readers.tables import LeftOut, Table
from jaxocc.surveys.survey_tables import ROLES


class Joined:
    """What a `Surveys` holds, however it was read. A *unit* is a site in a season."""

    _tables: dict[str, Table]  # "visits", and any "site_seasons" and "sites"
    _left_out: list[LeftOut]
    _lists: Lists | None = None
    _cameras: Mapping[str, Any] = {}  # of camera traps, as JSON: `crs`, `species`, and the `account` of the reading
    _rasters: Mapping[str, Any] = {}  # as JSON: `crs`, and the `bands` that covariates came from
    _headings: Sequence[list[str]] = ()  # a species named above a wide table's header, and its column

    @property
    def _crs(self) -> str | None:
        """The map that `x` and `y` are on, if jaxocc knows it."""
        own = self._lists.grid.crs if self._lists is not None else self._cameras.get("crs")
        return own or self._rasters.get("crs")

    @property
    def _from_records(self) -> bool:
        return self._lists is not None

    def _index(self) -> None:
        """Number the sites and seasons, and find each row's site-season."""
        tables = self._tables
        seasonal = [kind for kind in tables if kind != "sites"]
        for kind, table in tables.items():
            table.require_filled("site", *(["season"] if kind in seasonal else []))
        site_codes, self._sites = encode([table.frame["site"] for table in tables.values()])
        season_codes, self._seasons = encode([tables[kind].frame["season"] for kind in seasonal], quantity=True)
        self._site_of = dict(zip(tables, site_codes, strict=True))
        season_of = dict(zip(seasonal, season_codes, strict=True))

        for kind, table in tables.items():
            keys = {"site": self._sites[self._site_of[kind]]}
            if kind in seasonal:
                keys["season"] = self._seasons[season_of[kind]]
            keyed = Table(table.frame[[]].assign(**keys), table.name)
            if kind != "visits":
                keyed.require_unique(list(keys), "Keep one row for each.")
            elif "survey" in table:
                table.require_filled("survey")
                (codes,), surveys = encode([table.frame["survey"]])
                # Each source of data may number its own surveys
                source = {name: table.frame[name].astype(str) for name in alike("source", table.frame.columns)[:1]}
                Table(keyed.frame.assign(survey=surveys[codes], **source), table.name).require_unique(
                    [*keys, *source, "survey"], "Remove a row entered twice, or give each visit its own survey number."
                )

        pair = {kind: self._site_of[kind] * len(self._seasons) + season_of[kind] for kind in seasonal}
        units = np.unique(pair[seasonal[-1]])
        self._unit_site, self._unit_season = np.divmod(units, len(self._seasons))
        self._unit_of = {kind: pd.Index(units).get_indexer(pair[kind]) for kind in seasonal}
        if (stray := np.flatnonzero(self._unit_of["visits"] < 0)).size:
            visits, listed = tables["visits"], tables["site_seasons"].name
            site, season = visits.frame[["site", "season"]].iloc[stray[0]]
            reason = f"{listed} lacks their site and season, such as {site}, {season} ({visits.where(stray[0])})"
            if stray.size == len(visits.frame):
                raise InputError(f"No visit can be used: {reason}. Spell sites and seasons alike in both tables.")
            self._left_out.append(LeftOut(stray.size, "visit", reason))

    def _species_name(self, species: str) -> str:
        """A species as the data spell it, which may differ in case and spaces."""
        visits = self._tables["visits"]
        if self._lists is not None:
            return self._lists.spelling(species, visits)
        headed = (column for heading, column in self._headings if alike(species, [heading]) and column in visits)
        if (name := visits.find(species) or next(headed, None)) is None or name in ROLES:
            others = [column for column in visits.frame.columns if column not in ROLES]
            raise InputError(f"{visits.name} has no column for the species {species!r}. {suggest(species, others)}")
        return name

    def _results(self, species: str) -> np.ndarray:
        """A species' result at each row of the visits: 1, 0, or -1 where it is missing."""
        visits = self._tables["visits"]
        if self._lists is not None:
            return self._lists.results(species, visits)
        return np.minimum(read_counts(visits, self._species_name(species)), 1).astype(np.int8, copy=False)

    def _possible_species(self) -> list[str]:
        """The columns that hold nothing but results. A 0/1 covariate looks the same."""
        if self._lists is not None:
            return self._lists.counts.index.tolist()
        frame = self._tables["visits"].frame
        return [name for name in frame.columns if name not in ROLES and holds_only_results(frame[name])]
