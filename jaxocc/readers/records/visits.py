"""Presence-only records as visits: a visit is a cell and a date, and lists the species recorded there then."""

import calendar
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxocc.errors import counted
from jaxocc.readers import dates
from jaxocc.readers.commonest import commonest
from jaxocc.readers.maps.grid import Grid, largest_nearby
from jaxocc.readers.records import effort
from jaxocc.readers.records.lists import Lists
from jaxocc.readers.records.options import RecordOptions
from jaxocc.readers.records.sightings import Sightings, read_sightings
from jaxocc.readers.records.sites import Sites
from jaxocc.readers.seasons import seasons_of
from jaxocc.readers.strays import stray_visits
from jaxocc.readers.tables import LeftOut, Source, Table, show

NEIGHBORHOOD = 50_000  # metres within which the longest list is sought (Diana et al. 2023, section 5)


class Visits(NamedTuple):
    tables: dict[str, Table]
    lists: Lists
    left_out: list[LeftOut]
    warnings: list[str]


def make_visits(
    source: Source, events: Source | Literal[False] | None, site_source: Source | None, options: RecordOptions
) -> Visits:
    """The work of `Surveys.from_records`. Visits are sorted by site and date, whatever the order of the rows."""
    sites = None if site_source is None else Sites.read(site_source, options)
    seen = read_sightings(source, events, sites, options)
    outings, rows, ledgers = seen.outings.table, seen.rows, [*seen.ledgers, *([sites.ledger] if sites else [])]
    grid, (cell, centres) = seen.places.grid, seen.places.cells(rows)
    if options.by_checklist:  # the rows come in the order of their checklists
        first = np.lexsort((seen.days[rows], cell))
        visit = np.argsort(first)
    else:
        span = int(seen.days.max()) + 1
        _, first, visit = np.unique(cell * span + seen.days[rows], return_index=True, return_inverse=True)
    day, size, listed = seen.days[rows[first]].astype(np.int64), len(first), visit[seen.outing]
    pairs = np.sort(seen.taxa.codes[seen.used].astype(np.int64) * size + listed)
    species, found = np.divmod(pairs[np.append(True, pairs[1:] != pairs[:-1])], size)
    if repeats := len(listed) - len(found):
        what = "checklist" if options.by_checklist else "cell and date"
        ledgers[0].left_out.append(
            LeftOut(repeats, "record", f"duplicates, of a species already listed for that {what}")
        )

    frame = _visit_frame(cell[first], day, centres, np.bincount(found, minlength=size), options.season_start)
    if options.by_checklist or seen.zero_filled:
        frame = frame.assign(**effort.visit_effort(seen.outings, rows, visit, options.by_checklist))
    for name in options.covariates:
        frame[name] = _covariate(name, seen, visit, size)
    visits = Table(frame.set_axis(outings.frame.index[rows[first]]), outings.name)
    cells = _site_table(centres, grid)
    if sites is not None:
        cells = sites.join(cells, visits, seen.outings, rows, cell, seen.places)
    counts = pd.Series(np.bincount(species, minlength=len(seen.taxa.species)), seen.taxa.species)
    counts = counts[counts > 0]
    terms = effort.effort_terms(frame, len(counts)) if seen.zero_filled else None
    account = [line for ledger in ledgers for line in ledger.account] + _account(frame, seen, terms, options)
    recorders = _recorders(seen, visit, size)
    lists = Lists(counts, found.astype(np.int32), grid, options.months == "recorded", account, terms, recorders)
    warnings = [warning for ledger in ledgers for warning in ledger.warnings]
    warnings += _doubts(visits, day, centres, lists, seen.zero_filled) + _split_seasons(frame["month"], options)
    left_out = [each for ledger in ledgers for each in ledger.left_out]
    return Visits({"visits": visits, "sites": cells}, lists, left_out, warnings)


def _visit_frame(
    site: np.ndarray, day: np.ndarray, centres: np.ndarray, length: np.ndarray, season_start: int
) -> pd.DataFrame:
    longest = np.maximum.reduceat(length, np.searchsorted(site, np.arange(len(centres))))
    season, day_of_season = seasons_of(day, season_start)
    return pd.DataFrame(
        {
            "site": site + 1,
            "season": season,
            "x": centres[site, 0],
            "y": centres[site, 1],
            "list_length": length,
            "relative_list_length": length / np.maximum(largest_nearby(centres, longest, NEIGHBORHOOD), 1)[site],
            "day": day_of_season.astype(np.int64),  # wide enough for a formula's day**3
            "month": dates.calendar(day)[1].astype(np.int64),
        },
        copy=False,
    )


