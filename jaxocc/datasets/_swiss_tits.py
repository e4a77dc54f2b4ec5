"""Six tits in the Swiss breeding bird survey."""

from jaxocc.datasets.download import Original
from jaxocc.datasets.tidying import standardized
from jaxocc.surveys.surveys import Surveys

ORIGINAL = Original(
    "SwissTits.rda",
    "cran/AHMbook",
    "8c006b16dae02d30a174c0dc754488c542e54b64",
    "data/SwissTits.rda",
    "39d37f00649142a1f1ef304eb6519373dd0a05868c6fd6c41f93ace6a8e8f5df",
)


def swiss_tits() -> Surveys:
    """Six tit species in 267 squares of 1 km, 2004-13, with up to three surveys a year.

    `forest`, `elev` and `duration` are standardised, as Hepler and Erhardt use them. Their raw values are
    `forest_percent`, `elev_m` and `duration_min`; `day` and `route_km` are raw too. Coordinates are in metres.

    Collected by the Swiss Ornithological Institute (MHB survey), and published by Kéry and Royle in the R package
    AHMbook, under the GPL (version 3 or later).
    """
    raw = ORIGINAL.read_r()["SwissTits"]
    counts = raw["counts"].astype(float).to_series().unstack("species", sort=False)
    visits = (counts > 0).astype(float).where(counts.notna()).rename(columns=lambda name: name.replace(" ", "."))
    visits["duration_min"], visits["day"] = (raw[name].astype(float).to_series() for name in ("dur", "date"))
    visits["duration"] = standardized(visits["duration_min"])
    visits = visits.rename_axis(index={"rep": "survey", "year": "season"}, columns=None).reset_index()
    names = {"siteID": "site", "coordx": "x", "coordy": "y", "elev": "elev_m", "forest": "forest_percent"}
    sites = raw["sites"].rename(columns=names | {"rlength": "route_km"})[[*names.values(), "route_km"]]
    sites = sites.astype({"site": str} | dict.fromkeys(sites.columns[1:], float))
    sites = sites.assign(forest=standardized(sites["forest_percent"]), elev=standardized(sites["elev_m"]))
    return Surveys(visits.astype({"season": int, "survey": int}), sites=sites)
