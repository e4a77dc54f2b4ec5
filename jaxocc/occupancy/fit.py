"""`Occupancy`'s `Fit`."""

from copy import copy
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from pydantic import PositiveInt

from jaxocc.errors import checked
from jaxocc.fitting.surveys_fit import SurveysFit
from jaxocc.occupancy import dynamics, effects, results, states
from jaxocc.occupancy.analysis import TermsAnalysis
from jaxocc.results.prediction import Predictor
from jaxocc.results.result import Probability, Result

if TYPE_CHECKING:  # these load matplotlib
    from jaxocc.occupancy.plots import TermsPlots
    from jaxocc.results.reporting import Narrative


class OccupancyFit(SurveysFit):
    """A fit of `Occupancy`."""

    _result: Result[TermsAnalysis]

    @checked
    def index(self, by: str | None = None, prob: Probability = 0.95) -> pd.DataFrame:
        """The occupancy index: the mean probability of occupancy over all sites, visited in that season or not.

        Columns: season, mean, sd, and the central interval's lower and upper. With `by`, a column of the surveys that
        is fixed for a site, there is an index for each of its values. Those rest on 32 to 256 draws from each chain.
        """
        return results.index(self._result, by, prob)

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
        """The index in season `end` less that in `start`, by default the last and the first.

        With `relative`, the change is a share of the index at `start`: -0.25 is a fall of a quarter. Columns: start,
        end, mean, sd, lower, upper, and `prob_increase`. `by` is as for `index`.
        """
        return results.change(self._result, start, end, by=by, relative=relative, prob=prob)

    @checked
    def occupancy(self, seasons: Any = None, *, given_data: bool = False) -> pd.DataFrame:
        """The probability of occupancy (psi) at every site, in every season or in `seasons`, surveyed or not.

        Columns: site, season, x and y if known, mean, sd, and `detected`: 1 if any visit found the species, 0 if none
        did, and missing if nobody looked.

        With `given_data`, it is the probability that the site was occupied given its own results too, which is 1 where
        the species was surely seen. Under dynamics, the results of its other seasons count as well.
        """
        return results.occupancy(self._result, seasons, given_data)

    def _occupied_sites(self, visited: bool, prob: float) -> pd.DataFrame:
        return states.occupied_sites(self._result, visited, prob)

    @checked
    def dynamics(self, prob: Probability = 0.95) -> pd.DataFrame:
        """For each step from `season` to `next_season`, over all sites: the mean, sd and interval of each `quantity`.

        - `colonization_rate`: the share of the empty sites that become occupied.
        - `extinction_rate`: the share of the occupied sites that become empty.
        - `turnover`: the share of the next season's occupied sites that were empty.
        - `growth`: the next season's index over this one's.
        - `equilibrium`: the index at which the sites would settle, if that step's chances lasted.
        """
        return dynamics.table(self._result, prob)

    @checked
    def forecast(
        self, steps: PositiveInt = 5, table: Any = None, *, prob: Probability = 0.95, draws: PositiveInt | None = None
    ) -> pd.DataFrame:
        """The index in so many seasons after the last, under dynamics. Columns are as for `index`.

        Args:
            table: any covariates that change, by `season` and perhaps `site`, from the last fitted season on.
            draws: as for `predict`.
        """
        return dynamics.forecast(self._result, steps, table, prob, draws)

    @checked
    def effects(self, term: str, role: str | None = None, prob: Probability = 0.95) -> pd.DataFrame:
        """A term on the logit scale: along a smooth or a process, at each site of a field, or at each level of a group.

        `term` is as the model prints it, such as "s(elev)" or "(1 | observer)". `role` is needed only if two formulas
        have it. After the columns that say what a row is come mean, sd, lower, upper and `prob_positive`. For a smooth,
        process or field times a number, it is the whole slope, which includes that of the other terms in that number.

        `term` may instead be the stem of a variable, such as `spatial`, `site` or `detection_group`. That gives the
        mean and sd of the term alone, from every draw.
        """
        if (table := effects.running(self._result, term)) is not None:
            return table
        return effects.table(self._result, effects.find(self._result.analysis.structure, term, role), prob)

    @checked
    def predict_total(
        self,
        table: Any,
        *,
        by: str | list[str] | None = None,
        weights: str | None = None,
        prob: Probability = 0.95,
        draws: PositiveInt | None = None,
        what: Literal["occupancy", "abundance"] = "occupancy",
    ) -> pd.DataFrame:
        """The expected number of occupied sites among the rows of a table or rasters, with its interval.

        It sums joint draws of occupancy. Those of `predict` are right for each new place by itself, but their sum has
        too narrow an interval, since the places share what is unknown of a field.

        Args:
            table, draws: as for `predict`.
            by: the columns for each of whose values there is a total. By default, any `season`.
            weights: a column that multiplies each row, such as its area.
            what: "abundance" gives the expected number of individuals, if the model has that.

        Columns: those of `by`; `rows`, or the total of `weights`; and mean, sd, lower and upper.
        """
        analysis = copy(self._result.analysis)
        analysis.joint = True
        result = Result(self._result.record, self._result.variables, analysis)
        return Predictor(result, table, what, draws, False).total(by, weights, prob)

    @checked
    def detection_curve(self, variable: str = "day", season: Any = None, prob: Probability = 0.95) -> pd.DataFrame:
        """The probability of detection at an occupied site, across the central 99% of one covariate's values.

        Other covariates are at their means, factors at their commonest levels, and random intercepts at zero. Other
        terms are averaged over their levels, and without `season` over the seasons. Columns: the covariate, mean, sd,
        lower and upper; and before those `source`, if there are several.
        """
        return results.detection_curve(self._result, variable, season, prob)

    @property
    def plot(self) -> "TermsPlots":
        """The figures, such as `fit.plot.index()`. Print it to list them."""
        from jaxocc.occupancy.plots import TermsPlots

        return TermsPlots(self._result)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return results.files(self._result) | super()._tables() | self._term_tables()

    def _term_tables(self) -> dict[str, pd.DataFrame]:
        steps = {"dynamics.csv": self.dynamics()} if self._result.analysis.dynamic else {}
        return {"effects.csv": effects.every_table(self._result), **steps}

    def _narrative(self) -> "Narrative":
        from jaxocc.occupancy.report import narrative

        return narrative(self._result)
