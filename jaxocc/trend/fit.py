"""`Trend`'s `Fit`."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from pydantic import PositiveFloat

from jaxocc.errors import checked
from jaxocc.occupancy.fit import OccupancyFit
from jaxocc.results.occupancy.trends import Courses
from jaxocc.results.result import Probability
from jaxocc.trend import results
from jaxocc.trend.landscape import Fitted, Landscape

if TYPE_CHECKING:  # these load matplotlib
    from jaxocc.results.reporting import Narrative
    from jaxocc.trend.plots import TrendPlots


class TrendFit(OccupancyFit):
    """A fit of `Trend`. Where the records cannot support a number, its tables have a `reason` in its place.

    `by` is a column that gives each site's region. `cells` is a table of all the cells that the result should cover,
    visited or not: `x` and `y`, or latitude and longitude, and any `by`. Without it, they are the recorded sites.
    """

    _result: Fitted

    @checked
    def trend(
        self,
        start: int | None = None,
        end: int | None = None,
        *,
        by: str | None = None,
        cells: Any = None,
        prob: Probability = 0.95,
    ) -> pd.DataFrame:
        """The growth of the index in percent a year, along the least-squares line through its log.

        Thin first seasons and an unfinished last one are left out. Columns: the `start` and `end` that were used;
        `trend`, `trend_lower`, `trend_upper` and `prob_increase`; its `class` and `class_probability`; its `grade`,
        which is good, fair or poor; the site-seasons with `detections`; and any `reason`.
        """
        return results.trend(self._result, start, end, by, cells, prob)

    @checked
    def index(self, by: str | None = None, prob: Probability = 0.95, *, cells: Any = None) -> pd.DataFrame:
        """The mean probability of occupancy in each season: mean, sd, lower, upper, any `flag`, and any `reason`."""
        return results.index(self._result, by, cells, prob)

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
        """The index in season `end` less that in `start`, by default the last and first that have no flag."""
        return results.change(self._result, start, end, by, relative, prob)

    @checked
    def red_list(
        self,
        generation: PositiveFloat | None = None,
        *,
        by: str | None = None,
        cells: Any = None,
        prob: Probability = 0.95,
    ) -> pd.DataFrame:
        """Evidence for criterion A2: the `fall` in percent over the latest ten years, or three generations if longer.

        `generation` is in years. `prob_vulnerable`, `prob_endangered` and `prob_critical` are the probabilities that
        it is at least 30%, 50% and 80%.
        """
        return results.red_list(self._result, generation, by, cells, prob)

    @checked
    def area_of_occupancy(
        self, season: int | None = None, *, by: str | None = None, cells: Any = None, prob: Probability = 0.95
    ) -> pd.DataFrame:
        """The expected area in km² of the 2 km squares with the species, by default in the last season with no flag.

        If the sites do not tile such squares, it is the area of the occupied sites, and `square_km` is their side.
        """
        return results.area_of_occupancy(self._result, season, by, cells, prob)

    @checked
    def risk_of_bias(self, by: str | None = None) -> pd.DataFrame:
        """How recording changed near the species' records, by `region` and `season`.

        Columns: `visits`; `sites`; the shares of those `revisited` in the season, and `returned` to from the one
        before; the mean `list_length`; the share of lists with a `single` species; the median `day`; and any `flag`.
        """
        return results.risk_of_bias(self._result, by)

    @checked
    def detection_curve(self, variable: str = "day", season: Any = None, prob: Probability = 0.95) -> pd.DataFrame:
        """The probability of detection at an occupied site across the days, on a list with four other species."""
        return results.detection_curve(self._result, variable, season, prob)

    @property
    def plot(self) -> "TrendPlots":
        """The figures, such as `fit.plot.index()`. Print it to list them."""
        from jaxocc.trend.plots import TrendPlots

        return TrendPlots(self._result)

    def _courses(self, by: str | None, cells: Any = None) -> Courses:
        return Landscape(self._result, by, cells).courses()

    def _term_tables(self) -> dict[str, pd.DataFrame]:
        by = self._result.analysis.by
        regional = [] if by is None else [self.trend(by=by).rename(columns={by: "region"})]
        whole = self.trend()
        whole.insert(0, "region", "all")
        return {"index.csv": self.index(), "trend.csv": pd.concat([whole, *regional], ignore_index=True)}

    def _narrative(self) -> "Narrative":
        from jaxocc.trend.report import narrative

        return narrative(self._result)
