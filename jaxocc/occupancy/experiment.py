"""The model in a simulation study."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, logit

from jaxocc.engine.convergence import Masks
from jaxocc.engine.loop import Draws
from jaxocc.engine.sampler import Values
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError
from jaxocc.fitting.experiment import Experiment, declining
from jaxocc.occupancy.sampler import parameters
from jaxocc.occupancy.sampler.data import Data
from jaxocc.occupancy.simulate import simulate_point
from jaxocc.surveys.selection import Selection


class TermsExperiment(Experiment):
    tracked = ("spatial_effect",)

    def __init__(self, variables: Variables, data: Data, required: list[str], chosen: Selection) -> None:
        super().__init__(variables, data, required)
        self.chosen = chosen

    @staticmethod
    def simulate(key: Array, truth: Values, data: Data) -> tuple[Array, Values]:
        point, seen = simulate_point(key, truth, data)
        field = {name: each for name, each in parameters.track(point, data).items() if name in TermsExperiment.tracked}
        return seen.astype(jnp.int8), parameters.record(point, data) | field

    @staticmethod
    def attach(data: Data, outcomes: Array) -> Data:
        return replace(data, likelihood=data.likelihood.with_results(outcomes > 0))

    def cells(self) -> np.ndarray:
        return self.chosen.visits.frame.index.to_numpy()

    def with_decline(self, truth: dict[str, np.ndarray], decline: float) -> dict[str, np.ndarray]:
        if self.data.likelihood.derived:
            raise InputError("`decline` sets a trend in the occupancy formula. Give this model's coefficients instead.")
        return declining(self.variables.coords["occupancy_term"], self.chosen, truth, decline, expit, logit)

    def derive(self, draws: Draws) -> Draws:
        index = draws["occupancy_index"]
        return draws | {"change": index[..., -1] / index[..., 0] - 1}

    def reported(self) -> Masks:
        varies = "step" in self.variables.coords or any(len(each) > 1 for each in jax.tree.leaves(self.data.grid))
        return {**super().reported(), **({"change": True} if varies else {})}

    def scores(self, means: Draws, truth: Draws) -> dict[str, float]:
        """The field's mean absolute error: at the sites never visited, if there are any.

        Its mean is taken out first, since only the priors tell that from the intercept.
        """
        if "spatial_effect" not in truth:
            return {}
        error, unvisited = means.get("spatial_effect", 0) - truth["spatial_effect"], np.ones(self.data.shape[1], bool)
        unvisited[self.data.unit_site] = False
        return {"field_error": float(np.abs(error - error.mean())[unvisited | (not unvisited.any())].mean())}
