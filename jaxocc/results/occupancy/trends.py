"""Trends as schemes publish them, from draws of an occupancy index: see docs/trend.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, listing
from jaxocc.results.assess.summaries import STATISTICS, summarise
from jaxocc.results.occupancy.evidence import Evidence

CLASSES = ("strong decline", "weak decline", "little change", "weak increase", "strong increase")
_BREAKS = (-2.73, -1.14, 1.16, 2.81)  # between them, in percent a year: a half or a quarter lost in 25 years, and back
RED_LIST = {"prob_vulnerable": 0.3, "prob_endangered": 0.5, "prob_critical": 0.8}  # each fall under criterion A2
_GRADES = {"good": (2.0, 50), "fair": (5.0, 25)}  # the most half-width of the 95% interval; the fewest detections
_COVERED, _FEWEST_SEASONS = 2 / 3, 3  # of a period, that must have sound data
TREND = ("trend", "trend_lower", "trend_upper", "prob_increase")
TRENDS = ("start", "end", *TREND, "class", "class_probability", "grade", "detections", "reason")
FALLS = ("years", "start", "end", "fall", "fall_lower", "fall_upper", *RED_LIST, "grade", "reason")


def logs(draws: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(draws, np.finfo(np.float32).tiny))  # psi is float32, and can round to 0


def times_of(seasons: pd.Index) -> np.ndarray:
    """Seasons that are not numbers count as a year apart."""
    return seasons.to_numpy(float) if pd.api.types.is_numeric_dtype(seasons) else np.arange(len(seasons), dtype=float)


def growth(draws: np.ndarray, times: np.ndarray) -> np.ndarray:
    """In percent a year, along the least-squares line through the log of each draw's index."""
    centred = times - times.mean()
    return 100 * np.expm1(logs(draws) @ centred / (centred @ centred))


def interval(name: str, values: np.ndarray, prob: float = 0.95) -> dict[str, float]:
    mean, _, lower, upper = map(float, summarise(values, prob))
    return {name: mean, f"{name}_lower": lower, f"{name}_upper": upper}


def classified(rates: np.ndarray, prob: float = 0.95) -> dict[str, Any]:
    """A trend from draws of its growth, with the class of its mean."""
    place, several = np.digitize(rates.mean(), _BREAKS), 1 if len(rates) > 1 else np.nan
    chances = {"prob_increase": rates > 0, "class_probability": np.digitize(rates, _BREAKS) == place}
    found = {name: several * float(each.mean()) for name, each in chances.items()}
    return interval("trend", rates, prob) | found | {"class": CLASSES[place]}


def period(evidence: Evidence, start: float | None, end: float | None) -> tuple[np.ndarray, str]:
    """The places of its sound seasons, and the reason if they cannot stand for it."""
    times, sound = times_of(evidence.seasons), evidence.sound
    start, end = times[sound[0]] if start is None else start, times[sound[-1]] if end is None else end
    places = sound[(times[sound] >= start) & (times[sound] <= end)]
    if len(places) >= _FEWEST_SEASONS and np.ptp(times[places]) >= _COVERED * (end - start):
        return places, ""
    held = f"only {listing(evidence.seasons[places], 4)}" if len(places) else "no season"
    return (
        places,
        f"From {start:g} to {end:g}, {held} had enough visits. "
        f"A trend needs {_FEWEST_SEASONS}, over two thirds of the period.",
    )


def require_ordered(start: float | None, end: float | None) -> None:
    if start is not None and end is not None and start >= end:
        raise InputError(f"The period runs from {start:g} to {end:g}. Give the earlier season first.")


@dataclass(frozen=True)
class Courses:
    """The index of one species as (draw, region, season), beside the evidence for it."""

    draws: np.ndarray
    evidence: Evidence
    converged: bool

    def _rates(self, region: int, start: float | None, end: float | None) -> tuple[dict[str, Any], np.ndarray | None]:
        """What any table says of the period; and the draws of its growth, unless that has a reason."""
        evidence, (places, reason) = self.evidence, period(self.evidence, start, end)
        if not evidence.detected[region].any() or not reason:
            reason = evidence.reason(region, places)
        facts: dict[str, Any] = {
            "detections": int(evidence.detected[region, places].sum()),
            "reason": reason,
            "grade": "",
        }
        if len(places):
            facts |= {"start": evidence.seasons[places[0]], "end": evidence.seasons[places[-1]]}
        if reason:
            return facts, None
        rates = growth(self.draws[:, region, places], times_of(evidence.seasons)[places])
        half = np.ptp(summarise(rates, 0.95)[2:]) / 2
        met = (grade for grade, (most, fewest) in _GRADES.items() if half <= most and facts["detections"] >= fewest)
        return facts | {"grade": next(met, "poor") if self.converged else "poor"}, rates

    def trends(self, start: float | None = None, end: float | None = None, prob: float = 0.95) -> pd.DataFrame:
        """A row for each region."""
        each = (self._rates(region, start, end) for region in range(self.draws.shape[1]))
        rows = [facts | ({"class": ""} if rates is None else classified(rates, prob)) for facts, rates in each]
        return pd.DataFrame(rows, columns=TRENDS)

    def falls(self, generation: float | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Each region's fall in percent, over the latest ten years or three generations."""
        years, end, rows = max(10, 3 * (generation or 0)), times_of(self.evidence.seasons)[self.evidence.sound[-1]], []
        for region in range(self.draws.shape[1]):
            facts, rates = self._rates(region, end - np.ceil(years), end)
            if rates is not None:
                fall = 1 - (1 + rates / 100) ** years
                facts |= interval("fall", 100 * fall, prob)
                facts |= {name: float((fall >= least).mean()) for name, least in RED_LIST.items() if len(fall) > 1}
            rows.append(facts | {"years": years})
        return pd.DataFrame(rows, columns=FALLS)

    def index(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each region and season. A region without evidence has a `reason` and no numbers."""
        evidence, (_, regions, seasons) = self.evidence, self.draws.shape
        reasons = np.repeat([evidence.reason(region) for region in range(regions)], seasons)
        values = np.where(reasons == "", summarise(self.draws.reshape(len(self.draws), -1).T, prob), np.nan)
        columns = {"season": np.tile(evidence.seasons, regions), **dict(zip(STATISTICS, values, strict=True))}
        return pd.DataFrame(columns | {"flag": np.tile(evidence.flags, regions), "reason": reasons})
