"""Visits to units that are occupied or not. A visit may miss the species, and perhaps report it falsely."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxocc.likelihoods.likelihood import Likelihood, Predictors
from jaxocc.sampling.backend import for_gpu
from jaxocc.sampling.indexing import product_by, sum_by, take, total
from jaxocc.sampling.pytree import pytree

_TINY = 1e-26  # a logit beyond 60 counts as 60, so that a product with another stays within float32
_NEVER = -1e30  # a logit whose probability is exactly 0
_FALSE_BELOW = 2.5  # how far a chain starts the logit of a false detection below that of a true one


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x)), with a small absolute error rather than a small relative one, which is quicker."""
    return jnp.maximum(x, 0) + jnp.log(1 + jnp.exp(-jnp.abs(x)))


softplus.defjvps(lambda change, _, x: change * jax.nn.sigmoid(x))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _all_missed(detection: Float[Array, " visit"], visit_unit: Array, units: int) -> Float[Array, " unit"]:
    return product_by(jax.nn.sigmoid(-detection), visit_unit, units)


@_all_missed.defjvp
def _all_missed_jvp(units: int, primals: tuple[Array, Array], changes: tuple[Array, Any]) -> tuple[Array, Array]:
    """JAX cannot differentiate a product by index."""
    (detection, visit_unit), missed = primals, _all_missed(*primals, units)
    return missed, -missed * sum_by(jax.nn.sigmoid(detection) * changes[0], visit_unit, units)


class Pair(NamedTuple):
    """A number for each state. Both are kept, since 1 less a probability near 1 has no digits left."""

    absent: Array
    present: Array

    def times(self, other: "Pair") -> "Pair":
        return Pair(self.absent * other.absent, self.present * other.present)

    def total(self) -> Array:
        return self.absent + self.present


def chances(logit: Array) -> Pair:
    """1 - p and p."""
    small = jnp.maximum(jnp.exp(-jnp.abs(logit)), _TINY)
    return Pair(jnp.where(logit > 0, small, 1) / (1 + small), jnp.where(logit > 0, 1, small) / (1 + small))


@pytree
class TwoState(Likelihood):
    doubted: Any = None  # (source, visit): where a false detection can happen, if anywhere
    real: Any = None  # which visits are not padding, if any are

    @property
    def fallible(self) -> Any:
        """The visits on which a false detection can happen; None if there are none."""
        return None if self.doubted is None else self.doubted.any(axis=0)

    def unpadded(self, logit: Float[Array, " visit"]) -> Float[Array, " visit"]:
        return logit if self.real is None else jnp.where(self.real, logit, _NEVER)

    def _false(self, predictors: Predictors) -> Float[Array, " visit"]:
        return jnp.where(self.fallible, predictors["false_positive"], _NEVER)

    def log_missed(self, detection: Float[Array, " visit"]) -> Float[Array, " unit"]:
        """The log probability that every visit to an occupied unit misses the species."""
        return -sum_by(softplus(self.unpadded(detection)), self.visit_unit, len(self.found))

    def missed(self, detection: Float[Array, " visit"]) -> Float[Array, " unit"]:
        """The same probability with no logarithm, which is quicker on a CPU. It may underflow."""
        if for_gpu():  # which adds atomically, but multiplies by retrying
            return jnp.exp(self.log_missed(detection))
        return _all_missed(self.unpadded(detection), self.visit_unit, len(self.found))

    def found_log_density(self, detection: Float[Array, " visit"], log_missed: Float[Array, " unit"]) -> Array:
        """Of the visits to the units where the species was found."""
        return total(jnp.where(self.seen, detection, 0)) + total(jnp.where(self.found, log_missed, 0))

    def detection_gradient(self, present: Float[Array, " unit"], detection: Float[Array, " visit"]) -> Array:
        """From each unit's posterior chance of being occupied, if no detection is false."""
        return self.seen - take(present, self.visit_unit) * (1 - jax.nn.sigmoid(-self.unpadded(detection)))

    def _log_evidence(self, predictors: Predictors) -> Pair:
        logits = self._false(predictors), predictors["detection"]
        by_visit = (-softplus(jnp.where(self.seen, -each, each)) for each in logits)
        return Pair(*(sum_by(each, self.visit_unit, len(self.found)) for each in by_visit))

    def evidence(self, predictors: Predictors) -> Pair:
        """The probability of each unit's results in each state, divided by the larger of the two."""
        if self.doubted is None:
            missed = self.missed(predictors["detection"])
            return Pair((~self.found).astype(missed.dtype), jnp.where(self.found, 1, missed))
        logs = self._log_evidence(predictors)
        return Pair(*(jnp.exp(each - jnp.maximum(*logs)) for each in logs))

    def log_divisors(self, predictors: Predictors) -> Array:
        """The total that `evidence` leaves out."""
        if self.doubted is None:
            return self.found_log_density(predictors["detection"], self.log_missed(predictors["detection"]))
        return total(jnp.maximum(*self._log_evidence(predictors)))

    def visit_gradients(self, present: Float[Array, " unit"], predictors: Predictors) -> Predictors:
        """From each unit's posterior chance of being occupied."""
        if self.doubted is None:
            return {"detection": self.detection_gradient(present, predictors["detection"])}
        present = take(present, self.visit_unit)
        false = jnp.where(self.fallible, self.seen - jax.nn.sigmoid(predictors["false_positive"]), 0)
        return {
            "detection": present * (self.seen - jax.nn.sigmoid(predictors["detection"])),
            "false_positive": (1 - present) * false,
        }

    def margins(self, predictors: Predictors) -> Float[Array, " source"] | None:
        """By how much the logit of a true detection exceeds that of a false one, on average in each source."""
        if self.doubted is None:
            return None
        gaps = jnp.where(self.doubted, predictors["detection"] - predictors["false_positive"], 0)
        counts = self.doubted.sum(axis=1)  # a fold may have none
        return jnp.where(counts > 0, gaps.sum(axis=1, dtype=float) / jnp.maximum(counts, 1), -_NEVER)

    def naive(self, role: str) -> Array:
        return super().naive(role) - _FALSE_BELOW * (role == "false_positive")

    def surveyed(self, key: Array, present: Bool[Array, " unit"], predictors: Predictors) -> Self:
        """With new results, given the states."""
        present, detection = take(present, self.visit_unit), self.unpadded(predictors["detection"])
        if self.doubted is None:
            return self.with_results(present & jr.bernoulli(key, jax.nn.sigmoid(detection)))
        return self.with_results(
            jr.bernoulli(key, jax.nn.sigmoid(jnp.where(present, detection, self._false(predictors))))
        )

    def at_visits(self, kept: np.ndarray) -> Self:
        return replace(super().at_visits(kept), doubted=None if self.doubted is None else self.doubted[:, kept])
