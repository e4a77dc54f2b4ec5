"""What a batch keeps of one species' fit. Every table is made from this, so periods can change with no new fit."""

from typing import Any

import numpy as np
import pandas as pd

from jaxocc.results.assess.summaries import STATISTICS
from jaxocc.results.occupancy.evidence import Evidence, season_flags
from jaxocc.results.occupancy.trends import Courses
from jaxocc.schemes import trends
from jaxocc.surveys.surveys import Surveys
from jaxocc.trend.fit import TrendFit

_DRAWS, _REGIONAL_DRAWS = 1000, 400


def _shuffled(draws: np.ndarray, count: int, seed: int) -> np.ndarray:
    """So that pairing the species' draws pairs neither their chains nor their iterations."""
    return draws[np.resize(np.random.default_rng(seed).permutation(len(draws)), count)]


def summarised(fit: Any, regions: str | None, cells: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Its part of the species' facts, and its arrays. Those by region have the whole area first."""
    options, graded = {} if cells is None else {"cells": cells}, isinstance(fit, TrendFit)
    groupings = [None] if regions is None else [None, regions]
    whole, *parts = every = [fit._courses(by, **options) for by in groupings]
    draws, seasons = whole.draws[:, 0], whole.evidence.seasons
    arrays = {name: np.vstack([getattr(each.evidence, name) for each in every]) for name in ("visited", "detected")}
    arrays |= {
        "index": (whole.index() if graded else fit.index())[list(STATISTICS)].to_numpy(),
        "draws": _shuffled(draws, _DRAWS, fit.seed),
    }
    facts: dict[str, Any] = {"regions": [name for each in parts for name in each.evidence.regions]}
    if parts:
        arrays["regional"] = _shuffled(parts[0].draws, _REGIONAL_DRAWS, fit.seed).astype(np.float32)
    if not graded:
        return facts | trends.trend(draws, seasons), arrays
    areas = pd.concat([fit.area_of_occupancy(by=by, cells=cells) for by in groupings])
    arrays["areas"], sound = areas[["mean", "lower", "upper"]].to_numpy(), whole.evidence.sound
    reason = whole.trends()["reason"].iloc[0]
    return facts | ({"reason": reason} if reason else trends.trend(draws[:, sound], seasons[sound])), arrays


def courses(
    facts: dict[str, Any], arrays: dict[str, np.ndarray], surveys: Surveys, species: str, seasons: pd.Index
) -> list[Courses]:
    """Those of the whole area, and of any regions."""
    places, converged = surveys._seasons.get_indexer(seasons), facts["status"] == "converged"
    if "visited" not in arrays:  # the first release kept no counts
        evidence = Evidence.of(surveys, species, np.zeros(len(surveys._sites), int), [None]).at(places)
        return [Courses(arrays["draws"][:, None], evidence, converged)]
    flags, visited, detected = season_flags(surveys)[places], arrays["visited"], arrays["detected"]
    found = [Courses(arrays["draws"][:, None], Evidence([None], seasons, flags, visited[:1], detected[:1]), converged)]
    if facts["regions"]:
        found.append(
            Courses(
                arrays["regional"], Evidence(facts["regions"], seasons, flags, visited[1:], detected[1:]), converged
            )
        )
    return found
