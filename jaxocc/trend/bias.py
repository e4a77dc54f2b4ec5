"""The risk of bias: how recording itself changed, over the scheme or within one species' range."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jaxocc.results.occupancy.evidence import season_flags
from jaxocc.surveys.surveys import Surveys

MEASURES = {
    "sites": "Sites visited",
    "revisited": "Share visited twice or more",
    "returned": "Share visited the season before",
    "list_length": "Species on a list",
    "single": "Share of lists with one species",
    "day": "Median day of the season",
}
WHAT_IT_MEANS = (
    "The Trend model allows for changes like these, as far as the other species' records reveal them. No model can see "
    "a change in how keenly one species is sought or reported, nor anything in places that nobody visits."
)
_REACH = 0.05  # of the sites' extent, within which a site is near a record
# The change from the first third of the seasons to the last that is worth a word: a ratio, or for the rest a difference
_MARKED = {"sites": 1.5, "list_length": 1.15, "revisited": 0.08, "single": 0.08, "day": 7}
_FEW_REVISITS = 0.05


def near_records(xy: np.ndarray, recorded: np.ndarray) -> np.ndarray:
    """Which sites are within a species' range, from the places of those that have a record."""
    return KDTree(xy[recorded]).query(xy)[0] <= _REACH * np.ptp(xy, axis=0).max()


def measures(surveys: Surveys, codes: np.ndarray, labels: Sequence[object]) -> pd.DataFrame:
    """A row for each region and season. `codes` has each site's region, or -1 to leave it out."""
    visits, unit, site = surveys._tables["visits"].frame, surveys._unit_of["visits"], surveys._unit_site
    follows = np.append(False, (np.diff(site) == 0) & (np.diff(surveys._unit_season) == 1))
    units = pd.DataFrame({"region": codes[site], "season": surveys._unit_season, "returned": follows})
    units = units.assign(revisited=np.bincount(unit) > 1, returned=units["returned"].where(units["season"] > 0))
    rows = (
        units[["region", "season"]]
        .iloc[unit]
        .assign(length=visits["list_length"].to_numpy(), day=visits["day"].to_numpy())
    )
    of_sites = units.groupby(["region", "season"]).agg(
        sites=("revisited", "size"), revisited=("revisited", "mean"), returned=("returned", "mean")
    )
    of_visits = (
        rows.assign(single=rows["length"] == 1)
        .groupby(["region", "season"])
        .agg(visits=("day", "size"), list_length=("length", "mean"), single=("single", "mean"), day=("day", "median"))
    )
    every = pd.MultiIndex.from_product([range(len(labels)), range(len(surveys._seasons))])
    table = (
        of_sites.join(of_visits)
        .reindex(every)
        .astype(float)
        .fillna({"sites": 0, "visits": 0})
        .astype({"sites": int, "visits": int})
    )
    keys = {
        "region": np.repeat(np.array(labels, object), len(surveys._seasons)),
        "season": np.tile(surveys._seasons, len(labels)),
    }
    flags = np.tile(season_flags(surveys), len(labels))
    return pd.concat([pd.DataFrame(keys), table[["visits", *MEASURES]].reset_index(drop=True)], axis=1).assign(
        flag=flags
    )


def _changes(early: pd.Series, late: pd.Series) -> Iterator[str]:
    for name, text in (("sites", "the sites visited in a season"), ("list_length", "the species on a list")):
        if max(early[name], late[name]) > _MARKED[name] * min(early[name], late[name]):
            digits = int(name == "list_length")
            yield f"{text} went from {early[name]:,.{digits}f} to {late[name]:,.{digits}f}"
    for name, text in (("revisited", "sites visited twice in a season"), ("single", "lists of one species")):
        if abs(late[name] - early[name]) > _MARKED[name]:
            yield f"{text} went from {early[name]:.0%} to {late[name]:.0%}"
    if abs(shift := late["day"] - early["day"]) > _MARKED["day"]:
        yield f"visits came {abs(shift):.0f} days {'later' if shift > 0 else 'earlier'}"


def in_words(table: pd.DataFrame, where: str) -> str:
    """Of one region's `measures`: its first third of seasons against its last."""
    sound = table[table["flag"] == ""]
    third = max(1, len(sound) // 3)
    parts = sound.iloc[:third], sound.iloc[-third:]
    spans = [" to ".join(map(str, dict.fromkeys(part["season"].iloc[[0, -1]]))) for part in parts]
    if unvisited := [span for span, part in zip(spans, parts, strict=True) if not part["visits"].any()]:
        return f"{where}: there was no visit in {' or in '.join(unvisited)}, so recording then cannot be compared."
    changes = "; ".join(_changes(*(part[list(MEASURES)].mean() for part in parts))) or "recording changed little"
    text = f"{where}, comparing {spans[0]} with {spans[1]}: {changes}."
    if (revisited := np.average(sound["revisited"].fillna(0), weights=sound["sites"])) < _FEW_REVISITS:
        text += (
            f" Only {revisited:.0%} of sites were visited twice in a season, so little tells absence from oversight."
        )
    return text
