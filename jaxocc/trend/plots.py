"""`fit.plot`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxocc.errors import checked
from jaxocc.occupancy import results as of_terms
from jaxocc.occupancy.plots import TermsPlots
from jaxocc.results.occupancy.plots import MOST_PANELS
from jaxocc.results.plots import figures, maps
from jaxocc.results.plots.canvas import panels
from jaxocc.results.plots.geography import as_geography
from jaxocc.trend import bias, results
from jaxocc.trend.landscape import Fitted


def courses(parts: list[tuple[str, pd.DataFrame]], label: str, most: float = 1) -> Figure:
    """From tables like `fit.index()`. Flagged seasons are shaded, and a panel with no numbers says so."""
    shown = [(title, part[["season", "mean", "sd", "lower", "upper"]]) for title, part in parts]
    top = np.nan_to_num(pd.concat([part["upper"] for _, part in parts]).max(), nan=1)
    figure = figures.band(shown, "Season", label, probability=False)
    figure.axes[0].set(ylim=(0, min(most, 1.15 * top)), xlim=parts[0][1]["season"].iloc[[0, -1]] + [-0.5, 0.5])
    for axes, (_, part) in zip(figure.axes, parts, strict=True):
        for season in part["season"][part["flag"] != ""]:
            axes.axvspan(season - 0.5, season + 0.5, color="0.88", linewidth=0, zorder=0)
        if part["mean"].isna().all():
            axes.text(0.5, 0.5, "Too few records", transform=axes.transAxes, ha="center", color="0.4")
    return figure


def recording(table: pd.DataFrame) -> Figure:
    """From `bias.measures`: a line for each of the best recorded regions."""
    figure, axes = panels(len(bias.MEASURES), 3, (3.2, 2.4), sharex=True)
    names = table.groupby("region", sort=False)["visits"].sum().nlargest(len(figures.COLOURS)).index
    for each, measure in zip(axes, bias.MEASURES, strict=True):
        for name, colour in zip(names, figures.COLOURS, strict=False):
            each.plot(*table.loc[table["region"] == name, ["season", measure]].to_numpy(float).T, ".-", color=colour)
        each.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        each.set_ylim(None if measure == "day" else 0, 1.08 * each.get_ylim()[1] if measure != "day" else None)
    if len(names) > 1:
        figure.legend(axes[0].lines, figure.labels(names, 2), loc="outside upper center", ncols=4, frameon=False)
        figure.grow(down=0.3 * np.ceil(len(names) / 4))
    figure.name_panels(axes, bias.MEASURES.values())
    figure.supxlabel("Season", fontsize=10)
    return figure


class TrendPlots(TermsPlots):
    _result: Fitted

    @checked
    def index(self, by: str | None = None, *, cells: Any = None) -> Figure:
        """The occupancy index with its 95% interval: overall, or for each of the first 30 regions in `by`."""
        table = results.index(self._result, by, cells)
        parts = [(self._analysis.species[0], table)] if by is None else table.groupby(by, sort=False)
        return courses([(str(name), part) for name, part in parts][:MOST_PANELS], "Occupancy index")

    def _map(self, parts: dict[str, pd.DataFrame], statistic: str, smooth: bool, detections: bool) -> Figure:
        return as_geography(super()._map(parts, statistic, smooth, detections), self._analysis.crs)

    @checked
    def change_map(self, start: int | None = None, end: int | None = None) -> Figure:
        """Where the species gained and lost. It leaves out sites far from a record, and regions with no trend."""
        first, last = results.ends(self._result, start, end)
        before, after = (of_terms.occupancy(self._result, each)["mean"].to_numpy() for each in (first, last))
        shown = results.mapped_sites(self._result)
        change = 100 * (after - before)[shown]
        most = max(np.abs(change).max(initial=0), 1)
        xy, title = self._xy(), f"{first} to {last}"
        layer = (
            maps.Layer(title, xy[shown], change)
            if shown.any()
            else maps.Layer(f"{title}: too few records", xy, np.full(len(xy), np.nan))
        )
        figure = maps.maps([layer], "Change in occupancy, in percentage points", (-most, most), "RdBu")
        figure.axes[0].update_datalim(xy)
        figure.axes[0].autoscale_view()
        return as_geography(figure, self._analysis.crs)

    @checked
    def detection_curve(self, variable: str = "day", season: Any = None) -> Figure:
        """Detection across the days of a season, or across another covariate."""
        table = results.detection_curve(self._result, variable, season)
        return figures.band([(self._analysis.species[0], table)], variable, "Probability of detection")

    @checked
    def risk_of_bias(self, by: str | None = None) -> Figure:
        """How recording changed within the species' range: overall, or in the eight best recorded regions of `by`."""
        return recording(results.risk_of_bias(self._result, by))
