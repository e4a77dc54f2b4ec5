"""What the overview shows of each region and period."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxocc.errors import counted
from jaxocc.results.plots import figures
from jaxocc.results.plots.overview import Views
from jaxocc.results.plots.report import Picture
from jaxocc.schemes.published import Published, names_of
from jaxocc.schemes.publishing import WHOLE
from jaxocc.trend import bias, plots

_CAPTION = (
    "The geometric mean of the species' occupancy indices: dots for each season, and a smoothed line with its 95% "
    "credible interval. The interval treats the species as independent. Species that did not converge, or have too "
    "few records here, are left out."
)
_FLAGS = {"thin": "Too few visits", "unfinished": "Unfinished"}


def _title(group: str, count: int) -> str:
    return f"All {counted(count, 'species')}" if group == WHOLE else f"{group}, {counted(count, 'species')}"


def _indicator(made: Published, region: str, baseline: object) -> Iterator[str | Picture]:
    series, verdicts = (
        made.tables[name][made.tables[name]["region"] == region] for name in ("indicators.csv", "verdicts.csv")
    )
    for row in verdicts.to_dict("records"):
        heading = f"{_title(row['group'], row['species_count'])}, {row['period']}"
        yield (
            f"{heading}: no verdict. {row['reason']}"
            if row["reason"]
            else f"{heading} ({row['start']} to {row['end']}): {row['verdict']}, at {row['trend']:+.1f}% a year "
            f"(95% interval {row['trend_lower']:+.1f}% to {row['trend_upper']:+.1f}%)."
        )
    if parts := list(series.groupby("group", sort=False)):
        columns = ["season", "smoothed", "sd", "smoothed_lower", "smoothed_upper"]
        panels = [(_title(str(name), part["species_count"].iloc[0]), part[columns]) for name, part in parts]
        figure = figures.band(panels, "Season", f"Indicator ({baseline} = 100)", np.inf)
        for axes, (_, part) in zip(figure.axes, parts, strict=True):
            axes.lines[0].set_marker("")
            axes.plot(part["season"], part["mean"], "o", color="0.2", markersize=3)
            axes.axhline(100, color="0.6", linewidth=0.8, zorder=0)
        values = series[["mean", *columns[-2:]]].to_numpy()
        figure.axes[0].set_ylim(0.95 * values.min(), 1.05 * values.max())
        yield Picture(figure, _CAPTION)


def _recording(table: pd.DataFrame, region: str) -> Iterator[str | Picture]:
    if (own := table[table["region"] == region]).empty:
        yield "Nobody visited this region."
        return
    yield bias.in_words(own, "Over the whole scheme" if region == WHOLE else region)
    for flag, seasons in own[own["flag"] != ""].groupby("flag")["season"]:
        yield f"{_FLAGS[str(flag)]}, and so in no trend: {', '.join(map(str, seasons))}."
    yield Picture(plots.recording(table if region == WHOLE else own), "How recording changed.")
    yield bias.WHAT_IT_MEANS


def views(made: Published, baseline: object) -> Views:
    trends, recording = made.tables["trends.csv"], made.tables["recording.csv"]
    index = [
        each.index().assign(species=name, region=np.repeat(names_of([each]), each.draws.shape[2]))
        for name, courses in made.courses.items()
        for each in courses
    ]
    return Views(
        made.regions,
        {name: f"{name}, {start} to {end}" for name, (start, end) in made.periods.items()},
        [list(_indicator(made, region, baseline)) for region in made.regions],
        [list(_recording(recording, region)) for region in made.regions if len(recording)],
        trends.assign(why=trends["reason"].where(trends["species"].isin(made.courses), "")),
        pd.concat(index) if index else pd.DataFrame(columns=["species", "region", "mean"]),
    )
