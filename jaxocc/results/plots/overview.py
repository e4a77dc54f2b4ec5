"""One page for many species, which works offline. The template escapes all text, and its script writes only text."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from jaxocc.results.plots.report import Picture

_WIDTH, _HEIGHT = 110, 28  # of a sparkline


def _sparkline(index: pd.DataFrame) -> dict[str, str]:
    """The points of an index's line and band, on a scale from 0 to the band's top."""
    season = index["season"]
    along = season.to_numpy(float) if pd.api.types.is_numeric_dtype(season) else np.arange(len(index))
    x, top = _WIDTH * (along - along[0]) / np.ptp(along), index["upper"].max() or 1
    mean, lower, upper = (
        [f"{a:.0f},{_HEIGHT * (1 - b / top):.1f}" for a, b in zip(x, index[name], strict=True)]
        for name in ("mean", "lower", "upper")
    )
    return {"line": " ".join(mean), "band": " ".join(upper + lower[::-1])}


def _cells(row: Mapping[str, Any]) -> dict[str, Any]:
    """What a species' row shows of one trend: each number beside its text, which it is sorted by."""
    if pd.isna(row["trend"]):
        return {"why": row.get("why", "")}
    kind = f"{row['class']} ({row['class_probability']:.2f})" if "class" in row else ""
    return {
        "trend": (row["trend"], f"{row['trend']:+.1f}%"),
        "interval": (row["trend_lower"], f"{row['trend_lower']:+.1f} to {row['trend_upper']:+.1f}"),
        "rise": (row["prob_increase"], f"{row['prob_increase']:.2f}"),
        "kind": kind,
        "grade": row.get("grade", ""),
    }


class Views(NamedTuple):
    """What the page shows for each region and period. The first of each is shown to begin with.

    Attributes:
        indicators, recording: the texts and pictures of each region.
        trends: by species, region and period, with `why` there is none.
        index: by species, region and season.
    """

    regions: Sequence[str]
    periods: Mapping[str, str]  # each with its label
    indicators: Sequence[Sequence[str | Picture]]
    recording: Sequence[Sequence[str | Picture]]
    trends: pd.DataFrame
    index: pd.DataFrame

    @classmethod
    def plain(cls, indicator: Sequence[str | Picture], species: pd.DataFrame, index: pd.DataFrame) -> "Views":
        return cls([""], {"": ""}, [indicator], [], species.assign(region="", period=""), index.assign(region=""))


def render(
    tally: str,
    views: Views,
    species: pd.DataFrame,
    files: Sequence[str],
    facts: Sequence[tuple[str, str]],
    version: str,
) -> str:
    parts = views.index.dropna(subset="mean").groupby(["species", "region"])
    lines = {key: _sparkline(part) for key, part in parts if len(part) > 1}
    cells = {(row["species"], row["region"], row["period"]): _cells(row) for row in views.trends.to_dict("records")}
    rows = species.astype(object).where(species.notna(), None).to_dict("records")
    shown = [
        [
            {
                "line": lines.get((name, region)),
                "periods": [cells.get((name, region, each), {}) for each in views.periods],
            }
            for region in views.regions
        ]
        for name in species["species"]
    ]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxocc.results.plots"), autoescape=True, trim_blocks=True
    )
    return environment.get_template("overview.html").render(
        tally=tally,
        views=views,
        graded="grade" in views.trends,
        rows=rows,
        shown=shown,
        files=files,
        size=(_WIDTH, _HEIGHT),
        facts=facts,
        version=version,
    )
