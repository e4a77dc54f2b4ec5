"""The species listed on each visit, kept sparsely: a scheme has thousands of species and millions of visits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, counted, nearest
from jaxocc.readers.labels import alike
from jaxocc.readers.maps.grid import Grid
from jaxocc.readers.tables import Table

TABLES = ("detections", "recorded_species", "recorders")


@dataclass(frozen=True)
class Lists:
    """What a `Surveys` made from records holds beside its tables."""

    counts: pd.Series  # by species, in alphabetical order: the number of visits that found it
    visits: np.ndarray  # the positions of those visits, one species after another
    grid: Grid
    recorded_months_only: bool
    account: list[str]  # what was read, and how
    effort: str | None = None  # where a list's length does not measure effort: the detection terms that do, if any
    recorders: np.ndarray | None = None  # a number for each visit's main recorder, or -1. Their names are not kept

    def spelling(self, species: str, visits: Table) -> str:
        """The recorded name that differs from `species` at most in case and spaces."""
        if not (found := alike(species, self.counts.index)):
            close = nearest(species, self.counts.index, 0)
            raise InputError(
                f"{visits.name} has no usable record of the species {species!r}. Did you mean {close!r}? "
                "Print the surveys to see the names that were read and the records left out."
            )
        return found[0]

    def results(self, species: str, visits: Table) -> np.ndarray:
        """1 where the species was listed, 0 where only others were, and -1 outside its months if those count."""
        place = self.counts.index.get_loc(self.spelling(species, visits))
        start = int(self.counts.iloc[:place].sum())
        found = self.visits[start : start + self.counts.iloc[place]]
        results = np.zeros(len(visits.frame), np.int8)
        if self.recorded_months_only:
            month = visits.frame["month"].to_numpy()
            results[~np.isin(month, month[found])] = -1
        results[found] = 1
        return results

    def with_results(self, species: str, found: np.ndarray) -> "Lists":
        """With one species listed on just the visits that are marked."""
        parts = np.split(self.visits, np.cumsum(self.counts)[:-1])
        parts[self.counts.index.get_loc(species)] = np.flatnonzero(found).astype(self.visits.dtype)
        return replace(self, counts=pd.Series(map(len, parts), self.counts.index), visits=np.concatenate(parts))

    def describe(self) -> list[str]:
        ranked = self.counts.sort_values(ascending=False, kind="stable")
        lines = [*self.account, f"{counted(len(self.visits), 'detection')} of {counted(len(ranked), 'species')}:"]
        lines += [f"  {name}: {count:,}" for name, count in ranked.iloc[:10].items()]
        return lines + ([f"  and {len(ranked) - 10:,} more"] if len(ranked) > 10 else [])

    def stored(self) -> tuple[dict[str, Table], dict[str, Any]]:
        frames = (
            pd.DataFrame({"visit": self.visits}, copy=False),
            pd.DataFrame({"species": self.counts.index, "visits": self.counts.to_numpy()}),
            *([] if self.recorders is None else [pd.DataFrame({"recorder": self.recorders}, copy=False)]),
        )
        return {kind: Table(frame, kind) for kind, frame in zip(TABLES, frames, strict=False)}, {
            "cell_size": self.grid.cell_size,
            "crs": self.grid.crs,
            "recorded_months_only": self.recorded_months_only,
            "account": self.account,
            **({} if self.effort is None else {"effort": self.effort}),
        }

    @classmethod
    def restore(cls, tables: dict[str, Table], details: dict[str, Any]) -> "Lists":
        detections, species = (tables[kind].frame for kind in TABLES[:2])
        return cls(
            pd.Series(species["visits"].to_numpy(), species["species"].tolist()),
            detections["visit"].to_numpy(),
            Grid(details["cell_size"], details["crs"]),
            details["recorded_months_only"],
            details["account"],
            details.get("effort"),
            tables["recorders"].frame["recorder"].to_numpy() if "recorders" in tables else None,
        )
