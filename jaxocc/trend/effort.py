"""What the other species say of each visit and site: see models/trend, "Covariates".

A species' own records have no part in its covariates, nor in which visits count for it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from jaxocc.formulas.splines import fit_spline
from jaxocc.trend.recording import Recording

DAYS = np.arange(367)
OF_SITES = ("richness", "popularity", "period")
_USUAL_OTHERS = 4  # at which the covariates of a list's length are 0
_SHRINKAGE = {"week": 5, "season": 5, "recorder": 4, "site": 2}  # in visits that are just like the average
_PASSES, _NEWTON_STEPS, _KNOTS = 10, 15, 12
_BENDS = (0.1, 0.3, 1.0, 3.0)  # a flight period's typical size in logits, among which the data choose
_LOWEST = -8.0  # of the flight period, in logits from its peak


def _list_effects(recording: Recording, others: np.ndarray, used: np.ndarray) -> dict[str, np.ndarray]:
    """Additive effects on the log of a list's length, by backfitting."""
    groups = {"week": recording.day // 7, "season": recording.season, "site": recording.site}
    if recording.lists.recorders is not None:
        groups["recorder"] = recording.lists.recorders + 1
    effects = {name: np.zeros(group.max() + 1) for name, group in groups.items()}
    groups, residual = {name: group[used] for name, group in groups.items()}, np.log(np.maximum(others[used], 1))
    residual -= residual.mean()
    for name, group in [*groups.items()] * _PASSES:
        size, residual = len(effects[name]), residual + effects[name][group]
        effects[name] = np.bincount(group, residual, size) / (np.bincount(group, minlength=size) + _SHRINKAGE[name])
        residual -= effects[name][group]
    return effects


def _logistic(design: np.ndarray, found: np.ndarray, trials: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, float]:
    """The mode under normal priors, and Laplace's approximation to the log evidence."""
    coef = np.zeros(len(sd))
    for _ in range(_NEWTON_STEPS):
        p = expit(logit := design @ coef)
        information = design.T * (trials * p * (1 - p)) @ design + np.diag(sd**-2)
        coef += np.linalg.solve(information, design.T @ (found - trials * p) - coef / sd**2)
    fit = found @ logit - trials @ np.logaddexp(0, logit) - ((coef / sd) ** 2).sum() / 2
    return coef, fit - np.log(sd).sum() - np.linalg.slogdet(information)[1] / 2


def _flight(day: np.ndarray, effort: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The logit of the reporting rate on each day, less its peak, from a penalised logistic regression."""
    if len(np.unique(day)) < _KNOTS or not seen.any():
        return np.zeros(len(DAYS))
    spline = fit_spline(day.astype(float), _KNOTS, None)
    _, first, cell = np.unique(np.round(10 * effort).astype(int) * len(DAYS) + day, True, True)
    trials, found = np.bincount(cell), np.bincount(cell, seen)
    design = np.column_stack([np.ones(len(first)), effort[first], spline(day[first].astype(float))])
    fits = (_logistic(design, found, trials, np.append([10, 1], np.full(design.shape[1] - 2, sd))) for sd in _BENDS)
    coef = max(fits, key=lambda each: each[1])[0]
    curve = spline(np.clip(DAYS, day.min(), day.max()).astype(float)) @ coef[2:]
    return np.logaddexp(curve - np.quantile(curve[day[seen]], 0.9), _LOWEST)


def _standard(values: np.ndarray) -> np.ndarray:
    return values / (values.std() or 1)


@dataclass(frozen=True)
class Effort:
    """`tables` has the covariates' values by site, recorder and day, which a fit stores."""

    recording: Recording
    results: np.ndarray  # at each visit: 1, 0, or -1 if it does not count
    others: np.ndarray
    tables: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, recording: Recording, species: str, tables: Mapping[str, np.ndarray] | None = None) -> "Effort":
        results = recording.surveys._results(species)
        others, site = recording.length - (results == 1), recording.site
        enough = others >= int(tables["fewest_others"] if tables else recording.fewest_others)
        results = np.where(enough, results, -1).astype(np.int8)
        if not tables:
            effects, made = _list_effects(recording, others, enough), others >= min(recording.fewest_others, 1)
            visits, popularity = np.bincount(site, made), np.log1p(np.bincount(site, made))
            # Where it was never found, a miss says little of when it flies
            near = (results >= 0) & (np.bincount(site, results == 1) > 0)[site]
            tables = {
                "fewest_others": np.array(recording.fewest_others),
                "richness": _standard(effects["site"]),
                "popularity": popularity,
                "period": np.bincount(site, made * (recording.decade - recording.decade[made].mean())) / (visits + 2),
                "skill": effects.get("recorder", np.zeros(1)),
                "flight": _flight(recording.day[near], np.log1p(others[near]), results[near] == 1),
            }
        return cls(recording, results, others, tables)

    def of_sites(self, site: np.ndarray) -> dict[str, np.ndarray]:
        """At a site of -1, which was never visited, each is as it would be with no visit."""
        values = {name: np.append(self.tables[name], 0)[site] for name in OF_SITES}
        return values | {"popularity": values["popularity"] - self.tables["popularity"].mean()}

    def of_days(self, day: np.ndarray) -> dict[str, np.ndarray]:
        """`advance` is what the logit gains if the flight period comes ten days earlier."""
        flight = self.tables["flight"]
        return {"flight": np.interp(day, DAYS, flight), "advance": np.interp(day, DAYS, 10 * np.gradient(flight))}

    def of_lists(self) -> dict[str, np.ndarray]:
        recording, others = self.recording, np.maximum(self.others, 0.5)
        found = {"others": np.log(others / _USUAL_OTHERS), "brevity": np.minimum(1 / others, 1) - 1 / _USUAL_OTHERS}
        if recording.lists.recorders is not None:
            found["skill"] = _standard(self.tables["skill"][recording.lists.recorders + 1])
        for name in ("duration_minutes", "checklists") if not self.tables["fewest_others"] else ():
            if name in recording.visits and (values := np.log1p(recording.visits[name].clip(0))).notna().any():
                found[f"log_{name}"] = (values - values.mean()).fillna(0).to_numpy()
        return found

    def columns(self) -> dict[str, np.ndarray]:
        """Every covariate, at every visit."""
        recording = self.recording
        east, north = recording.centred(recording.xy)[recording.site].T
        found = self.of_sites(recording.site) | self.of_days(recording.day) | self.of_lists()
        found |= {"east": east, "north": north}
        return {"decade": recording.decade} | {name: each.astype(np.float32) for name, each in found.items()}
