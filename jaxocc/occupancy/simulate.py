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
from jaxocc.readers.tables import Table
from jaxocc.surveys.surveys import Surveys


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


def with_results(structure: Structure, drawn: np.ndarray) -> Surveys:
    source = structure.surveys
    frame = source._tables["visits"].frame
    results = np.full(len(frame), np.nan)
    results[frame.index.get_indexer(structure.chosen.visits.frame.index)] = drawn
    visits = Table(frame.assign(**{structure.species: results}), "the simulated visits")
    details = source._stored()[1]
    details.pop("records", None)  # the results are a column now
    return Surveys._restore(source._tables | {"visits": visits}, details)
