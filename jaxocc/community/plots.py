"""`Community`'s `fit.plot`. Each figure stays legible with hundreds of species."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from jaxocc.community import diversity, effects, residuals
from jaxocc.community.analysis import CommunityAnalysis, Species
from jaxocc.community.residuals import DRAWS, SOURCES
from jaxocc.errors import checked
from jaxocc.results.occupancy import species as by_species
from jaxocc.results.occupancy.analysis import Role
from jaxocc.results.occupancy.plots import OccupancyPlots
from jaxocc.results.plots import figures, maps
from jaxocc.results.plots.canvas import panels
from jaxocc.results.plots.figures import COLOURS

MOST_NAMED, _USUAL_PANELS, _ARROWS = 40, 9, 12


def _wide(table: pd.DataFrame, rows: str, columns: str) -> pd.DataFrame:
    """The means, in the table's own order."""
    return table.pivot_table("mean", rows, columns, sort=False, observed=True)


class CommunityPlots(OccupancyPlots[CommunityAnalysis]):
    def _species(self, species: Species) -> list[str]:
        """By default, the most widely found."""
        order = np.argsort(-self._analysis.detected.sum(axis=0), kind="stable")[:_USUAL_PANELS]
        return super()._species(species or [self._analysis.species[place] for place in order])

    @checked
    def map(
        self,
        season: Any = None,
        statistic: Literal["mean", "sd"] = "mean",
        *,
        species: Species = None,
        smooth: bool = False,
        detections: bool = False,
    ) -> Figure:
        """Some species' occupancy at each site in one season: by default, the nine most widely found in the last."""
        label, names = self._analysis.chosen.seasons[self._season(season)], self._species(species)
        table = by_species.occupancy(self._result.with_analysis(self._analysis.of_species(names)), 0.95, False, DRAWS)
        table = table[table["season"] == label]
        return self._map({name: table[table["species"] == name] for name in names}, statistic, smooth, detections)

    @checked
    def richness(self, species: Species = None, season: Any = None, *, given_data: bool = True) -> Figure:
        """The number of species at each site; or without coordinates, against the number detected."""
        table = diversity.richness(self._result, species, given_data)
        table = table[table["season"] == self._analysis.chosen.seasons[self._season(season)]]
        label = "Number of species" if given_data else "Expected number of species"
        if self._analysis.xy is not None:
            layer = maps.Layer("", table[["x", "y"]].to_numpy(), table["mean"].to_numpy())
            return maps.maps([layer], label, (table["mean"].min(), table["mean"].max()), "viridis_r")
        (figure, (axes,)), detected = panels(1, 1, (5, 4)), table["detected"].to_numpy(float, na_value=np.nan)
        axes.axline((0, 0), slope=1, color="0.7", linewidth=0.8)
        axes.vlines(detected, table["lower"], table["upper"], color=COLOURS[0], linewidth=0.5, alpha=0.4)
        axes.plot(detected, table["mean"], "o", color="black", markersize=2)
        axes.set(xlabel="Species detected", ylabel=label)
        return figure

    @checked
    def effects(self, what: Role = "occupancy") -> Figure:
        """Each species' coefficients with 95% intervals, beside the community's mean."""
        table, names = effects.coefficients(self._result), self._analysis.species
        parts, named = dict(list(table[table["role"] == what].groupby("term", sort=False))), len(names) <= MOST_NAMED
        figure, axes = panels(len(parts), 4, (2.6, 0.2 * len(names) + 0.9 if named else 2.6), sharey=True)
        for each, part in zip(axes, parts.values(), strict=True):
            mean, own, place = part.iloc[0], part.iloc[1:], np.arange(1, len(names) + 1)
            own = own if named else own.sort_values("mean")
            colours = np.select([own["lower"] > 0, own["upper"] < 0], [COLOURS[0], COLOURS[5]], "0.65")
            each.axvline(0, color="0.4", linewidth=0.6)
            each.axvspan(mean["lower"], mean["upper"], color=COLOURS[2], alpha=0.3, linewidth=0)
            each.hlines(place, own["lower"], own["upper"], colors=colours, linewidth=min(1.2, 100 / len(names)))
            each.plot(own["mean"], place, "o", color="black", markersize=3 if named else 0.8)
        if named:
            axes[0].set_yticks(place, figure.labels(names, 1.8, 1, 9), fontsize=9)
            axes[0].invert_yaxis()
        else:
            figure.supylabel("Species, ranked in each panel", fontsize=10)
        figure.name_panels(axes, list(parts))
        figure.supxlabel(f"Effect on {what} (logit scale)", fontsize=10)
        return figure

    @checked
    def term(self, term: str, role: str | None = None, species: Species = None) -> Figure:
        """Some species' values of a smooth, seasonal term or random effect, with 95% intervals."""
        table = effects.of_term(self._result, term, role, self._species(species), 0.95)
        keys = table.columns[: table.columns.get_loc("species")]
        across = table[keys[0]] if len(keys) == 1 else table[keys].astype(str).agg(", ".join, axis=1)
        table = pd.concat([across.rename("across"), table.drop(columns=keys)], axis=1)
        parts = [(str(name), each.drop(columns="species")) for name, each in table.groupby("species", sort=False)]
        return figures.band(parts, ", ".join(keys), f"{term} (logit scale)", probability=False)

    def correlation(self) -> Figure:
        """The posterior mean residual correlations, with like species side by side."""
        mean = residuals.correlations(self._result)["mean"]
        order = hierarchy.leaves_list(hierarchy.linkage(mean.to_numpy(), "average", optimal_ordering=True))
        if len(order) <= MOST_NAMED:
            return figures.matrix(mean[order, order], "Correlation", (-1, 1), ("Species", "Species"))
        figure, (axes,) = panels(1, 1, (6.5, 5))
        image = axes.imshow(mean[order, order], vmin=-1, vmax=1, cmap="RdBu_r", interpolation="nearest")
        some = np.linspace(0, len(order) - 1, 25).round().astype(int)
        axes.set_yticks(some, figure.labels(mean["species"].to_numpy()[order[some]], 1.6, 1, 7), fontsize=7)
        axes.set(xticks=[], xlabel=f"The same {len(order)} species; a few are named")
        figure.colorbar(image, ax=axes, label="Correlation", shrink=0.8)
        return figure

    def ordination(self) -> Figure:
        """The sites on the first two axes, and the species that load most on them."""
        sites = _wide(residuals.ordination(self._result), "site", "axis").reindex(columns=[1, 2], fill_value=0)
        species = _wide(residuals.loadings(self._result), "species", "axis").reindex(columns=[1, 2], fill_value=0)
        figure, axes = panels(2, 2, (4.4, 4))
        for each, table in zip(axes, (sites, species), strict=True):
            each.axhline(0, color="0.8", linewidth=0.8)
            each.axvline(0, color="0.8", linewidth=0.8)
            each.scatter(
                table[1], table[2], np.clip(2000 / len(table), 1, 16), COLOURS[0], linewidths=0, rasterized=True
            )
            each.set(xlabel="Axis 1", ylabel="Axis 2")
        axes[1].margins(0.15)
        sector = (np.arctan2(species[2], species[1]) * _ARROWS / (2 * np.pi)).round() % _ARROWS
        outer = species.loc[np.hypot(species[1], species[2]).groupby(sector).idxmax()]
        for label, (x, y) in zip(figure.labels(outer.index, 1.2, 1, 8), outer.to_numpy(), strict=True):
            axes[1].annotate(label, (x, y), (0, 3), textcoords="offset points", fontsize=8, ha="center")
        figure.name_panels(axes, ["Sites' scores", "Species' loadings"])
        return figure

    def factors(self) -> Figure:
        """A map of each axis of the ordination."""
        xy, scores = self._xy(), _wide(residuals.ordination(self._result), "site", "axis")
        layers = [maps.Layer(f"Axis {axis}", xy, each.to_numpy()) for axis, each in scores.items()]
        top = scores.abs().to_numpy().max()
        return maps.maps(layers, "Score", (-top, top), "RdBu")

    def variance_shares(self) -> Figure:
        """Each species' shares of variance from covariates, space and the rest."""
        shares = _wide(residuals.variance_shares(self._result), "species", "source").sort_values("rest")
        (figure, (axes,)), named = panels(1, 1, (8, 3)), len(shares) <= MOST_NAMED
        for source, colour in zip(SOURCES, (COLOURS[0], COLOURS[1], "0.85"), strict=True):
            below = shares[list(SOURCES[: SOURCES.index(source)])].sum(axis=1)
            axes.bar(range(len(shares)), shares[source], 0.85 if named else 1, below, color=colour, label=source)
        axes.set(xlim=(-0.5, len(shares) - 0.5), ylim=(0, 1), ylabel="Share of variance", xlabel="Species")
        if named:
            figure.name_columns([axes], list(shares.index), 9)
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
        return figure
