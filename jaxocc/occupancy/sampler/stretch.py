"""Multiplying occupancy's whole predictor, with its sds: see models/occupancy, "The stretch"."""

from dataclasses import replace
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxocc.latent.term import Effects, single
from jaxocc.likelihoods.static import Static
from jaxocc.occupancy.sampler.data import SITE, Data, Point
from jaxocc.occupancy.sampler.state import State
from jaxocc.sampling.across import summed
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.random_walk import random_walk

_STRIDE, _STEPS = 4.0, 4  # the first is over the root of the number of units with a detection
P = TypeVar("P", bound=Point)


def multiplied(effects: Effects, log_factor: Array, data: Data) -> Effects:
    occupancy = (part for part in data.occupancy.parts if part in effects)
    return effects | {part: effects[part] * jnp.exp(log_factor).astype(effects[part].dtype) for part in occupancy}


def stretched(point: P, log_factor: Array, sds: list[str], data: Data) -> P:
    """With every occupancy effect multiplied by one number, and the sds of these terms."""
    scales = point.scales | {name: point.scales[name].at[0].add(log_factor) for name in sds}
    return replace(point, effects=multiplied(point.effects, log_factor, data), scales=scales)


def stretch(key: Array, state: State, data: Data) -> State:
    """Where an sd is large, most sites are nearly sure of their state, and the likelihood hardly sees a stretch."""
    sds = [term.name for term in data.occupancy.terms if term.scalars]
    if not sds or not isinstance(data.likelihood, Static):
        return state
    predictors, parts = data.predict(state), [each for term in data.occupancy.terms for each in term.parts.items()]
    likelihood, occupancy = data.likelihood.conditional("occupancy", predictors), stored(predictors["occupancy"])
    count = sum(data.sites if part == SITE else size for part, size in parts)
    own = Point(effects={part: state.effects[part] for part, _ in parts}, scales=state.scales, caches=state.caches)

    def log_density(log_factor: Array) -> Array:
        moved = stretched(own, log_factor, sds, data)
        log_prior = data.effects_log_prior(moved) + data.scales_log_prior(moved) + count * log_factor
        return likelihood(single(jnp.exp(log_factor)) * occupancy) + log_prior

    # On the way in, it would blow up every sd to bring the intercept nearer
    stride = jnp.where(state.climbing, 0, _STRIDE / jnp.sqrt(16.0 + summed(data.likelihood.found.sum())))
    return stretched(state, random_walk(key, log_density, jnp.zeros(()), stride, _STEPS), sds, data)
