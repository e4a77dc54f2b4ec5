"""Water voles in patches of riverside habitat."""

from jaxocc.datasets.download import Original
from jaxocc.surveys.surveys import Surveys

ORIGINAL = Original(
    "waterVoles.rda",
    "cran/AHMbook",
    "8c006b16dae02d30a174c0dc754488c542e54b64",
    "data/waterVoles.rda",
    "2ecd588d3f65a27cf1700f973c60f0755617f50b48f957fcfaf6bf46aeff4d04",
)


def water_voles() -> Surveys:
    """The water `vole` in 114 patches, 2009-11, with three surveys a year. Some detections may be false.

    Not every patch was surveyed in every year. There are no covariates or coordinates.

    Collected by Sutherland, Lambin and colleagues, and published by Kéry and Royle in the R package AHMbook, under the
    GPL (version 3 or later).
    """
    raw = ORIGINAL.read_r()["waterVoles"].rename(columns={"Patch": "site", "Year": "season", "y1": 1, "y2": 2, "y3": 3})
    visits = raw.melt(["site", "season"], var_name="survey", value_name="vole")
    visits = visits.astype({"site": str, "season": int, "survey": int, "vole": float})
    return Surveys(visits.sort_values(["site", "season", "survey"], ignore_index=True))
