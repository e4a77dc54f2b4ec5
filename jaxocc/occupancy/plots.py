"""`fit.plot`."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxocc.errors import InputError, check_names, checked
from jaxocc.occupancy import dynamics, effects, results
from jaxocc.occupancy.analysis import TermsAnalysis
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.results.occupancy.plots import MOST_PANELS, OccupancyPlots
from jaxocc.results.plots import figures, maps

_DETECTION = "Probability of detection"
_SHARES = {
    "colonization_rate": "Empty sites colonized",
    "extinction_rate": "Occupied sites lost",
    "turnover": "Occupied sites that are new",
    "equilibrium": "Occupancy at equilibrium",
}


class TermsPlots(OccupancyPlots[TermsAnalysis]):
    @checked
    def index(self, by: str | None = None) -> Figure:
        """The occupancy index with its 95% interval: overall, or for each of the first 30 regions in `by`."""
        table = results.index(self._result, by)
        parts = [(self._analysis.species[0], table)]
        if by is not None:
            parts = [(str(name), part.drop(columns=by)) for name, part in table.groupby(by, sort=False)][:MOST_PANELS]
        return figures.band(parts, "Season", "Occupancy index")

    @checked
    def map(
        self,
        seasons: Any = None,
        statistic: Literal["mean", "sd"] = "mean",
        *,
        smooth: bool = False,
        detections: bool = False,
        given_data: bool = False,
    ) -> Figure:
        """Occupancy at each site: in `seasons`, or in four from the first to the last.

        `smooth` interpolates between the sites, for show only. `detections` rings those where the species was found.
        `given_data` is as for `fit.occupancy`.
        """
        seasons = results.mapped_seasons(self._analysis.chosen.seasons) if seasons is None else seasons
        table = results.occupancy(self._result, seasons, given_data)
        parts = {str(name): part for name, part in table.groupby("season", sort=False)}
        several = len(self._analysis.chosen.seasons) > 1
        return self._map(parts if several else {self._analysis.species[0]: table}, statistic, smooth, detections)

    def _panels(self, table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
        if self._analysis.structure.sampled.source is None:
            return [(self._analysis.species[0], table)]
        return [(str(name), part.iloc[:, 1:]) for name, part in table.groupby(table.iloc[:, 0], sort=False)]

    def detection(self) -> Figure:
        """Detection in each season, with every term at its mean."""
        return figures.band(self._panels(results.detection_by_season(self._result)), "Season", _DETECTION)

    @checked
    def detection_curve(self, variable: str = "day", season: Any = None) -> Figure:
        """Detection across the days of a season, or across another covariate."""
        return figures.band(self._panels(results.detection_curve(self._result, variable, season)), variable, _DETECTION)

    def dynamics(self) -> Figure:
        """Colonization, extinction, turnover and the equilibrium at each step, over all sites."""
        parts = dynamics.table(self._result).drop(columns="next_season").groupby("quantity", sort=False)
        shown = [(_SHARES[str(name)], part.iloc[:, 1:]) for name, part in parts if name in _SHARES]
        return figures.band(shown, "Season that the step leaves", "Share", columns=2)

    def abundance(self) -> Figure:
        """The mean number of individuals at a site, in each season."""
        if "abundance_index" not in self._result.posterior:
            raise InputError("This model has no abundance. Give `Occupancy` a formula for it.")
        table = pd.DataFrame({"season": self._analysis.chosen.seasons})
        table = table.assign(**results.summarised(results.pooled(self._result, "abundance_index"), 0.95))
        return figures.band([(self._analysis.species[0], table)], "Season", "Mean number of individuals", np.inf)

    @checked
    def coefficients(self, what: str | None = None) -> Figure:
        """Each term's effect for one sd of its column, with 50% and 95% intervals. By default, occupancy's."""
        check_names([what := what or self._analysis.roles[0]], self._analysis.roles, "formula")
        terms, rows = [term for term in self._analysis.terms(what) if isinstance(term, Fixed)], f"{what}_term"
        if not (slopes := [label for term in terms for label in term.labels[term.latent.intercept :]]):
            raise InputError(f"The {what} formula has only an intercept. See `fit.summary()` for it.")
        sds = np.concatenate([term.scaling.scale for term in terms])
        draws, scale = (
            (self._result.posterior[f"{what}_coef"] * sds).sel({rows: slopes}),
            "log" if what == "abundance" else "logit",
        )
        return figures.intervals(draws, rows, None, f"Effect on {what.replace('_', ' ')} of one sd ({scale} scale)")

    @checked
    def effects(self, term: str, role: str | None = None) -> Figure:
        """A term as `fit.effects` gives it: a curve, a map, or its levels in order. There are at most 30 panels.

        A spatially varying slope has a second map, of the probability that it is positive.
        """
        found = effects.find(self._analysis.structure, term, role)
        table, label = effects.table(self._result, found), effects.quantity(found)
        parts = [(found.label, table)]
        if found.panels:
            by_level = table.groupby(table.columns[0], sort=False)
            parts = [(f"{found.panels[0]} {name}", part.iloc[:, 1:]) for name, part in by_level]
            parts = [
                parts[place] for place in np.unique(np.linspace(0, len(parts) - 1, MOST_PANELS).round().astype(int))
            ]
        if found.picture == "curve":
            return figures.band(parts, str(parts[0][1].columns[0]), label, probability=False)
        if found.picture == "levels":
            keys = table.iloc[:, : len(found.groups) or 1].astype(str)
            return figures.ranked(keys.agg(":".join, axis=1).tolist(), table, found.label, label)
        xy, most = self._xy(), float(table["mean"].abs().max())
        layers = [maps.Layer(title, xy, part["mean"].to_numpy()) for title, part in parts]
        if not found.inputs or len(parts) > 1:
            return maps.maps(layers, label, (-most, most), "RdBu")
        chances = maps.Layer("Probability that it is positive", xy, table["prob_positive"].to_numpy())
        return maps.side_by_side([(layers[0], label, (-most, most), "RdBu"), (chances, "Probability", (0, 1), "PuOr")])
