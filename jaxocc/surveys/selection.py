"""The part of a `Surveys` that one model uses, joined, sorted and indexed.

A *unit* is a site in a season. Units are sorted by site and then season, and visits by unit and then by content, so
the order of the user's rows changes nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, counted, listing, suggest, warn
from jaxocc.readers.commonest import commonest
from jaxocc.readers.labels import encode
from jaxocc.readers.results import counts_note, no_zero_note
from jaxocc.readers.tables import LeftOut, Table, show
from jaxocc.surveys.joined import Joined


@dataclass(frozen=True)
class Selection:
    sites: pd.Index
    seasons: pd.Index
    unit_site: np.ndarray
    unit_season: np.ndarray
    visit_unit: np.ndarray
    results: np.ndarray  # (visits, species): 1, 0, or -1 for missing
    units: Table  # the occupancy variables; its index reads "site, season"
    visits: Table  # the detection variables; its index is the row in the user's table
    left_out: tuple[LeftOut, ...]


def select(
    surveys: Joined,
    species: Sequence[str],
    occupancy: Sequence[str],
    detection: Sequence[str],
    *,
    needed: Mapping[str, np.ndarray] | None = None,
    whole_sites: bool = False,
) -> Selection:
    """Join the named variables to units and visits, and drop and count whatever lacks one.

    Args:
        needed: the rows of the visits that need each detection variable, if not all do.
        whole_sites: a unit is then dropped only if its site lacks the variable in every season.
    """
    table, unit_of = surveys._tables["visits"], surveys._unit_of["visits"]
    if not len(species):
        raise InputError("No species is named. Name at least one column of results.")
    columns = [surveys._species_name(name) for name in species]
    if twice := [name for place, name in enumerate(columns) if name in columns[:place]]:
        raise InputError(f"The species {twice[0]!r} is named twice. Name each once.")
    covariates = [*occupancy, *detection]
    covariates += [_holders(surveys, name).get("visits", name) for name in covariates if name not in columns]
    if clash := [name for name in columns if name in covariates]:
        raise InputError(f"{clash[0]!r} is both a species and a covariate. A result cannot explain itself: drop one.")
    results = np.column_stack([surveys._results(name) for name in columns])
    if surveys._lists is None:
        for name, own in zip(columns, results.T, strict=True):
            for note in filter(None, (counts_note(table, name), no_zero_note(table, name, own))):
                warn(note)
    units = pd.DataFrame({name: unit_values(surveys, name) for name in occupancy}, index=range(len(surveys._unit_site)))
    visits = pd.DataFrame({name: visit_values(surveys, name) for name in detection}, index=range(len(unit_of)))

    lost: dict[LeftOut, str] = {}  # each with where to find the first
    keep_unit, keep = np.ones(len(units), bool), unit_of >= 0

    def drop_visits(unwanted: np.ndarray, reason: str) -> None:
        first = table.where(np.argmax(keep & unwanted))
        if count := _drop(keep, unwanted):
            lost[LeftOut(count, "visit", reason)] = first

    blank = _drop(keep, results.max(axis=1) < 0)
    for name in occupancy:
        missing = units[name].isna().to_numpy()
        if whole_sites:
            missing = (np.bincount(surveys._unit_site, ~missing) == 0)[surveys._unit_site]
        unit = np.argmax(keep_unit & missing)
        site, season = surveys._sites[surveys._unit_site[unit]], surveys._seasons[surveys._unit_season[unit]]
        if count := _drop(keep_unit, missing):
            lost[LeftOut(count, "site-season", f"no value for occupancy covariate {name!r}")] = f"{site} in {season}"
        drop_visits(missing[unit_of], f"their site-season has no {name!r}")
    for name in detection:
        lacking = visits[name].isna().to_numpy() & (True if needed is None else needed[name])
        drop_visits(lacking, f"no value for detection covariate {name!r}")
    by_month = surveys._lists is not None and surveys._lists.recorded_months_only
    why = "outside the months in which the species was recorded" if by_month else "no result for any modelled species"
    expected = [LeftOut(blank, "visit", why)] if blank else []
    if not keep.any():
        raise InputError(f"No visit is left to fit. Left out {'; '.join(map(str, [*expected, *lost]))}.")
    for each, first in lost.items():
        warn(f"Left out {each}. The first is {first}.")
    for name, count in zip(species, (results[keep] < 0).sum(axis=0), strict=True):
        if count:
            expected.append(LeftOut(int(count), "result", f"missing for {name}, on visits that count for others"))

    if unlisted := len(surveys._sites) - len(np.unique(np.r_[surveys._unit_site, surveys._site_of["visits"]])):
        expected.append(LeftOut(unlisted, "site", "no visit and no site-season"))

    rows = np.flatnonzero(keep)
    outcomes = np.packbits(np.hstack([results[rows] > 0, results[rows] < 0]), axis=1)
    rows = rows[np.lexsort((*outcomes.T, *(_sort_key(visits[name].iloc[rows]) for name in visits), unit_of[rows]))]
    used_sites, unit_site = np.unique(surveys._unit_site[keep_unit], return_inverse=True)
    used_seasons, unit_season = np.unique(surveys._unit_season[keep_unit], return_inverse=True)
    sites, seasons = surveys._sites[used_sites], surveys._seasons[used_seasons]
    unit_index = pd.MultiIndex([sites, seasons], [unit_site, unit_season], names=["site", "season"])
    return Selection(
        sites=sites,
        seasons=seasons,
        unit_site=unit_site,
        unit_season=unit_season,
        visit_unit=(np.cumsum(keep_unit) - 1)[unit_of[rows]],
        results=results[rows],
        units=Table(units[keep_unit].set_axis(unit_index), "the site-seasons"),
        visits=Table(visits.iloc[rows].set_axis(table.frame.index[rows]), table.name),
        left_out=(*surveys._left_out, *expected, *lost),
    )


def any_visit(chosen: Selection, flags: np.ndarray) -> np.ndarray:
    """From (visit, species) to (unit, species)."""
    found, (units, first) = np.zeros((len(chosen.unit_site), flags.shape[1]), bool), np.unique(chosen.visit_unit, True)
    found[units] = np.logical_or.reduceat(flags, first)
    return found


def _sort_key(column: pd.Series) -> np.ndarray:
    """An order that depends on the values and not on their dtype, which saving a fit can change."""
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(column) == "boolean":
        return column.to_numpy(float)
    return encode([column])[0][0]


def _drop(keep: np.ndarray, unwanted: np.ndarray) -> int:
    count = int((keep & unwanted).sum())
    keep &= ~unwanted
    return count


def _holders(surveys: Joined, name: str) -> dict[str, str]:
    """The tables that hold a column, each with its name there. Case counts only if some table has the very name."""
    kinds = {kind: name for kind, table in surveys._tables.items() if name in table} or {
        kind: column for kind, table in surveys._tables.items() if (column := table.find(name))
    }
    if not kinds:
        tables = surveys._tables.values()
        columns = dict.fromkeys(column for table in tables for column in table.frame.columns)
        names = " or ".join(table.name for table in tables)
        raise InputError(f"There is no column {name!r} in {names}. {suggest(name, columns)}")
    return kinds


def _column(surveys: Joined, kind: str, name: str) -> pd.Series:
    column = surveys._tables[kind].frame[name].reset_index(drop=True)
    if name == "site":
        return pd.Series(surveys._sites[surveys._site_of[kind]])
    if name == "season" and kind != "sites":
        return _take(pd.Series(surveys._seasons[surveys._unit_season]), surveys._unit_of[kind])
    return column


def _take(values: pd.Series, positions: np.ndarray) -> pd.Series:
    """Values by position, with -1 giving a missing one."""
    return values.reset_index(drop=True).reindex(positions).reset_index(drop=True)


def _comparable(*columns: pd.Series) -> list[np.ndarray]:
    """Arrays that are equal where the columns hold the same number, or else the same label."""
    if all(pd.api.types.is_numeric_dtype(each) or pd.api.types.infer_dtype(each) == "boolean" for each in columns):
        return [each.astype("Float64").to_numpy(float, na_value=np.nan) for each in columns]
    return encode(columns)[0]


def _one_each(table: Table, values: pd.Series, group: np.ndarray, size: int, problem: str) -> pd.Series:
    """The one value that each group's rows share. `problem` words the error, with {name} for the column."""
    filled = np.flatnonzero(values.notna().to_numpy() & (group >= 0))
    first = np.full(size, -1)
    first[group[filled[::-1]]] = filled[::-1]
    array = _comparable(values)[0]
    if (differs := filled[array[filled] != array[first[group[filled]]]]).size:
        row, other = differs[0], first[group[differs[0]]]
        shown, earlier = show(values.iloc[row]), show(values.iloc[other])
        raise InputError(
            f"{table.where(row)}: {values.name!r} is {shown}, but {earlier} in "
            f"{table.row(other)}, at the same site ({table.frame['site'].iloc[row]}). {problem}"
        )
    return _take(values, first)


