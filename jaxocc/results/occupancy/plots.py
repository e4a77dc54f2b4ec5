"""The figures of every occupancy model."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxocc.errors import InputError, check_names, checked
from jaxocc.likelihoods.likelihood import VISIT_ROLES
from jaxocc.results.occupancy.analysis import OccupancyAnalysis
from jaxocc.results.plots import figures, maps
from jaxocc.results.plotting import Plots
from jaxocc.results.prediction import curve
from jaxocc.surveys.new_rows import along

MOST_PANELS = 30
A = TypeVar("A", bound=OccupancyAnalysis, covariant=True)


class OccupancyPlots(Plots[A]):
    def _xy(self) -> np.ndarray:
        if self._analysis.xy is None:
            raise InputError("The sites have no coordinates, so there is no map. Give them x and y.")
        return self._analysis.xy

    def _season(self, label: Any) -> int:
        return self._analysis.season_place(label)

    def _species(self, species: str | list[str] | None) -> list[str]:
        names = self._analysis.species[:MOST_PANELS] if not species else np.ravel(species).tolist()
        check_names(names, self._analysis.species, "species")
        return names

    def _side(self, covariate: str, what: str | None = None) -> str:
        check_names(filter(None, [what]), self._analysis.roles, "formula")
        sides = [what] if what else self._analysis.roles
        check_names([covariate], [name for side in sides for name in self._analysis.inputs(side)], "covariate")
        return next(side for side in sides if covariate in self._analysis.inputs(side))

    def _map(self, parts: dict[str, pd.DataFrame], statistic: str, smooth: bool, detections: bool) -> Figure:
        """From tables like `fit.occupancy()`, by title."""
        self._xy()
        layers = [
            maps.Layer(title, part[["x", "y"]].to_numpy(), part[statistic].to_numpy())._replace(
                ringed=part["detected"].to_numpy(int, na_value=0) == 1 if detections else None
            )
            for title, part in parts.items()
        ]
        style = ("Probability of occupancy", "viridis_r") if statistic == "mean" else ("Posterior sd", "magma_r")
        top = max(layer.values.max() for layer in layers)
        return maps.maps(layers, style[0], (0, 1 if top > 0.8 else top), style[1], smooth)

    def sites(self) -> Figure:
        """Where the sites are."""
        return maps.sites(self._xy(), None)

    def covariates(self) -> Figure:
        """A histogram of each covariate."""
        columns = {}
        for side in reversed(self._analysis.roles):
            on_visits, chosen = side in VISIT_ROLES, self._analysis.chosen
            noun, rows = ("Visits", chosen.visits) if on_visits else ("Site-seasons", chosen.units)
            for name, numeric in self._analysis.inputs(side).items():
                columns[name] = (
                    noun,
                    pd.Series(rows.numbers(name)).dropna() if numeric else rows.frame[name].dropna().map(str),
                )
        if not columns:
            raise InputError("This model has no covariates to show.")
        return figures.histograms(dict(reversed(columns.items())))

    @checked
    def covariate_map(self, covariate: str, season: Any = None, *, smooth: bool = False) -> Figure:
        """A covariate at each site in one season, by default the last; averaged, if it belongs to visits."""
        side, chosen, place = self._side(covariate), self._analysis.chosen, self._season(season)
        if not self._analysis.inputs(side)[covariate]:
            raise InputError(f"{covariate!r} is a factor, and only numbers can be mapped. Use `fit.plot.covariates()`.")
        on_visits = side in VISIT_ROLES
        unit = chosen.visit_unit if on_visits else np.arange(len(chosen.unit_site))
        values = (chosen.visits if on_visits else chosen.units).numbers(covariate)
        if not (now := (chosen.unit_season[unit] == place) & ~np.isnan(values)).any():
            raise InputError(f"There is no visit in season {chosen.seasons[place]}. Choose another `season`.")
        means = pd.Series(values[now]).groupby(chosen.unit_site[unit[now]]).mean()
        layer = maps.Layer(f"Season {chosen.seasons[place]}", self._xy()[means.index], means.to_numpy())
        return maps.maps([layer], covariate, (means.min(), means.max()), "cividis", smooth)

    @checked
    def response(self, covariate: str, what: str | None = None, species: str | list[str] | None = None) -> Figure:
        """Occupancy, detection or the like across one covariate, at a typical site and season, with a 95% interval.

        The other covariates are at their means or commonest levels. `what` is needed only if several formulas use it.
        """
        side, names, parts = self._side(covariate, what), self._species(species), []
        for view in (view for view in self._analysis.views(side) if covariate in view.inputs(side)):
            rows = along(covariate, view.inputs(side), view.rows(side))
            table = curve(self._result.with_analysis(view), rows, side, typical=True)
            across = rows[covariate] if view.inputs(side)[covariate] else rows[covariate].map(str)
            table = table.assign(across=across.to_numpy()[table["row"]])
            for name in names:
                own = table[table["species"] == name] if "species" in table else table
                parts.append((view.source or name, own[["across", "mean", "sd", "lower", "upper"]]))
        if side == "abundance":
            return figures.band(parts, covariate, "Mean number of individuals", np.inf)
        return figures.band(parts, covariate, f"Probability of {self._analysis.title(side).lower()}")
