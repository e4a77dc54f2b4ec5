"""Tiny censuses with covariates, and the same models as `models/multistate/covariates.py` takes them."""

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxocc import Census, Multistate
from models.multistate.covariates import Parameters
from tests.multistate import cases

XY, TIMES = cases.SCATTERED[:3], [0, 1, 3]
HEAT, HEIGHT = np.array([0.5, -1.0, 1.5, 0.0]), np.array([-1.0, 0.0, 1.2])  # by time, and by point
TINY = {
    "neighbors": {"transition": "heat + height", "error": "second", "neighborhood": True},
    "by point": {"transition": "heat + height"},
    "by time": {"transition": "heat + (1 | time)"},
    "error": {"error": "second"},
    "both": {"transition": "heat + (1 | time)", "error": "second"},
}


class OneDraw(dict):
    """As much of a `Sample` as a quadrat's draws read."""

    size = 1

    def __getitem__(self, name):
        return np.asarray(super().__getitem__(name))[..., None]


def tiny_census(states, seed=0):
    """Three points, read twice at three of four times."""
    readings = np.random.default_rng(seed).integers(states, size=(3, 3, 2))
    readings[0, :states, 0], readings[1, 1, 1] = range(states), -1
    points = cases.table(XY, TIMES, readings)
    points = points.assign(second=points["replicate"], height=HEIGHT[points["point"]])
    return Census(points, covariate_tables=pd.DataFrame({"time": range(4), "heat": HEAT}))


def tiny_model(name, states, kernel="isotropic"):
    """With priors that `from_prior` can state."""
    options = TINY[name]
    priors = {f"{role}_coef": "Normal(-0.3, 0.9)" for role in ("transition", "error") if role in options}
    priors |= (
        {"neighborhood_coef": "Normal(1, 2)", "neighborhood_bandwidth": "LogNormal(-0.2, 0.6)"}
        if "neighborhood" in options
        else {}
    )
    return Multistate(tiny_census(states), kernel, max_bandwidth=2, priors=priors, **options)


def from_prior(model, rng, draws):
    """A tiny model's parameters, by their names in its posterior."""
    variables, states = model._variables(), model._data.states
    moves, found = 1 - np.eye(states), {}
    for name in variables.startable:
        shape = (draws, *variables.shape(name))
        found[name] = {
            "transition_coef": lambda shape: rng.normal(-0.3, 0.9, shape) * moves[..., None],
            "transition_time_sd": lambda shape: np.abs(rng.normal(size=shape)) * moves,
            "transition_time_effect": lambda shape: rng.normal(size=shape) * found["transition_time_sd"][..., None],
            "error_coef": lambda shape: rng.normal(-0.3, 0.9, shape),
            "neighborhood_coef": lambda shape: rng.normal(1, 2, shape),
            "neighborhood_bandwidth": lambda shape: rng.lognormal(-0.2, 0.6, shape),
            "transition": lambda shape: rng.dirichlet(np.ones(states), shape[:2]).swapaxes(1, 2),
            "initial": lambda shape: rng.dirichlet(np.ones(states), draws),
            "error_rate": rng.random,
            "bandwidth": lambda shape: 2 * rng.random((draws, 1)).repeat(2, axis=1),
        }[name](shape)
    return found


def as_reference(drawn):
    draws, states = drawn["initial"].shape
    log_odds = np.zeros((draws, 3, 3, states, states))
    if "transition" in drawn:
        log_odds += np.log(drawn["transition"] / np.diagonal(drawn["transition"], 0, 1, 2)[:, None])[:, None, None]
    else:
        columns = np.array(np.broadcast_arrays(1, HEAT[:3, None], HEIGHT))[: drawn["transition_coef"].shape[-1]]
        log_odds += np.einsum("djkc,cti->dtijk", drawn["transition_coef"], columns)
    if "transition_time_effect" in drawn:
        log_odds += np.moveaxis(drawn["transition_time_effect"], -1, 1)[:, :, None]
    error = expit(drawn["error_coef"].cumsum(axis=1)) if "error_coef" in drawn else drawn["error_rate"][:, None]
    return Parameters(
        log_odds,
        drawn["initial"],
        np.broadcast_to(error[:, None, None], (draws, 4, 3, 2)),
        drawn["bandwidth"][:, 0] if "bandwidth" in drawn else np.full(draws, 1e9),
        drawn.get("neighborhood_coef", np.zeros((draws, states))),
        drawn.get("neighborhood_bandwidth", np.ones(draws)),
    )


def experiment(quadrats=4, side=4, times=(0, 1, 3, 4), replicates=2):
    """Arbitrary readings, in quadrats of which every other is warmed."""
    one = cases.design(cases.grid(side, side), times, 3, replicates)
    points = pd.concat([one.assign(quadrat=number + 1, warmed=number % 2) for number in range(quadrats)])
    return points.assign(observer=np.where((points["replicate"] + points["time"]) % 2, "Ann", "Bo")).reset_index(
        drop=True
    )


def coefficients(intercept, effect=None):
    """For three states. The effect is on the move from a to b alone."""
    coef = np.zeros((3, 3, 1 + (effect is not None)))
    coef[..., 0] = intercept
    coef[1, 0, 1:] = effect
    return coef * (1 - np.eye(3))[..., None]
