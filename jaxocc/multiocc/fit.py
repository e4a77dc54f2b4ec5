"""MultiOcc's `Fit`."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxocc.errors import checked
from jaxocc.fitting.surveys_fit import SurveysFit
from jaxocc.multiocc import results
from jaxocc.multiocc.analysis import MultiOccAnalysis
from jaxocc.results.result import Probability, Result

if TYPE_CHECKING:  # these load matplotlib
    from jaxocc.multiocc.plots import MultiOccPlots
    from jaxocc.results.reporting import Narrative


class MultiOccFit(SurveysFit):
    """A fit of `MultiOcc`."""

    _result: Result[MultiOccAnalysis]

    @checked
    def occupancy(self, prob: Probability = 0.95, *, given_data: bool = False) -> pd.DataFrame:
        """The probability of occupancy (psi) for each site, season and species, surveyed or not.

        Columns: site, season, species, x and y if known, mean, sd, the central interval's lower and upper, and
        `detected`: 1 if any visit found the species, 0 if none did, and missing if nobody looked.

        With `given_data`, it is the probability that the site was occupied given its own results too, which is 1 where
        the species was detected.
        """
        return results.occupancy(self._result, prob, given_data)

    def _occupied_sites(self, visited: bool, prob: float) -> pd.DataFrame:
        return results.occupied_sites(self._result, visited, prob)

    @property
    def plot(self) -> "MultiOccPlots":
        """The figures, such as `fit.plot.map()`. Print it to list them."""
        from jaxocc.multiocc.plots import MultiOccPlots

        return MultiOccPlots(self._result)

    def _tables(self) -> dict[str, pd.DataFrame]:
        table = self.occupancy().assign(given_data=self.occupancy(given_data=True)["mean"])
        return {"occupancy.csv": table, **super()._tables()}

    def _narrative(self) -> "Narrative":
        from jaxocc.multiocc.report import narrative

        return narrative(self._result)
