"""A community in a simulation study, and surveys drawn from one."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array

from jaxocc.community.sampler import parameters
from jaxocc.community.sampler.data import Data
from jaxocc.community.structure import CommunityStructure
from jaxocc.engine.devices import on_cpu
from jaxocc.engine.runtime import precision
from jaxocc.engine.sampler import Arrays, Values
from jaxocc.errors import InputError
from jaxocc.fitting.experiment import Experiment
from jaxocc.sampling.indexing import sum_by


class CommunityExperiment(Experiment):
    def __init__(self, structure: CommunityStructure) -> None:
        super().__init__(structure.variables, structure.data, structure.required)
        self.chosen = structure.chosen

    @staticmethod
    def simulate(key: Array, truth: Values, data: Data) -> tuple[Array, Values]:
        point_key, results_key = jr.split(key)
        point = parameters.point_at(truth, data, point_key)
        return parameters.simulate(results_key, point, data).ravel().astype(jnp.int8), parameters.record(point, data)

    @staticmethod
    def attach(data: Data, outcomes: Array) -> Data:
        seen = (outcomes > 0).reshape(data.tried.shape).astype(jnp.float32)
        return replace(
            data, results=data.results.with_detections(sum_by(seen, data.visit_row, len(data.results.trials)))
        )

    def cells(self) -> np.ndarray:
        rows, tried = self.chosen.visits.frame.index.to_numpy(), self.data.tried
        return np.where(tried, rows[:, None] * tried.shape[1] + np.arange(tried.shape[1]), -1).ravel()

    def with_decline(self, truth: dict[str, np.ndarray], decline: float) -> dict[str, np.ndarray]:
        raise InputError("`decline` is not built for Community. Give a trend's coefficient in `occupancy_mean`.")


_simulate = jax.jit(CommunityExperiment.simulate)


def simulated_results(data: Data, params: Arrays, seed: int) -> np.ndarray:
    """(visit, species), with NaN where it was not looked for."""
    with on_cpu(), precision():
        seen = np.asarray(_simulate(jr.key(seed, impl="threefry2x32"), params, data)[0])
    return np.where(data.tried, seen.reshape(data.tried.shape), np.nan)