def _covariate(name: str, seen: Sightings, visit: np.ndarray, size: int) -> np.ndarray:
    if seen.zero_filled and name in seen.outings.table:
        return commonest(seen.outings.table.frame[name].iloc[seen.rows], visit, size)
    return commonest(seen.records.table.frame[name].iloc[seen.used], visit[seen.outing], size)


def _recorders(seen: Sightings, visit: np.ndarray, size: int) -> np.ndarray | None:
    if "recorder" not in seen.outings.columns:
        return None
    names = seen.outings.table.frame[seen.outings.columns["recorder"]].iloc[seen.rows]
    return pd.factorize(commonest(names, visit, size), sort=True)[0].astype(np.int32)


def _site_table(centres: np.ndarray, grid: Grid) -> Table:
    sites = pd.DataFrame({"site": np.arange(len(centres)) + 1})
    if grid.crs is not None:
        longitude, latitude = grid.degrees(centres[:, 0], centres[:, 1])
        grid.require_true_areas(longitude, latitude)
        sites = sites.assign(latitude=latitude, longitude=longitude)
    return Table(sites, "the grid's cells")


def _account(visits: pd.DataFrame, seen: Sightings, terms: str | None, options: RecordOptions) -> list[str]:
    what = "a checklist" if options.by_checklist else "a site and a date"
    lines = [f"A site is a cell of {show(options.cell_size)} m, and a visit is {what}"]
    if seen.zero_filled:
        lines.append(
            f"Zero-filled: {counted(int((visits['list_length'] == 0).sum()), 'visit')} found none of the species"
        )
    if terms is not None:
        lines.append("The lists hold only some of the species seen, so their length is no measure of effort")
    if options.season_start > 1:
        month = calendar.month_name[options.season_start]
        lines.append(f"A season starts on 1 {month}, which is its day 1, and is named by the year in which it starts")
    if options.months == "recorded":
        lines.append("For each species, only the months in which it was recorded count")
    return lines


def _doubts(visits: Table, day: np.ndarray, centres: np.ndarray, lists: Lists, zero_filled: bool) -> list[str]:
    """Signs that the visits are not what the user meant, although they can be made."""
    doubts, size = [], lists.grid.cell_size
    if len(lists.counts) == 1 and len(lists.visits) == len(day):
        doubts.append(
            "The records hold one species, so every visit detects it. Non-detections come from records of other "
            "species: give the records of the whole group, or all of eBird's sampling events as `events`."
        )
    if size < 50:
        doubts.append(f"`cell_size` is in metres, so cells are {show(size)} m wide. Give 1000 for 1 km.")
    if np.ptp(centres, axis=0).max() <= 2 * size:
        doubts.append(
            f"All records lie in {counted(len(centres), 'cell')}. Check `cell_size`, and that any x and y are in "
            "metres, not kilometres."
        )
    if zero_filled:
        doubts += _beyond_the_records(visits.frame)
    return doubts + stray_visits(visits, day, centres, lists.grid)


def _beyond_the_records(visits: pd.DataFrame) -> list[str]:
    """Sampling events of years that the records do not cover would all count as non-detections."""
    found, season = visits["list_length"] > 0, visits["season"]
    first, last = season[found].min(), season[found].max()
    outside = ~season.between(first, last)
    if outside.sum() * found[~outside].mean() < 20:  # the visits that would have been expected to find something
        return []
    return [
        f"The records run from {first} to {last}, and {counted(int(outside.sum()), 'visit')} in other seasons found "
        f"nothing. If the sampling events cover more years than the records do, give years=[{first}, {last}]."
    ]


def _split_seasons(month: pd.Series, options: RecordOptions) -> list[str]:
    """Whether one season ends and the next begins in the midst of the visits, or of the `months` chosen."""
    start, chosen = options.season_start, options.listed_months
    ends, middle = ([(start + step - 1) % 12 + 1 for step in steps] for steps in ((-1, 0), (5, 6)))
    visits = np.bincount(month, minlength=13)
    if chosen is not None:
        split = set(ends) <= set(chosen) and not set(middle) & set(chosen)
    else:
        split = visits[ends].min() > max(2 * visits[middle].sum(), 20)
    if not split:
        return []
    last, first = (calendar.month_name[each] for each in ends)
    span = "is a calendar year" if start == 1 else f"starts in {first}"
    return [
        f"A season {span}, so the {last} and {first} of one summer or winter are in two. To keep them together, give "
        f"season_start={middle[1]}."
    ]
