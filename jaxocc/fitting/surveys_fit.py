"""What a fit of any occupancy model offers."""

from typing import Any

import pandas as pd

from jaxocc.errors import checked
from jaxocc.fitting.fit import Fit
from jaxocc.results.occupancy import effort
from jaxocc.results.result import Probability


class SurveysFit(Fit):
    def _occupied_sites(self, visited: bool, prob: float) -> pd.DataFrame:
        raise NotImplementedError

    @checked
    def occupied_sites(self, *, visited: bool = False, prob: Probability = 0.95) -> pd.DataFrame:
        """How many of the sites were occupied in each season, given their results; or of those `visited` in it.

        Columns: season; any species; the numbers of `sites`, and of those where the species was `detected`; and the
        mean, sd, lower and upper of the number occupied.
        """
        return self._occupied_sites(visited, prob)

    @checked
    def visits_needed(
        self, probability: Probability = 0.95, table: Any = None, *, prob: Probability = 0.95
    ) -> pd.DataFrame:
        """The number of visits that find a species that is present, with this `probability`.

        They are typical visits, with the covariates at their means and no random effects; or are like each row of a
        `table` of covariates. Columns: any row, species or source; `detection` at one visit; `visits`, which allows
        for the doubt in that; and the `lower` and `upper` ends of the number's interval.
        """
        return effort.visits_needed(self._result, probability, table, prob)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {} if self.method == "map" else {"occupied.csv": self.occupied_sites()}
