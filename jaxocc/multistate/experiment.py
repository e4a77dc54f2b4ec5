"""Multistate in a simulation study."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array

from jaxocc.engine.loop import Draws
from jaxocc.engine.sampler import Values
from jaxocc.engine.variables import Variables
from jaxocc.fitting.experiment import Experiment
from jaxocc.multistate import derived, results
from jaxocc.multistate import simulate as plain
from jaxocc.multistate.arrays import Community, Data, State
from jaxocc.multistate.regression.simulate import new_readings, with_new_occupants
from jaxocc.multistate.regression.sweep import point_at, values_at
from jaxocc.multistate.sampler import sweep
from jaxocc.multistate.structure import Structure


@jax.jit
def simulate(key: Array, truth: Values, data: Data) -> tuple[Array, Array, Values]:
    """The true states, the readings, and the true values of what a fit records."""
    if data.has_formula:
        keys = jr.split(key, 3)
        point = with_new_occupants(keys[0], point_at(keys[1], truth, data), data)
        readings = new_readings(keys[2], point, data)
        return point.communities.occupants, readings, values_at(point, MultistateExperiment.attach(data, readings))
    parameters = sweep.parameters_at(truth, data)
    occupants, readings = plain.simulate(key, parameters, data)
    state = State(Community(parameters, occupants))
    return occupants, readings, sweep.record(state, MultistateExperiment.attach(data, readings))


class MultistateExperiment(Experiment):
    def __init__(self, variables: Variables, structure: Structure) -> None:
        super().__init__(
            variables, structure.data, [name for name in structure.parameters if not name.endswith("_effect")]
        )
        self.structure = structure
        points = self.data.quadrats.tiles.present.sum(axis=(1, 2))
        self.data = replace(self.data, crowded=bool(((points > 1) & (points <= self.data.states)).any()))

    @staticmethod
    def simulate(key: Array, truth: Values, data: Data) -> tuple[Array, Values]:
        _, readings, values = simulate(key, truth, data)
        return readings.ravel().astype(jnp.int8), values

    @staticmethod
    def attach(data: Data, outcomes: Any) -> Data:
        readings = outcomes.reshape(data.quadrats.readings.shape).astype(np.int32)
        readings += (-1 - readings) * (data.quadrats.readings < 0)  # -1 where there is none
        return replace(data, quadrats=data.quadrats._replace(readings=readings))

    def cells(self) -> np.ndarray:
        numbers = np.full(self.data.quadrats.readings.shape, -1)
        numbers[self.structure.cells] = np.arange(len(self.structure.cells[0]))
        return numbers.ravel()

    def free_shape(self, name: str) -> tuple[int, ...]:
        shape = super().free_shape(name)
        if name.startswith("bandwidth") and self.data.errors is not None and self.data.named:
            shape = shape[1:]
        if name == "bandwidth" and self.data.kernel == "isotropic":
            return (*shape[:-1], 1)
        return shape[-2:] if name == "transition" and self.data.shared else shape

    def point_estimate(self, name: str, draws: np.ndarray) -> np.ndarray:
        if name in self.structure.coefficients:
            return super().point_estimate(name, draws)
        return results.point_estimate(name, draws if self.data.named else draws[:, None]).reshape(draws.shape[1:])

    def interval(self, draws: np.ndarray, estimate: np.ndarray, prob: float) -> np.ndarray:
        return derived.interval(draws, estimate, prob)

    def naive(self, outcomes: np.ndarray) -> Draws:
        found = results.naive(self.structure, np.asarray(self.attach(self.data, outcomes).quadrats.readings))
        return {name: values if self.data.named else values[0] for name, values in found.items()}
