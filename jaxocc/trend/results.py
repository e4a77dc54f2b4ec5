"""What is read off a fit of `Trend`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, warn
from jaxocc.occupancy import results as of_terms
from jaxocc.readers.tables import Table
from jaxocc.results.assess.summaries import STATISTICS
from jaxocc.results.occupancy import trends
from jaxocc.results.prediction import typical_draws
from jaxocc.results.sample import Sample
from jaxocc.surveys.new_rows import along
from jaxocc.trend import bias
from jaxocc.trend.landscape import Fitted, Landscape


def _labelled(table: pd.DataFrame, landscape: Landscape) -> pd.DataFrame:
    """A table with as many rows for each region."""
    if landscape.by in table:
        raise InputError(f"`by` cannot be {landscape.by!r}, which is a column of the result. Rename that column.")
    if landscape.by is not None:
        table.insert(0, landscape.by, landscape.labels.repeat(len(table) // len(landscape.labels)))
    return table


def index(result: Fitted, by: str | None = None, cells: Any = None, prob: float = 0.95) -> pd.DataFrame:
    return _labelled((landscape := Landscape(result, by, cells)).courses().index(prob), landscape)


def trend(
    result: Fitted,
    start: int | None = None,
    end: int | None = None,
    by: str | None = None,
    cells: Any = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    trends.require_ordered(start, end)
    courses = (landscape := Landscape(result, by, cells)).courses()
    if flagged := courses.evidence.flagged(np.flatnonzero(courses.evidence.seasons.isin([start, end]))):
        warn(f"The period is cut short, since {' and '.join(flagged)}.")
    return _labelled(courses.trends(start, end, prob), landscape)


def red_list(
    result: Fitted, generation: float | None = None, by: str | None = None, cells: Any = None, prob: float = 0.95
) -> pd.DataFrame:
    return _labelled((landscape := Landscape(result, by, cells)).courses().falls(generation, prob), landscape)


def ends(result: Fitted, start: Any, end: Any) -> tuple[Any, Any]:
    """By default, the first and last sound seasons. One that has a flag gets a warning."""
    evidence = Landscape(result).evidence()
    usual = zip((start, end), evidence.sound[[0, -1]], strict=True)
    places = np.array([place if given is None else result.analysis.season_place(given) for given, place in usual])
    if flagged := evidence.flagged(np.unique(places)):
        warn(f"This rests mostly on extrapolation, since {' and '.join(flagged)}.")
    return tuple(evidence.seasons[places])


def change(result: Fitted, start: Any, end: Any, by: str | None, relative: bool, prob: float) -> pd.DataFrame:
    courses, (start, end) = (landscape := Landscape(result, by)).courses(), ends(result, start, end)
    first, last = courses.evidence.seasons.get_indexer([start, end])
    table = of_terms.differences(courses.draws, first, last, relative, prob)
    between = np.arange(min(first, last), max(first, last) + 1)
    reasons = pd.Series([courses.evidence.reason(region, between) for region in table.index])
    table = pd.concat([pd.DataFrame({"start": start, "end": end}, table.index), table.mask(reasons != "")], axis=1)
    return _labelled(table.assign(reason=reasons), landscape)


def area_of_occupancy(
    result: Fitted, season: Any = None, by: str | None = None, cells: Any = None, prob: float = 0.95
) -> pd.DataFrame:
    landscape, season = Landscape(result, by, cells), ends(result, None, season)[1]
    (side, areas), evidence = landscape.areas(result.analysis.season_place(season)), landscape.evidence()
    table = pd.DataFrame({"season": season, "square_km": side, "cells": np.bincount(landscape.codes)})
    table = table.assign(**of_terms.summarised(areas.T, prob), reason=[evidence.reason(each) for each in table.index])
    table.loc[table["reason"] != "", list(STATISTICS)] = np.nan
    return _labelled(table, landscape)


def _in_range(result: Fitted) -> np.ndarray:
    recording = result.analysis.recording
    return bias.near_records(
        recording.xy, np.unique(recording.site[recording.surveys._results(result.analysis.species[0]) == 1])
    )


def mapped_sites(result: Fitted) -> np.ndarray:
    """Those where a change may be shown."""
    landscape = Landscape(result, result.analysis.by)
    evidence = landscape.evidence()
    return (
        _in_range(result)
        & np.array([not evidence.reason(each) for each in range(len(landscape.labels))])[landscape.codes]
    )


def risk_of_bias(result: Fitted, by: str | None = None) -> pd.DataFrame:
    landscape = Landscape(result, by)
    labels = ["all"] if by is None else list(landscape.labels)
    return bias.measures(result.analysis.recording.surveys, np.where(_in_range(result), landscape.codes, -1), labels)


def detection_curve(result: Fitted, variable: str = "day", season: Any = None, prob: float = 0.95) -> pd.DataFrame:
    if variable != "day":
        return of_terms.detection_curve(result, variable, season, prob)
    rows = along("day", {"day": True}, result.analysis.chosen.visits)
    when = {} if season is None else {"season": result.analysis.chosen.seasons[result.analysis.season_place(season)]}
    draws = typical_draws(result.analysis, Sample(result.record), Table(rows.assign(**when), "the days"), "detection")
    return rows.assign(**of_terms.summarised(draws.reshape(len(rows), -1).T, prob))
