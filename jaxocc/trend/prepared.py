"""The surveys as one species' model reads them: with its covariates, and without the visits that do not count."""

from dataclasses import replace

import numpy as np

from jaxocc.readers.tables import LeftOut, Table
from jaxocc.surveys.selection import Selection, select
from jaxocc.surveys.surveys import Surveys
from jaxocc.trend.effort import OF_SITES, Effort
from jaxocc.trend.terms import REGION

_COUNT_THE_SPECIES = ["list_length", "relative_list_length"]


class Prepared(Surveys):
    def __init__(self, effort: Effort, regions: np.ndarray) -> None:
        source, columns = effort.recording.surveys, effort.columns()
        vars(self).update(vars(source))
        self.effort, self.regions = effort, regions
        of_sites = effort.of_sites(at := source._site_of["sites"]) | {REGION: regions[at]}
        added = {"visits": {name: each for name, each in columns.items() if name not in OF_SITES}, "sites": of_sites}
        taken = [*_COUNT_THE_SPECIES, *columns, REGION]
        self._tables = {
            kind: Table(table.frame.drop(columns=taken, errors="ignore").assign(**added[kind]), table.name)
            for kind, table in source._tables.items()
        }

    def _results(self, species: str) -> np.ndarray:
        return self.effort.results

    def selection(self, species: str, occupancy: list[str], detection: list[str]) -> Selection:
        """With the reason for each visit that does not count."""
        chosen = select(self, [species], [*occupancy, "season", REGION], [*detection, "site", "season", "day"])
        results, fewest = self.effort.recording.surveys._results(species), int(self.effort.tables["fewest_others"])
        short = (results >= 0) & (self.effort.results < 0)
        few = "no other species" if fewest == 1 else f"fewer than {fewest} other species"
        counts = {
            "outside the months in which the species was recorded": (results < 0).sum(),
            f"they list {few}, and may be casual records ({(results[short] == 1).sum():,} list this one)": short.sum(),
        }
        lost = (LeftOut(int(count), "visit", reason) for reason, count in counts.items() if count)
        return replace(chosen, left_out=(*self._left_out, *lost))
