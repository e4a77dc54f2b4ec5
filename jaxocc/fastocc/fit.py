"""FastOcc's `Fit`, whose report speaks of the paper."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxocc.errors import checked, counted, warn
from jaxocc.occupancy import results
from jaxocc.occupancy.findings import findings
from jaxocc.occupancy.fit import OccupancyFit
from jaxocc.occupancy.structure import Structure
from jaxocc.readers.labels import as_text
from jaxocc.results.occupancy.evidence import Evidence
from jaxocc.results.occupancy.trends import Courses
from jaxocc.results.references import DIANA_2023
from jaxocc.results.result import Probability
from jaxocc.surveys.selection import site_regions

if TYPE_CHECKING:  # it loads matplotlib
    from jaxocc.results.reporting import Narrative

_MOST_DOUBTS = 10


def _methods(structure: Structure) -> str:
    chosen, has = structure.chosen, structure.data.terms
    terms = [structure.fixed("occupancy").label, *["a Gaussian process over seasons"] * ("season" in has)]
    for space in (field.space for field in structure.fields()):
        kernel = space.options.kernel.replace("_", " ")
        terms.append(f"a Gaussian process over space, with the {kernel} kernel, computed by {space.description}")
    terms += ["an independent effect of each site"] * ("site" in has)
    seasonal = "; and an effect of each season" * ("detection_season" in has)
    return (
        f"We fitted the occupancy model of Diana et al. (2023) to {counted(len(chosen.visit_unit), 'visit')} to "
        f"{counted(len(chosen.sites), 'site')} in {counted(len(chosen.seasons), 'season')}. The logit of the occupancy "
        f"of {structure.species} had these terms: {'; '.join(terms)}. The logit of detection had these: "
        f"{structure.fixed('detection').label}{seasonal}. The occupancy index is the mean probability of occupancy "
        "over all sites."
    )


class FastOccFit(OccupancyFit):
    """A fit of `FastOcc`."""

    def _evidence(self, by: str | None) -> Evidence:
        surveys, chosen = self._result.analysis.surveys, self._result.analysis.chosen
        codes, names = np.full(len(surveys._sites), -1), [None]
        regions, labels = (0, names) if by is None else site_regions(surveys, chosen.sites, by)
        codes[surveys._sites.get_indexer(chosen.sites)] = regions
        whole = Evidence.of(surveys, self._result.analysis.species[0], codes, [by and as_text(each) for each in labels])
        return whole.at(surveys._seasons.get_indexer(chosen.seasons))

    def _courses(self, by: str | None) -> Courses:
        return Courses(results.index_draws(self._result, by)[1], self._evidence(by), self.converged)

    def _warn(self, by: str | None, ends: list[Any] | None = None) -> None:
        """Of numbers that the data cannot support: over the sound seasons, or between two."""
        evidence, places, doubts = self._evidence(by), None, []
        if ends is not None:
            first, last = np.sort(evidence.seasons.get_indexer(ends))
            places, doubts = np.arange(first, last + 1), [f"{each}." for each in evidence.flagged({first, last})]
        doubts += filter(None, (evidence.reason(region, places) for region in range(len(evidence.regions))))
        if doubts:
            warn(f"Some of this is extrapolation, and should not be reported. {' '.join(doubts[:_MOST_DOUBTS])}")

    @checked
    def index(self, by: str | None = None, prob: Probability = 0.95) -> pd.DataFrame:
        """The mean probability of occupancy, as for `Occupancy`. It warns of a region with too few records."""
        table = super().index(by, prob)
        if by is not None:
            self._warn(by)
        return table

    @checked
    def change(
        self,
        start: Any = None,
        end: Any = None,
        *,
        by: str | None = None,
        relative: bool = False,
        prob: Probability = 0.95,
    ) -> pd.DataFrame:
        """The index in `end` less that in `start`, as for `Occupancy`. It warns if the records cannot support that."""
        table = super().change(start, end, by=by, relative=relative, prob=prob)
        self._warn(by, [table["start"].iloc[0], table["end"].iloc[0]])
        return table

    def _term_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def _narrative(self) -> "Narrative":
        from jaxocc.occupancy import report
        from jaxocc.results.reporting import Narrative

        sections = report.sections(self._result, each_term=False)
        return Narrative(findings(self._result), sections, _methods(self._result.analysis.structure), [DIANA_2023])