def _agreed(surveys: Joined, name: str, found: dict[str, pd.Series]) -> pd.Series:
    """Merge a column that several tables hold, so long as they agree."""
    (first, merged), *others = found.items()
    for kind, values in others:
        ours, theirs = _comparable(merged, values)
        if (differs := np.flatnonzero((merged.notna() & values.notna()).to_numpy() & (ours != theirs))).size:
            raise InputError(
                f"{name!r} is in both {surveys._tables[first].name} and {surveys._tables[kind].name}, with different "
                f"values, such as {show(merged.iloc[differs[0]])} and {show(values.iloc[differs[0]])}. "
                "Remove or rename one."
            )
        if (gaps := merged.isna() & values.notna()).any():
            merged = merged.astype(object).mask(gaps, values.astype(object)).infer_objects()
    return merged


def _to_units(surveys: Joined, kind: str, name: str) -> pd.Series:
    table, values = surveys._tables[kind], _column(surveys, kind, name).rename(name)
    if kind == "sites":
        return _take(_one_each(table, values, surveys._site_of[kind], len(surveys._sites), ""), surveys._unit_site)
    problem = (
        "An occupancy covariate needs one value for each site and season. "
        "Correct it, or move it to the detection formula."
    )
    return _one_each(table, values, surveys._unit_of[kind], len(surveys._unit_site), problem)


