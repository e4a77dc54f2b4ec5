"""Twelve foliage-gleaning birds in the Hubbard Brook Experimental Forest."""

from jaxocc.datasets.download import Original
from jaxocc.datasets.tidying import spoccupancy_visits
from jaxocc.surveys.surveys import Surveys

ORIGINAL = Original(
    "hbefTrends.rda",
    "biodiverse/spOccupancy",
    "d2942b91e33d9bb073a8aa8ca86db22f4fbf729e",
    "data/hbefTrends.rda",
    "a307fa13e5c6657416391f0de3c436342f70bd7ae2d2c5bb0430bd77bca69f32",
)


def hubbard_brook() -> Surveys:
    """Twelve birds at 373 points in New Hampshire, 2010-18, with up to three counts a year.

    Points are numbered from 1 in the source's order. Species go by their four-letter codes, such as `REVI` for the
    red-eyed vireo. The covariates are raw: `day` of the year, `tod` (minutes after midnight) and `elev` (metres).
    Coordinates are in metres.

    Collected by Rodenhouse and Sillett, and published in the R package spOccupancy, under the GPL (version 3 or
    later).
    """
    raw = ORIGINAL.read_r()["hbefTrends"]
    covariates = {"day": raw["det.covs"]["day"], "tod": raw["det.covs"]["tod"], "elev": raw["occ.covs"]["elev"]}
    return Surveys(spoccupancy_visits(raw["y"], raw["coords"], covariates, seasons=raw["y"]["dim_2"].values))
