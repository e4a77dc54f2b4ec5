"""`Community`'s `Fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from pydantic import PositiveInt

from jaxocc.community import conditional, diversity, effects, residuals
from jaxocc.community.analysis import Species
from jaxocc.community.residuals import DRAWS, Fitted
from jaxocc.errors import checked
from jaxocc.fitting.surveys_fit import SurveysFit
from jaxocc.results.occupancy import species as by_species
from jaxocc.results.prediction import Predictor
from jaxocc.results.result import Probability

if TYPE_CHECKING:  # these load matplotlib
    from jaxocc.community.plots import CommunityPlots
    from jaxocc.results.reporting import Narrative


class CommunityFit(SurveysFit):
    """A fit of `Community`. Wherever a method takes `species`, it is a group of them, and by default all."""

    _result: Fitted

    @checked
    def effects(
        self, term: str | None = None, *, role: str | None = None, species: Species = None, prob: Probability = 0.95
    ) -> pd.DataFrame:
        """Each species' coefficients, after the community's mean, whose `species` is "(community)".

        With a `term` such as "s(elev)" or "(1 | observer)", each species' values of it instead.
        """
        if term is not None:
            return effects.of_term(self._result, term, role, species, prob)
        table, names = effects.coefficients(self._result, prob), self._result.analysis.of_species(species).species
        wanted = table["species"].isin([effects.COMMUNITY, *names]) & ((table["role"] == role) | (role is None))
        return table[wanted].reset_index(drop=True)

    @checked
    def occupancy(self, prob: Probability = 0.95, *, given_data: bool = False, species: Species = None) -> pd.DataFrame:
        """The probability of occupancy for each site, season and species; with `given_data`, given its results too.

        `detected` is 1 if any visit found the species, 0 if none did, and missing if nobody looked.
        """
        return by_species.occupancy(self._group(species), prob, given_data, DRAWS)

    @checked
    def richness(self, species: Species = None, *, given_data: bool = False, prob: Probability = 0.95) -> pd.DataFrame:
        """The expected number of species at each site and season, beside the number `detected`.

        With `given_data`, the number that were there, given the site's results.
        """
        return diversity.richness(self._result, species, given_data, prob)

    @checked
    def turnover(
        self,
        sites: list[Any] | None = None,
        *,
        season: Any = None,
        species: Species = None,
        index: diversity.Index = "sorensen",
        prob: Probability = 0.95,
    ) -> pd.DataFrame:
        """The dissimilarity of each pair of `sites` in the species that they held, given the data, from 0 to 1.

        Simpson's `index` counts only the replacement of species, and not a difference in their number. By default,
        the sites are all and the season is the last.
        """
        self._result.require_draws("Turnover")
        return diversity.turnover(self._result, sites, season, species, index, prob)

    @checked
    def correlations(self, prob: Probability = 0.95) -> pd.DataFrame:
        """The residual correlation of each pair of species: that of what the factors add to their logits."""
        return residuals.correlation_table(self._result, prob)

    @checked
    def loadings(self, prob: Probability = 0.95) -> pd.DataFrame:
        """Each species' loading on each `axis`: the factors, aligned over the draws and put in order of importance."""
        return residuals.loadings(self._result, prob)

    @checked
    def ordination(self, prob: Probability = 0.95) -> pd.DataFrame:
        """Each site's score on each of those axes."""
        return residuals.ordination(self._result, prob)

    @checked
    def variance_shares(self, prob: Probability = 0.95) -> pd.DataFrame:
        """The share of each species' variance that is from its `source`: "covariates", "space" or the "rest"."""
        return residuals.variance_shares(self._result, prob)

    @checked
    def predict_richness(
        self,
        table: Any,
        species: Species = None,
        *,
        out: Path | None = None,
        prob: Probability = 0.95,
        draws: PositiveInt = 100,
        crs: str | int | None = None,
    ) -> pd.DataFrame | Path:
        """The expected number of species at each row of a table, or cell of some rasters, as for `predict_summary`."""
        return Predictor(self._group(species), table, "richness", draws, False).summary(out, prob, crs)

    @checked
    def predict_given(self, visits: Any, *, draws: PositiveInt = 200, prob: Probability = 0.95) -> pd.DataFrame:
        """The probability that each species is at each of some new sites, given what has been seen there.

        `visits` is a table like the fitted one. A species with no column, or an empty cell, was not looked for.
        """
        return conditional.predict_given(self._result, visits, draws, prob)

    @property
    def plot(self) -> "CommunityPlots":
        """The figures, such as `fit.plot.richness()`. Print it to list them."""
        from jaxocc.community.plots import CommunityPlots

        return CommunityPlots(self._result)

    def _group(self, species: Species) -> Fitted:
        whole = self._result
        return whole if species is None else whole.with_analysis(whole.analysis.of_species(species))

    def _occupied_sites(self, visited: bool, prob: float) -> pd.DataFrame:
        return by_species.occupied_sites(self._result, visited, prob, DRAWS)

    def _tables(self) -> dict[str, pd.DataFrame]:
        occupancy = self.occupancy().assign(given_data=self.occupancy(given_data=True)["mean"])
        richness = self.richness().assign(given_data=self.richness(given_data=True)["mean"])
        tables = {"effects.csv": self.effects(), "occupancy.csv": occupancy, "richness.csv": richness}
        tables |= {"correlations.csv": self.correlations()} if self._result.analysis.structure.factors else {}
        return tables | super()._tables()

    def _narrative(self) -> "Narrative":
        from jaxocc.community.report import narrative

        return narrative(self._result)
