"""MultiOcc's part of the report."""

from typing import Any

from jaxocc.plots import figures
from jaxocc.plots.report import Picture, Section

MOST_MAPPED = 30
_LEGEND = "Dots are posterior means; thick and thin lines are 50% and 95% credible intervals."


def sections(fit: Any) -> list[Section]:
    model, posterior = fit.model, fit.posterior
    coefficients = []
    for side in (model._occupancy, model._detection):
        draws = posterior[f"{side.role}_coef"].where(side.used)
        figure = figures.intervals(draws, "species", f"{side.role}_term", f"Effect on {side.role} (probit scale)")
        coefficients.append(Picture(figure, f"{side.role.capitalize()} coefficients. {_LEGEND}"))

    dependence = []
    if len(model._species) > 1:
        mean = posterior["species_corr"].mean(("chain", "draw"))
        caption = (
            "Posterior mean correlation between species' spatial patterns, after the covariates. A shared habitat "
            "that the model lacks shows here just as an interaction would. Intervals are under All parameters."
        )
        dependence.append(Picture(figures.matrix(mean, "Correlation", (-1, 1), ("Species", "Species")), caption))
    if len(model._seasons) > 1:
        figure = figures.intervals(posterior["season_corr"], "species", None, "Season-to-season correlation", False)
        dependence.append(Picture(figure, f"How much of a spatial pattern carries on to the next season. {_LEGEND}"))
    return [
        Section("Coefficients", coefficients),
        *([Section("Correlations", dependence)] if dependence else []),
        Section("Occupancy maps", _maps(fit)),
    ]


def _maps(fit: Any) -> list[str | Picture]:
    model, seasons = fit.model, fit.model._selection.seasons
    if model._xy is None:
        return ["The sites have no coordinates, so there are no maps."]
    table = fit.occupancy().groupby(["season", "species"])
    shown = model._species[:MOST_MAPPED]

    def picture(season: object, column: str, label: str, caption: str, **style: Any) -> Picture:
        parts = [table.get_group((season, name)) for name in shown]
        layers = [
            (name, part[["x", "y"]].to_numpy(), part[column].to_numpy())
            for name, part in zip(shown, parts, strict=True)
        ]
        return Picture(figures.maps(layers, label, **style), f"{caption} in season {season}.")

    parts: list[str | Picture] = [
        picture(season, "mean", "Probability of occupancy", "Posterior mean occupancy")
        for season in dict.fromkeys([seasons[0], seasons[-1]])
    ]
    style = {"limits": (0, float(table["sd"].max().max())), "colours": "magma_r"}
    parts.append(picture(seasons[-1], "sd", "Posterior sd", "The uncertainty of occupancy", **style))
    some = f"The first {MOST_MAPPED} species are mapped. " if len(shown) < len(model._species) else ""
    return [*parts, f"{some}Every site, season and species is in occupancy.csv, and in fit.occupancy()."]
