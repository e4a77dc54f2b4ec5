"""Occupancy's effects and their sds, measured against the sites' sd.

Where that sd is large, multiplying the whole predictor by a number hardly changes the likelihood. In these terms the
ridge lies along one axis.
"""

import jax.numpy as jnp
from jax import Array

from jaxocc.fastocc import density
from jaxocc.fastocc.arrays import SITE, Data, Lattice, State

_LOGISTIC_VARIANCE = 2.9  # of the normal that is closest to a logistic


def power(state: State) -> Array:
    """Averaging over sites divides the other effects by sqrt(1 + sd² / 2.9). This is that divisor's power of sd."""
    return 1 / (1 + _LOGISTIC_VARIANCE * jnp.exp(-2 * state.proposals[SITE].center[0]))


def log_gain(state: State) -> Array:
    """The log of the ratio of the effects to their `relative` values."""
    return power(state) * (state.scales[SITE][0] - state.proposals[SITE].center[0])


def occupancy_terms(state: State) -> list[str]:
    return [name for name in state.effects if not name.startswith("detection")]


def scaled(state: State, log_factor: Array) -> State:
    """With every occupancy effect multiplied by one number, and so their sds, apart from the sites'."""
    effects, scales = dict(state.effects), dict(state.scales)
    for name in occupancy_terms(state):
        effects[name] *= jnp.exp(log_factor).astype(effects[name].dtype)
        if name in scales and name != SITE:
            scales[name] = scales[name].at[0].add(log_factor)
    return state._replace(effects=effects, scales=scales)


def relative(state: State) -> State:
    """The state as it would be if the sites' sd were its usual one, but for that sd itself."""
    return scaled(state, -log_gain(state))


def actual(state: State) -> State:
    return scaled(state, log_gain(state))


def lattice_of(state: State) -> Lattice:
    assert state.tuning is not None and state.tuning.curvature.lattice is not None
    return state.tuning.curvature.lattice


def predictors(state: State, data: Data) -> tuple[Array, Array]:
    """Of occupancy, without the site effects, and of detection."""
    occupancy = density.occupancy_logit(density.without(state.effects, SITE), state.bases, data)
    return occupancy, density.row_sum(state.effects, data.detection)
