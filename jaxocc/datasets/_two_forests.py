"""Twelve foliage-gleaning birds in two forests of New Hampshire, each with its own survey."""

from typing import Any

import pandas as pd
import xarray as xr

from jaxocc.datasets.download import Original, floats
from jaxocc.datasets.tidying import spoccupancy_visits, standardized
from jaxocc.surveys.surveys import Surveys

HUBBARD = Original(
    "hbef2015.rda",
    "biodiverse/spOccupancy",
    "d2942b91e33d9bb073a8aa8ca86db22f4fbf729e",
    "data/hbef2015.rda",
    "61de0f8bb808cc772880726835490ae85b7893b19bbceadfdade896471e3659e",
)
BARTLETT = Original(
    "neon2015.rda",
    "biodiverse/spOccupancy",
    "d2942b91e33d9bb073a8aa8ca86db22f4fbf729e",
    "data/neon2015.rda",
    "0647bc40c208a714c0c8296d6d5ce747b8e2d5d7817adbad6bdf3a89f311319b",
)


def two_forests() -> Surveys:
    """Twelve birds in 2015, by two surveys, which the column `source` tells apart.

    `hubbard` has up to three counts at each of the points H1 to H373. `bartlett` has one count at each of B1 to B80.
    That count's original has three intervals of two minutes, in a removal design, and only the first is used here.
    Species go by their four-letter codes, such as `OVEN` for the ovenbird.

    `elev` is standardised over all the points, and `elev2` is its square. `day` and `tod` (the time of day) are
    standardised within each source. Coordinates are in metres.

    Collected by Rodenhouse and Sillett at Hubbard Brook, and by the National Ecological Observatory Network at
    Bartlett. Published in the R package spOccupancy, under the GPL (version 3 or later).
    """
    hubbard, bartlett = HUBBARD.read_r()["hbef2015"], BARTLETT.read_r()["neon2015"]
    # Bartlett's array has no names. Its species are Hubbard Brook's, in the same order.
    first = xr.DataArray(floats(bartlett["y"])[:, :, :1]).assign_coords(dim_0=hubbard["y"]["dim_0"])
    parts = [_visits("hubbard", hubbard["y"], hubbard), _visits("bartlett", first, bartlett)]
    visits = pd.concat(parts, ignore_index=True)
    elev = visits["site"].map(standardized(visits.groupby("site")["elev"].first()))
    return Surveys(visits.assign(elev=elev, elev2=elev**2))


def _visits(source: str, results: xr.DataArray, raw: dict[str, Any]) -> pd.DataFrame:
    """`results` is (species, site, survey)."""
    covariates = {name: floats(raw["det.covs"][name]).reshape(results.shape[1], 1, -1) for name in ("day", "tod")}
    covariates["elev"] = floats(raw["occ.covs"])[:, 0]
    visits = spoccupancy_visits(results.expand_dims("season", axis=2), raw["coords"], covariates, seasons=[2015])
    return visits.assign(
        source=source,
        site=source[0].upper() + visits["site"].astype(str),
        day=standardized(visits["day"]),
        tod=standardized(visits["tod"]),
    )
