"""A unit is occupied or not, whatever the others are."""

from typing import Self

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array

from jaxocc.likelihoods.likelihood import Predictors
from jaxocc.likelihoods.two_state import Pair, TwoState, chances
from jaxocc.sampling.indexing import total
from jaxocc.sampling.pytree import pytree


@pytree
class Unlinked(TwoState):
    """The likelihood of a model with false positives and no dynamics."""

    def _joint(self, predictors: Predictors) -> Pair:
        return chances(predictors["occupancy"]).times(self.evidence(predictors))

    def value(self, predictors: Predictors) -> Array:
        return self.log_divisors(predictors) + total(jnp.log(self._joint(predictors).total()))

    def gradient(self, predictors: Predictors) -> Predictors:
        present = self.presence(predictors)
        return {"occupancy": present - self.occupancy(predictors), **self.visit_gradients(present, predictors)}

    def occupancy(self, predictors: Predictors) -> Array:
        return jax.nn.sigmoid(predictors["occupancy"])

    def presence(self, predictors: Predictors) -> Array:
        joint = self._joint(predictors)
        return joint.present / joint.total()

    def simulate(self, key: Array, predictors: Predictors) -> Self:
        states_key, results_key = jr.split(key)
        return self.surveyed(results_key, jr.bernoulli(states_key, self.occupancy(predictors)), predictors)