def unit_values(surveys: Joined, name: str) -> pd.Series:
    """A column's value at each of the surveys' site-seasons, from whichever tables hold it."""
    found = {kind: _to_units(surveys, kind, column) for kind, column in _holders(surveys, name).items()}
    return _agreed(surveys, name, found)


def visit_values(surveys: Joined, name: str) -> pd.Series:
    """A column's value at each row of the visits, from whichever tables hold it."""
    found = {
        kind: _column(surveys, kind, column)
        if kind == "visits"
        else _take(_to_units(surveys, kind, column), surveys._unit_of["visits"])
        for kind, column in _holders(surveys, name).items()
    }
    return _agreed(surveys, name, found)


def site_values(surveys: Joined, name: str, sites: pd.Index, problem: str, *, numeric: bool = False) -> pd.Series:
    """A column that is fixed for a site, at `sites`. `problem` says why it must be, and what to do."""
    found = {}
    for kind, column in _holders(surveys, name).items():
        table = surveys._tables[kind]
        values = (pd.Series(table.numbers(column)) if numeric else _column(surveys, kind, column)).rename(name)
        found[kind] = _one_each(table, values, surveys._site_of[kind], len(surveys._sites), problem)
    return _take(_agreed(surveys, name, found), surveys._sites.get_indexer(sites))


def site_regions(surveys: Joined, sites: pd.Index, column: str) -> tuple[np.ndarray, pd.Index]:
    """The code of each site's region, and their labels."""
    visits = surveys._tables["visits"]
    if surveys._from_records and (name := visits.find(column)):
        # A grid cell can straddle a border, and goes to the region with most of its visits
        values = pd.Series(commonest(visits.frame[name], surveys._site_of["visits"], len(surveys._sites)))
        values = _take(values, surveys._sites.get_indexer(sites))
    elif surveys._from_records and not surveys._tables["sites"].find(column):
        raise InputError(
            f"There is no column {column!r} in the visits or the sites. To keep a column of the records, name it in "
            f"`covariates`, as in from_records(..., covariates=[{column!r}])."
        )
    else:
        values = site_values(surveys, column, sites, "A site must lie in one region. Correct it.")
    if len(lacking := sites[values.isna().to_numpy()]):
        raise InputError(f"{column!r} is missing for the sites {listing(lacking)}. Give every site a region.")
    (codes,), labels = encode([values])
    return codes, labels


def coordinates(surveys: Joined, sites: pd.Index) -> np.ndarray:
    """The (sites, 2) locations of `sites`, every one of which must have exactly one."""
    home = surveys._tables.get("sites", surveys._tables["visits"])
    for axis in "xy":
        if not any(axis in table for table in surveys._tables.values()):
            try:
                home.require(axis)
            except InputError as error:
                raise InputError(f"The sites need coordinates. {error}") from None
    problem = "A site cannot have two locations. Correct one, or name them as two sites."
    xy = np.column_stack([site_values(surveys, axis, sites, problem, numeric=True).to_numpy(float) for axis in "xy"])
    if len(lacking := sites[np.isnan(xy).any(axis=1)]):
        raise InputError(
            f"No coordinates for {counted(len(lacking), 'site')}: {listing(lacking)}. "
            f"Give x and y for each in {home.name}, or remove their rows."
        )
    return xy
