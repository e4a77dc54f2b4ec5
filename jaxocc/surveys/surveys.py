"""Repeated visits to sites over seasons, in one table or three."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import NonNegativeFloat, PositiveInt

from jaxocc import display
from jaxocc.errors import InputError, checked, counted, listing, warn
from jaxocc.readers.cameras import CameraOptions, read_cameras
from jaxocc.readers.dates import DateOrder
from jaxocc.readers.maps.geotiff import Rasters
from jaxocc.readers.maps.grid import checked_crs
from jaxocc.readers.records.lists import TABLES, Lists
from jaxocc.readers.records.options import Keep, RecordOptions
from jaxocc.readers.records.visits import make_visits
from jaxocc.readers.seasons import Month
from jaxocc.readers.shapes import long as long_form
from jaxocc.readers.shapes.spoccupancy import Axis, read_arrays
from jaxocc.readers.shapes.wide import species_above, stack_visits
from jaxocc.readers.tables import LeftOut, Source, Table, column_roles
from jaxocc.surveys.joined import Joined
from jaxocc.surveys.site_rasters import remembered, sample_at_sites
from jaxocc.surveys.survey_tables import ROLES, describe, read_tables, with_seasons


class Surveys(Joined):
    """Detections and non-detections at sites, with covariates. Tables are DataFrames or paths, joined by key.

    Args:
        visits: a row for each visit: `site`, `season` (or `year`), optionally `survey`, a column for each
            species (0, 1, a count or missing), and covariates. It may hold `x`, `y` and the occupancy covariates too.
        site_seasons: `site`, `season` and covariates. Rows without visits are predicted.
        sites: `site`, `x`, `y` and covariates.
        columns: your names for the key columns, such as `{"site": "plot", "x": "easting"}`.
    """

    def __init__(
        self,
        visits: Source,
        site_seasons: Source | None = None,
        sites: Source | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> None:
        self._join(read_tables("visits", visits, site_seasons, sites, column_roles(columns, ROLES)), [], [])

    def _join(self, tables: dict[str, Table], left_out: list[LeftOut], notes: list[str]) -> "Surveys":
        self._tables, undated = with_seasons(tables)
        self._left_out, self._notes = left_out, [*notes, *undated]
        self._index()
        for message in (*self._notes, *(f"Left out {each}." for each in self._left_out)):
            warn(message)
        return self

    @classmethod
    @checked
    def from_wide(
        cls,
        wide: Source,
        site_seasons: Source | None = None,
        sites: Source | None = None,
        columns: Mapping[str, str] | None = None,
        *,
        repeated: list[str] | Mapping[str, str | list[str]] | None = None,
        unlisted: long_form.Unlisted | None = None,
    ) -> "Surveys":
        """Read a table with a column for each visit, such as `tit.1`, `tit.2`, `wind.1` and `wind.2`.

        Args:
            wide: a row for each site and season; or, with a `species` column, for each species there. With no
                `season` or `year` column, the header may number seasons too, as `det991` and `y.2001.1` do.
            site_seasons, sites, columns: as for `Surveys`. `{"site": "row_names"}` takes the sites from row names.
            repeated: what has a column for each visit: `["tit", "wind"]`, or new names for a stem or a list of
                columns, as in `{"tit": "y", "wind": ["wind_may", "wind_june"]}`. By default it is every set of
                columns numbered from 1. Results in `y.1`, `y.2` and so on are called `detected`.
            unlisted: with a `species` column, as for `from_long`.
        """
        mapping = column_roles(columns, (*ROLES, "species"))
        tables = read_tables("wide", wide, site_seasons, sites, mapping, ["species"])
        visits, groups = stack_visits(tables["visits"], repeated)
        left_out: list[LeftOut] = []
        notes: list[str] = []
        if "species" in visits:
            result = next(iter(groups)) if len(groups) == 1 else long_form.result_column(visits)
            if result not in groups:
                raise InputError(
                    f"{visits.name} has a row for each species, and could have its results in {listing(groups)}. "
                    'Call them "result" in `repeated`, as in repeated={"result": "visit", "wind": "wind"}.'
                )
            visits, left_out, notes = long_form.spread_species(visits, result, unlisted)
        surveys = cls.__new__(cls)
        surveys._headings = species_above(tables["visits"], groups)
        return surveys._join(tables | {"visits": visits}, left_out, notes)

    @classmethod
    @checked
    def from_long(
        cls,
        long: Source,
        site_seasons: Source | None = None,
        sites: Source | None = None,
        columns: Mapping[str, str] | None = None,
        *,
        unlisted: long_form.Unlisted | None = None,
    ) -> "Surveys":
        """Read a table with a row for each species at each visit.

        Args:
            long: `site`, `season` (or `year`), `survey` (or `date`), `species`, `result` (or `detected`, `present`
                or `count`), and covariates. A visit that found nothing may be a row with no species.
            site_seasons, sites: as for `Surveys`.
            columns: your names for the key columns, and for `species` and `result`.
            unlisted: what it means when a visit has no row for a species: `"absent"` (not detected) or `"missing"`
                (not looked for). It is `"absent"` if the table lists only detections, and must be given otherwise.
        """
        mapping = column_roles(columns, (*ROLES, *long_form.ROLES))
        tables = read_tables("long", long, site_seasons, sites, mapping, long_form.ROLES)
        table = tables["visits"]
        visits, left_out, notes = long_form.spread_species(table, long_form.result_column(table), unlisted)
        return cls.__new__(cls)._join(tables | {"visits": visits}, left_out, notes)

    @classmethod
    @checked
    def from_spoccupancy(
        cls, spoccupancy: Any, *, species: str | list[str] | None = None, axes: list[Axis] | None = None
    ) -> "Surveys":
        """Read the list that R's spOccupancy takes as `data`: `y`, `occ.covs`, `det.covs` and `coords`.

        Args:
            spoccupancy: a dict of arrays, or the path of an .rda or .rds file that holds the list.
            species: a name for each species in `y`. By default they are its dimnames, or `sp1`, `sp2` and so on; a
                single species is called `detected`.
            axes: `["species", "site", "survey"]` or `["site", "season", "survey"]`, for a `y` with three axes that
                the other arrays' shapes do not explain.
        """
        tables, notes = read_arrays(spoccupancy, [species] if isinstance(species, str) else species, axes)
        return cls.__new__(cls)._join(tables, [], notes)

    @classmethod
    @checked
    def from_records(
        cls,
        records: Source,
        cell_size: float = 1000,
        *,
        months: list[int] | Literal["recorded"] | None = None,
        columns: Mapping[str, str] | None = None,
        covariates: list[str] | None = None,
        crs: str | int | None = None,
        date_order: DateOrder | None = None,
        max_uncertainty: float | None = None,
        years: int | list[int] | None = None,
        season_start: Month = 1,
        sites: Source | None = None,
        keep: Keep | list[Keep] | None = None,
        events: Source | Literal[False] | None = None,
        visit: Literal["day", "checklist"] = "day",
        protocols: str | list[str] | None = None,
        min_duration: NonNegativeFloat | None = None,
        max_duration: NonNegativeFloat | None = None,
        max_distance: NonNegativeFloat | None = None,
    ) -> "Surveys":
        """Make visits from presence-only records of a group of species. Print the result to see what was read.

        A site is a grid cell, a season is a year, and a visit is a cell and a date. A species that is not
        on a visit's list was not detected. Each visit has `list_length`, `relative_list_length` (as a share of the
        longest list within 50 km), `day` (of the season), `month`, and the cell's centre `x` and `y` in metres.

        Args:
            records: a row for each record, with a species, a date, and a place: latitude and longitude, `x` and
                `y`, or a British or Irish grid reference. Exports from GBIF, iNaturalist, iRecord, the NBN and
                other Living Atlases, and eBird are read as they come.
            cell_size: the width of a cell in metres.
            months: the months to keep, such as `[5, 6, 7]`. With `"recorded"`, each species is modelled on the
                months in which it has a record, as in Diana et al. (2023).
            columns: your names for the columns, such as `{"species": "Taxon", "date": "Seen on"}`.
            covariates: other columns to keep. A visit takes the commonest value among its records.
            crs: the map on which cells are drawn, and which any `x` and `y` are on, such as `"EPSG:27700"`.
                For latitude and longitude the default is an equal-area map centred on the records. For grid
                references it is their own grid.
            date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 03/04/2015 that do not show their order.
            max_uncertainty: records whose place is less certain, in metres, are left out. The default is `cell_size`.
            years: the first and the last season to keep, such as `[2010, 2020]`; or just one, or three or more.
            season_start: the month in which a season starts, such as 7 for a southern summer. A season is named by the
                year in which it starts.
            sites: a row for each site, with covariates, and either a place or a name that the records share.
            keep: kinds of record that are otherwise left out: `"unconfirmed"`, `"obscured"`, `"captive"`,
                `"escapees"`, `"fossils"`, and those on eBird's `"incomplete"` checklists.
            events: eBird's sampling events. Every complete checklist then makes a visit, whether or not it has a
                record. By default they are taken from the records' zip, if it holds them; `False` leaves them unread.
            visit: with `"checklist"`, each checklist is a visit, and has `duration_minutes`, `distance_km`,
                `observers`, `start_hour`, `protocol` and `observer`.
            protocols: the checklists to keep, such as `["Stationary", "Traveling"]`.
            min_duration, max_duration, max_distance: limits on a checklist's effort, in minutes and kilometres.
        """
        options = RecordOptions(
            cell_size=float(cell_size),
            months=months,
            years=[years] if isinstance(years, int) else years,
            season_start=season_start,
            columns=columns,
            covariates=covariates or (),
            crs=None if crs is None else checked_crs(crs),
            date_order=date_order,
            max_uncertainty=float(cell_size) if max_uncertainty is None else max_uncertainty,
            keep=[keep] if isinstance(keep, str) else keep or (),
            by_checklist=visit == "checklist",
            protocols=[protocols] if isinstance(protocols, str) else protocols,
            min_duration=min_duration,
            max_duration=max_duration,
            max_distance=max_distance,
        )
        surveys = cls.__new__(cls)
        surveys._tables, surveys._lists, surveys._left_out, surveys._notes = make_visits(
            records, events, sites, options
        )
        surveys._index()
        for note in surveys._notes:
            warn(note)
        if surveys._left_out:
            warn(" ".join(f"Left out {each}." for each in surveys._left_out))
        return surveys

    @classmethod
    @checked
    def from_cameras(
        cls,
        cameras: Source,
        deployments: Source | None = None,
        sites: Source | None = None,
        columns: Mapping[str, str] | None = None,
        *,
        occasion_days: PositiveInt = 7,
        outages: Source | None = None,
        min_effort: NonNegativeFloat = 0,
        covariates: list[str] | None = None,
        years: int | list[int] | None = None,
        season_start: Month = 1,
        crs: str | int | None = None,
        date_order: DateOrder | None = None,
    ) -> "Surveys":
        """Make visits from camera traps. A visit is an occasion: so many days at one place, blank ones included.

        Each has `effort`, the camera-days that it holds, and `day`, that of the season on which it starts.

        Args:
            cameras: a Camtrap DP package (its datapackage.json, folder or zip); or a table with a row for each
                record, as camtrapR's `recordTable` gives.
            deployments: beside a table of records, a row for each camera's time at a place, as camtrapR's `CTtable`.
                Beside a package, it replaces the package's own.
            sites: `site` and covariates. Any coordinates in it replace the deployments'.
            columns: your names for the columns, such as `{"site": "Trap", "start": "Set on"}`.
            occasion_days: the length of an occasion.
            outages: a row for each time that a camera was not working, beyond those that `deployments` gives.
            min_effort: occasions with fewer camera-days are left out.
            covariates: columns of the deployments to keep.
            years, season_start, crs, date_order: as for `from_records`.
        """
        years = [years] if isinstance(years, int) else years
        options = CameraOptions(occasion_days, min_effort, covariates, years, season_start, crs, date_order)
        surveys = cls.__new__(cls)
        tables, left_out, notes, surveys._cameras = read_cameras(cameras, deployments, sites, outages, columns, options)
        return surveys._join(tables, left_out, notes)

    @checked
    def with_rasters(self, rasters: Rasters, *, crs: str | int | None = None) -> "Surveys":
        """These surveys, with each GeoTIFF's value at the sites as a covariate.

        Args:
            rasters: a path for each covariate's name, as in `{"elev": "dem.tif"}`; or paths, or a folder of them,
                whose covariates are named after the files or their bands. A path may end in `#` and a band, and then
                in `#classes` or `#numbers`.
            crs: the map that the sites' `x` and `y` are on, if the surveys do not say and it is not the rasters' own.
        """
        tables, notes = sample_at_sites(self, rasters, crs)
        for note in notes:
            warn(note)
        details = self._stored()
        changed = {"notes": [*self._notes, *notes], "rasters": remembered(self, rasters, crs)}
        return self._restore(details[0] | tables, details[1] | changed)

    @property
    def _effort_varies(self) -> bool:
        """Whether these are camera traps' occasions, and some are shorter than others."""
        visits = self._tables["visits"].frame
        return bool(self._cameras) and "effort" in visits and visits["effort"].nunique() > 1

    def _stored(self) -> tuple[dict[str, Table], dict[str, Any]]:
        """The tables and the JSON from which `_restore` makes the same object."""
        left_out = [[int(each.count), each.noun, each.reason] for each in self._left_out]
        details: dict[str, Any] = {"left_out": left_out, "notes": self._notes}
        details |= {"rasters": dict(self._rasters)} if self._rasters else {}
        details |= {"headings": list(self._headings)} if self._headings else {}
        if self._lists is None:
            return self._tables, details | ({"cameras": dict(self._cameras)} if self._cameras else {})
        tables, records = self._lists.stored()
        return self._tables | tables, details | {"records": records}

    def _with_results(self, rows: pd.Index, species: list[str], drawn: np.ndarray) -> "Surveys":
        """With (row, species) results at some of the visits, and none at the rest. They are columns, not records."""
        frame, details = self._tables["visits"].frame, self._stored()[1]
        results = pd.DataFrame(drawn, rows, species, float).reindex(frame.index)
        order = list(dict.fromkeys([*frame.columns, *species]))
        visits = Table(
            pd.concat([frame.drop(columns=species, errors="ignore"), results], axis=1)[order], "the simulated visits"
        )
        details.pop("records", None)
        return Surveys._restore(self._tables | {"visits": visits}, details)

    @classmethod
    def _restore(cls, tables: dict[str, Table], details: dict[str, Any]) -> "Surveys":
        surveys = cls.__new__(cls)
        surveys._tables, surveys._left_out = {kind: tables[kind] for kind in tables if kind not in TABLES}, []
        if "records" in details:
            surveys._lists = Lists.restore(tables, details["records"])
        surveys._cameras = details.get("cameras", {})
        surveys._rasters = details.get("rasters", {})
        surveys._headings = details.get("headings", ())
        surveys._index()
        surveys._left_out, surveys._notes = [LeftOut(*each) for each in details["left_out"]], details["notes"]
        return surveys

    def _repr_html_(self) -> str:
        return display.panel(*repr(self).split("\n"))

    def __repr__(self) -> str:
        unit = self._unit_of["visits"]
        per_unit = np.bincount(unit[unit >= 0], minlength=len(self._unit_site))
        left_out = [str(each) for each in self._left_out]
        if self._lists is None:
            species = self._possible_species()
            lines = [*self._cameras.get("account", ()), *describe(self._tables, species)]
            if species and (blank := int(self._tables["visits"].frame[species].isna().all(axis=1).sum())):
                left_out.append(f"{counted(blank, 'visit')}: no result for any species")
        else:
            species, lines = [], self._lists.describe()
        for kind, table in self._tables.items():
            empty = table.frame.drop(columns=[*ROLES, *species], errors="ignore").isna().sum()
            if len(empty):
                names = (f"{name} ({count:,} missing)" if count else name for name, count in empty.items())
                lines.append(f"Covariates in {kind}: {listing(names, 30)}")
        lines += [f"Left out {each}" for each in left_out] or ["Nothing left out"]
        lines.append("A model also leaves out, and counts, rows that lack a covariate it uses.")
        heading = [
            f"Surveys: {counted(int(per_unit.sum()), 'visit')} to {counted(len(set(self._unit_site)), 'site')} "
            f"in {counted(len(self._seasons), 'season')} ({listing(self._seasons, 12)})",
            f"{counted(len(per_unit), 'site-season')}, with {per_unit.min()} to {per_unit.max()} visits each",
        ]
        return "\n  ".join([*heading, *lines, *self._notes])
