"""Surveys drawn from the model."""

from dataclasses import replace

import jax
import jax.random as jr
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxocc.engine.devices import on_cpu
from jaxocc.engine.runtime import precision
from jaxocc.engine.sampler import Arrays, Values
from jaxocc.occupancy.sampler import parameters
from jaxocc.occupancy.sampler.data import Data, Point
from jaxocc.occupancy.structure import Structure


@jax.jit
def simulate_point(key: Array, params: Values, data: Data) -> tuple[Point, Bool[Array, " visit"]]:
    """The point, in which random effects that `params` lacks are drawn from their priors; and each visit's result."""
    terms_key, results_key = jr.split(key)
    point = parameters.point_at(params, data)
    point = replace(point, effects=parameters.draw_effects(terms_key, point.scales, point.caches, data) | point.effects)
    return point, data.likelihood.simulate(results_key, data.predict(point)).seen


def simulated_results(structure: Structure, params: Arrays, seed: int) -> np.ndarray:
    with on_cpu(), precision():
        return np.asarray(simulate_point(jr.key(seed, impl="threefry2x32"), params, structure.data)[1])
