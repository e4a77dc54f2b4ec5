"""FastOcc's part of the report."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import expit

from jaxocc.data.formula import INTERCEPT
from jaxocc.fastocc import results
from jaxocc.plots import figures
from jaxocc.plots.report import Picture, Section

_BAND = "The line is the posterior mean, and the band a 95% credible interval."


def band(table: pd.DataFrame, across: str, label: str) -> Figure:
    """A mean with its interval, against the table's first column."""
    figure, (axes,) = figures.panels(1, 1, (7, 3.2))
    along, colour = table.iloc[:, 0], figures.COLOURS[0]
    if not pd.api.types.is_numeric_dtype(along):
        along = along.map(figures.literal)
    elif pd.api.types.is_integer_dtype(along):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    lower, mean, upper = (table.iloc[:, place] for place in (3, 1, 4))
    axes.fill_between(along, lower, upper, color=colour, alpha=0.25, linewidth=0)
    axes.plot(along, mean, color=colour, marker="o" if len(table) <= 60 else "", markersize=3)
    axes.set(xlabel=figures.literal(across), ylabel=label, ylim=(0, min(1, 1.15 * upper.max())))
    return figure


def sections(fit: Any) -> list[Section]:
    parts = {"Trend": _trend, "Maps": _maps, "Detection": _detection, "Coefficients": _coefficients}
    return [Section(title, made) for title, make in parts.items() if (made := make(fit))]


def _trend(fit: Any) -> list[Any]:
    model, index = fit.model, results.index(fit)
    last = index.iloc[-1]
    level = (
        f"{model._species} occupied about {100 * last['mean']:.3g}% of the {len(model._sites):,} sites in season "
        f"{model._seasons[-1]} (95% interval {100 * last['lower']:.3g}% to {100 * last['upper']:.3g}%)."
    )
    if len(index) == 1:
        return [level]
    (change,) = results.change(fit).to_dict("records")
    trend = (
        f"From {change['start']} to {change['end']} that share changed by {100 * change['mean']:+.2g} percentage "
        f"points ({100 * change['lower']:+.2g} to {100 * change['upper']:+.2g}). The probability that it rose is "
        f"{change['prob_increase']:.2f}."
    )
    caption = f"The mean probability of occupancy over all sites, visited in that season or not. {_BAND}"
    return [f"{level} {trend}", Picture(band(index, "Season", "Occupancy index"), caption)]


def _maps(fit: Any) -> list[Any]:
    if fit.model._xy is None:
        return ["The sites have no coordinates, so there are no maps."]
    table = results.occupancy(fit, results.mapped_seasons(fit.model))

    def picture(column: str, label: str, colours: str, caption: str) -> Picture:
        # The highest values are drawn last, so that a scarce species is not hidden by its neighbours
        parts = [(season, table[table["season"] == season].sort_values(column)) for season in table["season"].unique()]
        layers = [(str(season), part[["x", "y"]].to_numpy(), part[column].to_numpy()) for season, part in parts]
        wide = np.ptp(table["x"]) > 0.8 * np.ptp(table["y"])
        return Picture(figures.maps(layers, label, 2 if wide else 4, (0, table[column].max()), colours), caption)

    return [
        picture("mean", "Probability of occupancy", "viridis_r", "Posterior mean occupancy at each site."),
        picture("sd", "Posterior sd", "magma_r", "The uncertainty of those probabilities."),
        "Blank areas have no sites. fit.occupancy() has every site and season.",
    ]


def _detection(fit: Any) -> list[Any]:
    model, label, parts = fit.model, "Probability of detection", []
    variables = results.curve_variables(model)
    if "day" in variables:
        # Powers of the day given as other columns would be held at their means, which would draw the wrong curve
        others = [name for name in variables if name != "day" and name.startswith("day")]
        if not others:
            caption = f"Detection at an occupied site over the season, with other covariates at their means. {_BAND}"
            parts.append(Picture(band(results.detection_curve(fit), "Day", label), caption))
    if "detection_season_effect" in fit.posterior:
        typical = results.pooled(fit, "detection_coef") @ model._terms[1].design.matrix.mean(axis=0)
        draws = expit(typical[:, None] + results.pooled(fit, "detection_season_effect"))
        table = pd.DataFrame({"season": model._seasons, **results.summarised(draws, 0.95)})
        caption = f"Detection at an occupied site in each season, with every term at its mean. {_BAND}"
        parts.append(Picture(band(table, "Season", label), caption))
    return parts


def _coefficients(fit: Any) -> list[Any]:
    parts = []
    for terms in fit.model._terms:
        draws = fit.posterior[f"{terms.role}_coef"] * terms.scaling.scale
        if slopes := [term for term in terms.design.terms if term != INTERCEPT]:
            rows, label = f"{terms.role}_term", f"Effect on {terms.role} of one sd (logit scale)"
            caption = (
                f"{terms.role.capitalize()} coefficients, each times its column's sd so that they can be compared. "
                "Thick and thin lines are 50% and 95% credible intervals."
            )
            parts.append(Picture(figures.intervals(draws.sel({rows: slopes}), rows, None, label), caption))
    return parts
