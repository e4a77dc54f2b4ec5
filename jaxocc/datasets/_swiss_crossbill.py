"""The crossbill in the Swiss breeding bird survey."""

import pandas as pd

from jaxocc.datasets.download import Original
from jaxocc.datasets.tidying import standardized
from jaxocc.surveys.surveys import Surveys

ORIGINAL = Original(
    "crossbillAHM.rda",
    "cran/AHMbook",
    "8c006b16dae02d30a174c0dc754488c542e54b64",
    "data/crossbillAHM.rda",
    "05321282cf464e81a06f5c45bb26e376d7be750720dd09d77e40de4ba5a3abaa",
)


def swiss_crossbill() -> Surveys:
    """The `crossbill` in 267 squares of 1 km, 2001-12, with up to three surveys a year.

    Squares are numbered from 1 in the source's order. `elev` and `forest` are standardised over the squares, and `day`
    over the visits. A survey with no result or no date is not among them. Coordinates are in metres.

    Collected by the Swiss Ornithological Institute (MHB survey), and published by Kéry and Royle in the R package
    AHMbook, under the GPL (version 3 or later).
    """
    raw = ORIGINAL.read_r()["crossbillAHM"].astype(float).reset_index(drop=True)
    sites = pd.DataFrame({"site": raw.index + 1, "x": raw["coordx"], "y": raw["coordy"]})
    sites = sites.assign(elev=standardized(raw["elev"]), forest=standardized(raw["forest"]))
    surveys = [
        sites.assign(
            season=2000 + year, survey=survey, day=raw[f"date{year:02}{survey}"], crossbill=raw[f"det{year:02}{survey}"]
        )
        for year in range(1, 13)
        for survey in (1, 2, 3)
    ]
    keys = ["site", "season", "survey"]
    visits = pd.concat(surveys).dropna().set_index(keys).sort_index().reset_index()
    return Surveys(visits.assign(day=standardized(visits["day"])))
