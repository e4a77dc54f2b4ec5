"""A scheme's visits as arrays: who went where and when, and how long a list they made."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, counted
from jaxocc.readers.records.lists import Lists
from jaxocc.surveys.selection import coordinates
from jaxocc.surveys.surveys import Surveys

_ENOUGH_LONG_LISTS = 0.2  # the share of lists with three species, below which those with fewer must serve too


@dataclass(frozen=True)
class Recording:
    surveys: Surveys
    lists: Lists

    @classmethod
    def of(cls, surveys: Surveys) -> "Recording":
        if (lists := surveys._lists) is None:
            raise InputError(
                "Trend needs the records of a whole group of species, read by `Surveys.from_records`. For planned "
                'surveys, use Occupancy with occupancy="rw(season) + (1 | site)".'
            )
        if len(surveys._seasons) < 3:
            raise InputError(
                f"The records span {counted(len(surveys._seasons), 'season')}, and a trend needs at least 3. "
                "Give more years of records, or use Occupancy."
            )
        if len(lists.counts) < 2 and lists.effort is None:
            raise InputError(
                "The records hold one species, so no visit missed it. Give the records of its whole group, or all of "
                "eBird's sampling events as `events`."
            )
        return cls(surveys, lists)

    @property
    def visits(self) -> pd.DataFrame:
        return self.surveys._tables["visits"].frame

    @property
    def site(self) -> np.ndarray:
        return self.surveys._site_of["visits"]

    @cached_property
    def season(self) -> np.ndarray:
        return self.surveys._unit_season[self.surveys._unit_of["visits"]]

    @property
    def day(self) -> np.ndarray:
        return self.visits["day"].to_numpy()

    @property
    def length(self) -> np.ndarray:
        return self.visits["list_length"].to_numpy()

    @cached_property
    def xy(self) -> np.ndarray:
        return coordinates(self.surveys, self.surveys._sites)

    def usable_records(self) -> pd.Series:
        """By species: those on lists with enough others."""
        counts, long = self.lists.counts, (self.length > self.fewest_others)[self.lists.visits]
        return pd.Series(np.bincount(np.repeat(np.arange(len(counts)), counts), long, len(counts)), counts.index)

    def decades(self, seasons: np.ndarray) -> np.ndarray:
        """From the middle of the scheme's span."""
        return (seasons - (self.surveys._seasons[0] + self.surveys._seasons[-1]) / 2) / 10

    @cached_property
    def decade(self) -> np.ndarray:
        return self.decades(self.visits["season"].to_numpy(float))

    def centred(self, xy: np.ndarray) -> np.ndarray:
        """Coordinates, in units of the sites' root mean square distance from their centre."""
        return (xy - self.xy.mean(axis=0)) / (np.sqrt(self.xy.var(axis=0).sum()) or 1)

    @cached_property
    def fewest_others(self) -> int:
        """How many other species a list needs, if it is to say whether this one was there.

        A complete checklist needs none. Otherwise, a list of one is often a casual record of something showy.
        """
        if self.lists.effort is not None or not self.length.min():
            return 0
        return 2 if (self.length >= 3).mean() >= _ENOUGH_LONG_LISTS and len(self.lists.counts) > 5 else 1
