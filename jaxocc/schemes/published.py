"""What a scheme publishes, as tables: trends, Red List evidence, indicators with their verdicts, and its recording."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxocc.readers.labels import as_text
from jaxocc.results.assess.summaries import STATISTICS
from jaxocc.results.occupancy.evidence import Evidence, season_flags
from jaxocc.results.occupancy.trends import FALLS, TREND, TRENDS, Courses, classified, period
from jaxocc.schemes import summary, trends
from jaxocc.schemes.batch import Batch
from jaxocc.schemes.publishing import WHOLE
from jaxocc.schemes.tables import STATUSES, fitted_species, indicator_seasons
from jaxocc.surveys.selection import site_regions
from jaxocc.trend import bias

FILES = ("trends.csv", "red_list.csv", "indicators.csv", "verdicts.csv", "recording.csv")
_SHORT_TERM = 5  # years
_AREA = ("area_km2", "area_lower", "area_upper")
_SMOOTHED = {"mean": "smoothed", "lower": "smoothed_lower", "upper": "smoothed_upper"}
_YEARS = {"start": "Int64", "end": "Int64"}
Span = tuple[float | None, float | None]


class Published(NamedTuple):
    courses: dict[str, list[Courses]]  # of each fitted species
    regions: list[str]
    periods: dict[str, Span]
    tables: dict[str, pd.DataFrame]


def names_of(courses: list[Courses]) -> list[str]:
    """The regions, in order."""
    return [WHOLE if name is None else name for each in courses for name in each.evidence.regions]


def _by_species(batch: Batch, made: Published) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Trends, and Red List evidence. A species that was not fitted has its reason in every row."""
    scheme, rates, falls = batch.scheme, [], []
    generations = {scheme.surveys._species_name(name): years for name, years in scheme.config.generations.items()}
    for each in scheme.species:
        facts = each._asdict() if each.status else batch.outcomes[each.name].facts
        courses, keys = made.courses.get(each.name), {"species": each.name, "status": facts["status"]}
        if courses is None:
            blank = pd.DataFrame({"region": made.regions, "reason": facts["reason"], **keys})
            rates += [blank.assign(period=name) for name in made.periods]
            falls.append(blank)
            continue
        keys["region"] = names_of(courses)
        rates += [
            pd.concat([one.trends(*span) for one in courses]).assign(**keys, period=name)
            for name, span in made.periods.items()
        ]
        areas = batch.outcomes[each.name].arrays.get("areas", np.full((1, len(_AREA)), np.nan))
        fall = pd.concat([one.falls(generations.get(each.name)) for one in courses]).assign(**keys)
        falls.append(fall.assign(**dict(zip(_AREA, np.broadcast_to(areas, (len(fall), len(_AREA))).T, strict=True))))
    columns = (
        ["species", "region", "period", *TRENDS, "status"],
        ["species", "region", *FALLS[:-2], *_AREA, *FALLS[-2:], "status"],
    )
    first, second = (
        pd.DataFrame([row for part in parts for row in part.to_dict("records")], columns=names).astype(_YEARS)
        for parts, names in zip((rates, falls), columns, strict=True)
    )
    return first.astype({"detections": "Int64"}), second


def _members(batch: Batch, made: Published) -> Iterator[tuple[str, str, list[np.ndarray]]]:
    """Each group and region, with the indices of its species that converged and have evidence there."""
    scheme, usable = batch.scheme, dict[tuple[str, str], np.ndarray]()
    for species, courses in made.courses.items():
        for each in (each for each in courses if each.converged):
            named = enumerate(names_of([each]))
            usable |= {
                (species, name): each.draws[:, place] for place, name in named if not each.evidence.reason(place)
            }
    groups = {name: {*map(scheme.surveys._species_name, each)} for name, each in scheme.config.groups.items()}
    for group, members in ({WHOLE: {*made.courses}} | groups).items():
        for region in made.regions:
            yield group, region, [usable[name, region] for name in sorted(members) if (name, region) in usable]


def _verdict(smooth: np.ndarray | None, evidence: Evidence, span: Span) -> dict[str, Any]:
    """From the smoothed indicator at the period's two ends."""
    places, reason = period(evidence, *span)
    if reason or smooth is None:
        return {"reason": reason or "No species has converged with enough records there."}
    (start, end), (first, last) = evidence.seasons[places[[0, -1]]], smooth[:, places[[0, -1]]].T
    found = classified(100 * ((last / first) ** (1 / (end - start)) - 1))
    verdict = "increase" if found["trend_lower"] > 0 else "decline" if found["trend_upper"] < 0 else "no clear change"
    return found | {"start": start, "end": end, "verdict": verdict, "reason": ""}


def _indicators(batch: Batch, made: Published) -> tuple[pd.DataFrame, pd.DataFrame]:
    (places, baseline), series, verdicts = indicator_seasons(batch), [], []
    seasons, none = batch.scheme.seasons[places], np.zeros((0, len(places)))
    calendar = Evidence([], seasons, np.full(len(places), ""), none, none)
    for group, region, indices in _members(batch, made):
        keys, smooth = {"group": group, "region": region, "species_count": len(indices)}, None
        if indices:
            draws = trends.indicator([each[:, places] for each in indices], baseline)
            smooth = trends.smoothed(draws, seasons, baseline)
            curve = trends.by_season(smooth, seasons)[list(_SMOOTHED)].rename(columns=_SMOOTHED)
            series += trends.by_season(draws, seasons).join(curve).assign(**keys).to_dict("records")
        verdicts += [keys | {"period": name} | _verdict(smooth, calendar, span) for name, span in made.periods.items()]
    judged = ["group", "region", "period", "species_count", "start", "end", *TREND, "class", "class_probability"]
    return (
        pd.DataFrame(series, columns=["group", "region", "species_count", "season", *STATISTICS, *_SMOOTHED.values()]),
        pd.DataFrame(verdicts, columns=[*judged, "verdict", "reason"]).astype(_YEARS),
    )


def _recording(batch: Batch) -> pd.DataFrame:
    surveys, column = batch.scheme.surveys, batch.scheme.config.regions
    if not surveys._from_records:  # planned surveys have no lists
        return pd.DataFrame(columns=["region", "season", "visits", *bias.MEASURES, "flag"])
    parts = [bias.measures(surveys, np.zeros(len(surveys._sites), int), [WHOLE])]
    if column is not None:
        codes, labels = site_regions(surveys, surveys._sites, column)
        parts.append(bias.measures(surveys, codes, [as_text(each) for each in labels]))
    return pd.concat(parts, ignore_index=True)


def publish(batch: Batch) -> Published:
    scheme, surveys = batch.scheme, batch.scheme.surveys
    outcomes = {name: batch.outcomes[name] for name in fitted_species(batch, STATUSES[:2])}
    courses = {
        name: summary.courses(each.facts, each.arrays, surveys, name, scheme.seasons) for name, each in outcomes.items()
    }
    regions = list(dict.fromkeys([WHOLE, *(name for each in courses.values() for name in names_of(each))]))
    first, last = surveys._seasons[season_flags(surveys) == ""][[0, -1]]
    usual = {"long": [first, last], "short": [max(first, last - _SHORT_TERM), last]}
    made = Published(
        courses, regions, {name: (start, end) for name, (start, end) in (scheme.config.periods or usual).items()}, {}
    )
    return made._replace(
        tables=dict(zip(FILES, (*_by_species(batch, made), *_indicators(batch, made), _recording(batch)), strict=True))
    )
