"""The priors that a species takes from the others: see models/trend, "Pooling". It is the one step that fits many."""

from collections.abc import Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxocc.surveys.surveys import Surveys
from jaxocc.trend import pilot
from jaxocc.trend.effort import OF_SITES, Effort
from jaxocc.trend.pilot import Normal
from jaxocc.trend.recording import Recording

MOST_REFERENCES, FEWEST_DETECTIONS = 24, 100
_REFERENCE_VISITS, _OWN_VISITS = 30_000, 150_000  # the most in a pilot fit
_USUAL_SD, _LARGEST_SD = 2.0, 5.0  # of the sites' effects on occupancy. A larger gives the same trends, but slowly
_NUMBERS = ["mean", "sd", "estimate"]
_SPREADS = np.linspace(0.02, 2, 100)[:, None]  # among species, as shares of the vague prior's sd


class Parameter(NamedTuple):
    """One of a pilot fit, with its vague prior."""

    role: str
    term: str
    mean: float = 0.0
    sd: float = 1.0
    pooled: bool = True


_PARAMETERS = (
    Parameter("occupancy", "Intercept", -1, 2.5, pooled=False),
    Parameter("occupancy", "decade", sd=1.5, pooled=False),  # so no species' trend leans on another's
    *(Parameter("occupancy", term) for term in OF_SITES),
    *(Parameter("occupancy", term, pooled=False) for term in (*pilot.SURFACE, "decade:east", "decade:north")),
    Parameter("detection", "Intercept", sd=1.5),
    Parameter("detection", "flight", 1, 0.3),
    *(Parameter("detection", term) for term in ("decade", "others", "brevity", "brevity:decade", *OF_SITES)),
    *(Parameter("detection", term) for term in ("skill", "log_duration_minutes", "log_checklists", "east", "north")),
    *(Parameter("detection", f"decade:{name}") for name in ("east", "north")),
    *(Parameter("detection", f"advance:{name}") for name in ("decade", "east", "north")),
    *(Parameter("sd", name, mean, 0.5) for name, mean in zip(pilot.SDS, (0.4, -0.4), strict=True)),
)
_references: WeakKeyDictionary[Surveys, dict[str, np.ndarray]] = WeakKeyDictionary()


def _table(effort: Effort) -> pd.DataFrame:
    """The parameters by their places among all, but for coefficients that the scheme cannot tell from earlier ones."""
    table, columns, rows = pd.DataFrame(_PARAMETERS), effort.columns(), np.flatnonzero(effort.results >= 0)
    table = table[[{"Intercept", *pilot.SDS, *columns}.issuperset(term.split(":")) for term in table["term"]]]
    for role in ("occupancy", "detection"):
        terms, some = table["term"][table["role"] == role], rows[:: 1 + len(rows) // _REFERENCE_VISITS]
        design = np.column_stack([pilot.product(columns, term, some) for term in terms])
        novelty = np.abs(np.diag(np.linalg.qr(np.pad(design, ((0, len(terms)), (0, 0))), "r"))) / np.sqrt(len(some))
        table = table.drop(terms.index[novelty < 1e-3])
    return table


def _fitted(effort: Effort, table: pd.DataFrame, most_visits: int) -> Normal:
    terms = {role: list(table["term"][table["role"] == role]) for role in ("occupancy", "detection")}
    prior = Normal(table["mean"].to_numpy(float), table["sd"].to_numpy(float))
    return pilot.mode(pilot.marginal(effort, terms, most_visits), prior)


def references(recording: Recording) -> dict[str, np.ndarray]:
    """The pilot fits of some well-recorded species, evenly spread from the scarcest of them to the commonest."""
    if recording.surveys not in _references:
        counts, usable = recording.lists.counts, recording.usable_records().to_numpy()
        ranked = np.argsort(usable, kind="stable")[(usable < FEWEST_DETECTIONS).sum() :]
        chosen = ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), MOST_REFERENCES)).round().astype(int)]
        estimates = np.full((2, len(chosen), len(_PARAMETERS)), np.nan)
        for row, name in enumerate(counts.index[chosen]):
            table = _table(effort := Effort.of(recording, name))
            estimates[:, row, table.index] = _fitted(effort, table, _REFERENCE_VISITS)
        _references[recording.surveys] = {"species": chosen, "mean": estimates[0], "sd": estimates[1]}
    return _references[recording.surveys]


def predictive(estimates: Normal, vague: Normal) -> tuple[float, float]:
    """The mean and sd of one parameter in a further species, under a normal hierarchical model.

    `estimates` are posteriors under the `vague` prior, which is taken out of them. It is that of the species' mean.
    """
    information = np.maximum(estimates.sd**-2 - vague.sd**-2, 1e-6)
    offset, spread = (estimates.mean - vague.mean) / estimates.sd**2 / information, _SPREADS * vague.sd
    weight = 1 / (1 / information + spread**2)
    precision = weight.sum(axis=1) + vague.sd**-2
    mean = weight @ offset / precision
    evidence = (np.log(weight).sum(axis=1) - weight @ offset**2 + precision * mean**2 - np.log(precision)) / 2
    chance = softmax(evidence - 2 * _SPREADS[:, 0] ** 2)  # half-normal, with a scale of half the vague sd
    variance = chance @ (spread[:, 0] ** 2 + 1 / precision + (mean - chance @ mean) ** 2)
    return float(vague.mean + chance @ mean), float(np.sqrt(variance))


def priors(effort: Effort, species: str, fits: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Each parameter's role and term; its prior's mean and sd, from the other species; and its own `estimate`."""
    table, others = _table(effort).copy(), fits["species"] != effort.recording.lists.counts.index.get_loc(species)
    for place in table.index[table["pooled"]]:
        told = others & ~np.isnan(fits["mean"][:, place])  # one species' data may not tell a term that another's do
        estimates = Normal(fits["mean"][told, place], fits["sd"][told, place])
        table.loc[place, ["mean", "sd"]] = predictive(estimates, Normal(*table.loc[place, ["mean", "sd"]]))
    return _stretched(table.assign(estimate=_fitted(effort, table, _OWN_VISITS).mean).drop(columns="pooled"))


def _stretched(table: pd.DataFrame) -> pd.DataFrame:
    """Where sites keep the species, their sd is large, and so must a coefficient be to change occupancy as much."""
    site_sd, occupancy = table["term"] == pilot.SDS[0], table["role"] == "occupancy"
    table.loc[site_sd, "estimate"] = np.minimum(table["estimate"][site_sd], np.log(_LARGEST_SD))
    stretch = max(1, np.exp(table["estimate"][site_sd].item()) / _USUAL_SD)
    table.loc[occupancy & table["term"].str.contains("Intercept|decade"), "sd"] *= stretch
    table.loc[occupancy & table["term"].isin(["popularity", "period"]), "sd"] += _USUAL_SD * (stretch - 1)
    return table


def stored(table: pd.DataFrame) -> np.ndarray:
    """Of `priors`. A parameter is known by its place in `_PARAMETERS`, so a new one must take a new place."""
    return table[_NUMBERS].reset_index().to_numpy(float)


def restored(array: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(_PARAMETERS).loc[array[:, 0].astype(int), ["role", "term"]]
    return table.assign(**dict(zip(_NUMBERS, array[:, 1:].T, strict=True)))
