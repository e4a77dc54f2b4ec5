"""Whether the data can speak of a trend in a region and period at all. A model would give a number regardless."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxocc.errors import counted
from jaxocc.surveys.surveys import Surveys

FEWEST_DETECTIONS = 10  # site-seasons, in the period
FEWEST_VISITED = 10  # site-seasons, in its first third and in its last
_THIN_SHARE, _THIN_RANGE = 0.1, (10, 50)  # a thin season has fewer sites than that share of the median, kept in range
_UNFINISHED = 0.1  # the share of earlier seasons' visits that came later than the last season's last


def season_flags(surveys: Surveys) -> np.ndarray:
    """For each season: "thin" or "unfinished", if it is at an end and no trend should rest on it; otherwise ""."""
    unit, size = surveys._unit_of["visits"], len(surveys._seasons)
    visited = np.bincount(surveys._unit_season[np.unique(unit[unit >= 0])], minlength=size)
    usual = np.median(visited)
    thin = visited < min(np.clip(_THIN_SHARE * usual, *_THIN_RANGE), usual / 2)
    flags = np.where(np.logical_and.accumulate(thin) | np.logical_and.accumulate(thin[::-1])[::-1], "thin", "")
    flags = flags.astype(object)
    if surveys._from_records and size > 1:
        day, last = surveys._tables["visits"].frame["day"].to_numpy(), surveys._unit_season[unit] == size - 1
        later = (day[~last] > day[last].max()).mean()
        if later > _UNFINISHED and (1 - later) ** last.sum() < 0.01:  # which a few visits could be by chance
            flags[-1] = "unfinished"
    return flags


@dataclass(frozen=True)
class Evidence:
    """`visited` and `detected` count the sites, as (region, season). A region named None is the whole area."""

    regions: list[str | None]
    seasons: pd.Index
    flags: np.ndarray
    visited: np.ndarray
    detected: np.ndarray

    @classmethod
    def of(cls, surveys: Surveys, species: str, codes: np.ndarray, regions: list[str | None]) -> "Evidence":
        """`codes` has the region of each of the surveys' sites, or -1."""
        results, unit, shape = (
            surveys._results(species),
            surveys._unit_of["visits"],
            (len(regions), len(surveys._seasons)),
        )

        def sites(among: np.ndarray) -> np.ndarray:
            units = np.unique(unit[among & (unit >= 0)])
            region = codes[surveys._unit_site[units]]
            cells = (region * shape[1] + surveys._unit_season[units])[region >= 0]
            return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

        return cls(regions, surveys._seasons, season_flags(surveys), sites(results >= 0), sites(results == 1))

    def at(self, places: np.ndarray) -> "Evidence":
        """In only some of the seasons."""
        return Evidence(
            self.regions, self.seasons[places], self.flags[places], self.visited[:, places], self.detected[:, places]
        )

    @property
    def sound(self) -> np.ndarray:
        """The places of the seasons that have no flag."""
        return np.flatnonzero(self.flags == "")

    def flagged(self, places: Iterable[int]) -> list[str]:
        """A clause for each of those seasons that has a flag."""
        why = {"thin": "has too few visits", "unfinished": "is unfinished"}
        return [f"{self.seasons[place]} {why[self.flags[place]]}" for place in places if self.flags[place]]

    def reason(self, region: int, places: np.ndarray | None = None) -> str:
        """Why there can be no trend over those seasons, by default the sound ones; or ""."""
        places, name = self.sound if places is None else places, self.regions[region]
        where, found = "" if name is None else f" in {name}", int(self.detected[region, places].sum())
        if not self.detected[region].any():
            return f"There is no usable record of it{where}."
        when = f" from {self.seasons[places[0]]} to {self.seasons[places[-1]]}"
        if found < FEWEST_DETECTIONS:
            sites = counted(found, "site-season")
            return f"It has usable records from {sites}{where}{when}; a trend needs {FEWEST_DETECTIONS}."
        third = max(1, len(places) // 3)
        for end, part in (("first", places[:third]), ("last", places[-third:])):
            if (visited := int(self.visited[region, part].sum())) < FEWEST_VISITED:
                return (
                    f"The {end} third of the period{when} has usable visits to "
                    f"{counted(visited, 'site-season')}{where}; a trend needs {FEWEST_VISITED}."
                )
        return ""
