"""FastOcc's `Fit`, whose report speaks of the paper."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxocc.errors import counted
from jaxocc.occupancy.findings import findings
from jaxocc.occupancy.fit import OccupancyFit
from jaxocc.occupancy.structure import Structure
from jaxocc.results.references import DIANA_2023

if TYPE_CHECKING:  # it loads matplotlib
    from jaxocc.results.reporting import Narrative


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

    def _term_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def _narrative(self) -> "Narrative":
        from jaxocc.occupancy import report
        from jaxocc.results.reporting import Narrative

        sections = report.sections(self._result, each_term=False)
        return Narrative(findings(self._result), sections, _methods(self._result.analysis.structure), [DIANA_2023])
