"""The static likelihood of many species at once, with the visits that share all their covariates counted together.

Every array ends in the species. A *row* is some visits to one unit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxocc.likelihoods.likelihood import Predictors
from jaxocc.likelihoods.static import presence, unit_log_likelihood
from jaxocc.likelihoods.two_state import softplus
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import sum_by, take
from jaxocc.sampling.pytree import pytree

ByUnit = Float[Array, "unit species"]
ByRow = Float[Array, "row species"]


class Information(NamedTuple):
    """The Fisher information in the predictors. Between two of a unit's rows, it is -`missing` times their `score`s."""

    unit: ByUnit  # in occupancy
    complete: ByRow  # in detection, if the states were known
    missing: ByUnit
    score: ByRow


class Occupancy(NamedTuple):
    """The likelihood as a function of occupancy alone."""

    missed: ByUnit  # the chance that every visit to an occupied unit misses the species
    found: Any

    def log_likelihood(self, occupancy: ByUnit) -> ByUnit:
        return unit_log_likelihood(occupancy, self.missed, self.found)

    def gradient(self, occupancy: ByUnit) -> ByUnit:
        before, after = presence(occupancy, self.missed, self.found)
        return after - before


@pytree
class Counted:
    trials: Any  # the row's visits that looked for the species
    detections: Any
    found: Any  # by unit
    row_unit: Any  # None if each unit is one row

    def to_units(self, values: ByRow) -> ByUnit:
        return values if self.row_unit is None else sum_by(stored(values), self.row_unit, len(self.found))

    def to_rows(self, values: Array) -> Array:
        return values if self.row_unit is None else take(stored(values), self.row_unit)

    def only(self, included: Array) -> "Counted":
        """As though nobody had looked for the other species, which must have no detections."""
        return replace(self, trials=self.trials * included)

    def with_detections(self, detections: ByRow) -> "Counted":
        return replace(self, detections=detections, found=self.to_units(detections) > 0)

    def log_missed(self, detection: ByRow) -> ByUnit:
        return -self.to_units(self.trials * softplus(detection))

    def given_detection(self, detection: ByRow) -> Occupancy:
        return Occupancy(stored(jnp.exp(self.log_missed(detection))), self.found)

    def gradient_and_value(self, predictors: Predictors) -> tuple[Predictors, Callable[[], Float[Array, " species"]]]:
        """The value is put off, since only the ends of a trajectory need it."""
        occupancy, detection = predictors["occupancy"], predictors["detection"]
        missed = jnp.exp(log_missed := self.log_missed(detection))
        before, after = presence(occupancy, missed, self.found)
        expected = self.to_rows(after) * self.trials * jax.nn.sigmoid(detection)

        def value() -> Array:
            by_unit = unit_log_likelihood(occupancy, missed, self.found) + jnp.where(self.found, log_missed, 0)
            return by_unit.sum(axis=0, dtype=float) + (self.detections * detection).sum(axis=0, dtype=float)

        return {"occupancy": after - before, "detection": self.detections - expected}, value

    def value(self, predictors: Predictors) -> Float[Array, " species"]:
        return self.gradient_and_value(predictors)[1]()

    def log_density(self, predictors: Predictors) -> Float[Array, ""]:
        """Of all the species, in a form that JAX can differentiate."""
        gradient, value = self.gradient_and_value(jax.lax.stop_gradient(predictors))
        changes = (gradient[role] * (each - jax.lax.stop_gradient(each)) for role, each in predictors.items())
        return value().sum() + sum(each.sum(dtype=float) for each in changes)

    def information(self, predictors: Predictors) -> Information:
        occupancy, detection = predictors["occupancy"], predictors["detection"]
        psi, absent, p = jax.nn.sigmoid(occupancy), jax.nn.sigmoid(-occupancy), jax.nn.sigmoid(detection)
        missing = absent * jax.nn.sigmoid(occupancy + self.log_missed(detection))
        complete = self.to_rows(psi) * self.trials * p * (1 - p)
        return Information(jnp.maximum(psi * absent - missing, 0), complete, missing, -self.trials * p)
