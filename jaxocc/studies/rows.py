"""From one replicate's draws to its rows of `estimates.csv`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from jaxocc.engine.convergence import Masks, diagnose, flatten, shortfalls
from jaxocc.engine.loop import Draws
from jaxocc.fitting.experiment import Experiment
from jaxocc.studies.plan import Effort, Estimator, Scenario

LEVEL = 0.95
RANKED = 19  # evenly spaced draws, among which the truth takes a rank from 0 to 19
NUMBERS = ("truth", "estimate", "sd", "lower", "upper", "rank", "ess_bulk", "r_hat")


@dataclass
class Fitted:
    draws: Draws
    means: Draws
    status: str
    seconds: float

    def add(self, draws: Draws) -> None:
        old = self.draws
        self.draws = {name: np.concatenate([old[name], new], axis=1) for name, new in draws.items()} if old else draws


def _labelled(experiment: Experiment, draws: Draws) -> xr.Dataset:
    extra = {
        name: (("chain", "draw"), values) for name, values in draws.items() if name not in experiment.variables.dims
    }
    return experiment.variables.label(draws).assign(extra)


def _chosen(masks: Masks, variables: list[str] | None) -> Masks:
    return {name: mask for name, mask in masks.items() if variables is None or name in variables}


def converged(experiment: Experiment, draws: Draws, variables: list[str] | None, effort: Effort) -> bool:
    """In the study's variables, apart from any that a fit would not wait for; and if those are none, in all."""
    posterior = _labelled(experiment, draws)
    watched = {**experiment.reported(), **experiment.variables.monitored(posterior)}
    masks = _chosen(watched, variables)
    masks = masks if any(np.any(mask) for mask in masks.values()) else watched
    return bool((shortfalls(posterior, masks, effort.target_ess, effort.max_rhat)["factor"] <= 1).all())


def _posterior_columns(
    experiment: Experiment, values: np.ndarray, columns: Draws, replicate: int
) -> dict[str, np.ndarray]:
    pooled = values.reshape(len(values), -1)
    lower, upper = experiment.interval(pooled.T, columns["estimate"], LEVEL)
    truth = columns["truth"]
    spaced = pooled[:, ((np.arange(RANKED) + 0.5) * pooled.shape[1] / RANKED).astype(int)]
    ties = np.random.default_rng(replicate).integers((spaced == truth[:, None]).sum(axis=1) + 1)
    rank = np.where(np.isnan(truth), np.nan, (spaced < truth[:, None]).sum(axis=1) + ties)
    return {"sd": pooled.std(axis=1, ddof=1), "lower": lower, "upper": upper, "rank": rank} | diagnose(values)


def record(
    scenario: Scenario, estimator: Estimator, replicate: int, truth: Draws, fit: Fitted, variables: list[str] | None
) -> dict[str, Any]:
    """As JSON. A true value is matched to an estimate by its label, and is NaN where the two models differ."""
    generator, experiment = scenario.truth.experiment, estimator.experiment
    recorded = {name: value[None, None] for name, value in truth.items() if name not in generator.tracked}
    true_labels, true_values = flatten(_labelled(generator, generator.derive(recorded)), generator.reported())
    known, sampled = (
        dict(zip(true_labels, true_values.ravel(), strict=True)),
        not estimator.naive and fit.status != "failed",
    )
    draws = fit.draws
    if fit.status == "failed":
        draws = {name: np.full((1, 1, *experiment.shape(name)), np.nan) for name in experiment.reported()}
    posterior, parts = _labelled(experiment, draws), []
    for name, mask in _chosen(experiment.reported(), variables).items():
        if name in draws and np.any(mask):
            labels, values = flatten(posterior, {name: mask})
            true = np.array([known.get(label, np.nan) for label in labels])
            pooled = draws[name].reshape(-1, *draws[name].shape[2:])
            estimate = np.asarray(experiment.point_estimate(name, pooled) if sampled else pooled[0])
            columns = {"truth": true, "estimate": estimate[np.broadcast_to(mask, estimate.shape)]}
            parts.append(
                (labels, columns | (_posterior_columns(experiment, values, columns, replicate) if sampled else {}))
            )
    for name, score in experiment.scores(fit.means, truth).items():
        parts.append(([name], {"truth": np.zeros(1), "estimate": np.array([score if sampled else np.nan])}))
    columns = {
        name: [float(value) for labels, part in parts for value in part.get(name, [np.nan] * len(labels))]
        for name in NUMBERS
    }
    return {
        "scenario": scenario.name,
        "estimator": estimator.name,
        "replicate": replicate,
        "status": fit.status,
        "draws": next(iter(draws.values())).shape[1] if sampled else 0,
        "seconds": fit.seconds,
        "rows": {"parameter": [label for labels, _ in parts for label in labels], **columns},
    }
