"""The birds of the Swiss breeding bird survey in 2014."""

import numpy as np
import pandas as pd

from jaxocc.datasets.download import Original, floats
from jaxocc.datasets.tidying import standardized
from jaxocc.surveys.surveys import Surveys

ORIGINAL = Original(
    "MHB2014.rda",
    "cran/AHMbook",
    "8c006b16dae02d30a174c0dc754488c542e54b64",
    "data/MHB2014.rda",
    "8c9cc271e1e832aaae015fa9015a4734709befb930fca94102b0efce6bc66361",
)


def swiss_birds() -> Surveys:
    """158 birds, 13 of which were never seen, in 266 squares of 1 km, with up to three surveys in 2014.

    Species go by six letters of their scientific names, such as `ANAPLA` for the mallard. `elev` and `forest` are
    standardised over the squares, and `day` and `duration` over the visits. Coordinates are in metres.

    Collected by the Swiss Ornithological Institute (MHB survey), and published by Kéry and Royle in the R package
    AHMbook, under the GPL (version 3 or later).
    """
    raw = ORIGINAL.read_r()["MHB2014"]
    sites, counts = raw["sites"].reset_index(drop=True), floats(raw["counts"])
    places = pd.DataFrame({"site": sites["siteID"].astype(str), "x": sites["coordx"], "y": sites["coordy"]})
    places = places.assign(**{name: standardized(sites[name].astype(float)) for name in ("elev", "forest")})
    visits = places.merge(pd.DataFrame({"survey": [1, 2, 3]}), how="cross")
    visits = visits.assign(day=floats(raw["date"]).ravel(), duration=floats(raw["dur"]).ravel())
    results = pd.DataFrame(np.minimum(counts, 1).reshape(len(visits), -1), columns=swiss_bird_traits()["species"])
    visits = (
        pd.concat([visits, results], axis=1)
        .dropna(subset=["day", "duration"])
        .dropna(how="all", subset=results.columns)
    )
    return Surveys(visits.assign(**{name: standardized(visits[name]) for name in ("day", "duration")}))


def swiss_bird_traits() -> pd.DataFrame:
    """Those birds' names, their `mass` in grams, and their `length` and `wing_span` in centimetres."""
    names = {"latabb": "species", "engname": "name", "latname": "scientific_name"}
    sizes = {"body.mass": "mass", "body.length": "length", "wing.span": "wing_span"}
    table = ORIGINAL.read_r()["MHB2014"]["species"].astype(dict.fromkeys(names, str) | dict.fromkeys(sizes, float))
    return table[[*names, *sizes]].rename(columns=names | sizes).reset_index(drop=True)
