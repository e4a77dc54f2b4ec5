"""The files that sum up a scheme: its tables, and a page that links to each species' report."""

import math
from functools import partial
from pathlib import Path

import pandas as pd

from jaxocc._version import __version__
from jaxocc.errors import counted
from jaxocc.results.plots import figures
from jaxocc.results.plots.overview import Views, render
from jaxocc.results.plots.report import Picture
from jaxocc.schemes import published, tables, trends, views
from jaxocc.schemes.batch import Batch
from jaxocc.storage.export import write_csv
from jaxocc.storage.netcdf import write_text

_TITLES = {"converged": "{} that converged", "fitted": "All {} fitted, converged or not"}


def tally(species: pd.DataFrame) -> str:
    counts = species["status"].value_counts()
    parts = (f"{counts[status]:,} {status}" for status in tables.STATUSES if status in counts)
    return f"{counted(len(species), 'species')}: {', '.join(parts)}."


def write_overview(batch: Batch) -> tuple[pd.DataFrame, Path]:
    """Returns the table of species, and the page."""
    out, species, index = batch.folder.path, tables.species_table(batch), tables.index_table(batch)
    frames = {"species.csv": species, "index.csv": index, "indicator.csv": tables.indicator_table(batch)}
    if batch.scheme.config.publishes:
        made, (places, baseline) = published.publish(batch), tables.indicator_seasons(batch)
        frames, shown = frames | made.tables, views.views(made, batch.scheme.seasons[places[baseline]])
    else:
        findings, picture = _indicator(batch)
        shown = Views.plain([*findings, *filter(None, [picture])], species, index)
    page = render(tally(species), shown, species, list(frames), _facts(batch), __version__)
    writers = {name: partial(write_csv, [frame]) for name, frame in frames.items()}
    batch.folder.outputs.write({**writers, "overview.html": partial(write_text, page)})
    return species, out / "overview.html"


def _indicator(batch: Batch) -> tuple[list[str], Picture | None]:
    seasons, found = batch.scheme.seasons, tables.indicators(batch)
    baseline = seasons[tables.indicator_seasons(batch)[1]]
    if len(seasons) < 2 or not found:
        return ["There is none, since it needs a fitted species and at least two seasons."], None
    findings, panels = [], []
    for label, (count, draws) in found.items():
        table, rate = trends.by_season(draws, seasons), trends.trend(draws, seasons)
        last, title = table.iloc[-1], _TITLES[label].format(counted(count, "species"))
        panels.append((title, table))
        findings.append(
            f"{title}: from 100 in {baseline} to {last['mean']:.0f} in {seasons[-1]} (95% interval "
            f"{last['lower']:.0f} to {last['upper']:.0f}). The trend is {rate['trend']:+.1f}% a year "
            f"({rate['trend_lower']:+.1f}% to {rate['trend_upper']:+.1f}%)."
        )
    if "fitted" in found:
        findings.append(
            "The indicator is that of the converged species. The one with the unconverged species is only a check on "
            "what leaving them out does."
            if "converged" in found
            else "No species converged, so do not use these numbers yet."
        )
    figure = figures.band(panels, "Season", f"Indicator ({baseline} = 100)", math.inf)
    figure.set_size_inches(8, max(3.4, figure.get_figheight()))  # long names may have made it taller
    for axes in figure.axes:
        axes.axhline(100, color="0.6", linewidth=0.8, zorder=0)
    low, high = (pd.concat([table[end] for _, table in panels]) for end in ("lower", "upper"))
    figure.axes[0].set_ylim(0.95 * low.min(), 1.05 * high.max())
    caption = (
        "The geometric mean of the species' occupancy indices, taken draw by draw, with a 95% credible interval. The "
        "interval holds each species' uncertainty, and treats the species as independent. Skipped and failed species "
        "are left out."
    )
    return findings, Picture(figure, caption)


def _facts(batch: Batch) -> list[tuple[str, str]]:
    scheme, surveys = batch.scheme, batch.scheme.surveys
    model, visits = scheme.example, len(surveys._tables["visits"].frame)
    sites, seasons = (
        counted(len(model._structure.chosen.sites), "site"),
        counted(len(model._structure.chosen.seasons), "season"),
    )
    return [
        ("Data", f"{counted(visits, 'visit')} to {sites} in {seasons}"),
        *(row for row in model._description().rows if row[0] in ("Occupancy", "Detection", "Seasons", "Space")),
        ("Fitted", f"Species with at least {counted(scheme.config.min_records, 'record')}; seed {batch.folder.seed}"),
        *(("Left out", str(each)) for each in surveys._left_out),
        *(("Note", text) for text in scheme.warnings if not text.startswith("Left out")),
    ]
