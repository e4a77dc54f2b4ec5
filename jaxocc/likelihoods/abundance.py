"""Royle and Nichols's model: a unit holds a Poisson number of individuals, and a visit may find any of them.

`abundance` is the log of the mean, and `detection` the logit of finding one individual. See models/occupancy,
"Abundance".
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Bool, Float

from jaxocc.likelihoods.likelihood import Likelihood, Predictors
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import sum_by, take, total
from jaxocc.sampling.pytree import pytree, static

MOST_LOG_MEAN = 20.0  # a larger one counts as this
_SDS, _SPARE = 6, 5  # a window reaches so many sds beyond the mode, and then so many individuals
_EVERY_TERM = 15.0  # up to this mean, a sum skips no term


def _highest(mean: Any, detections: Any, xp: Any) -> Any:
    """The top of a window. The mode is at most the root of m log(m / mean) = detections, found by Newton's method."""
    mode = mean + detections
    for _ in range(3):
        mode = (mode + detections) / (1 + xp.log(mode / mean))
    return mode + _SDS * xp.sqrt(mode) + _SPARE


def terms_needed(most_visits: int) -> int:
    return int(np.ceil(_highest(_EVERY_TERM, most_visits, np)))


def window(mean: Any, detections: Any, terms: int, xp: Any = jnp) -> tuple[Any, Any]:
    """The first number of individuals that a unit's sum takes, and the step to the next. `xp` is NumPy, or JAX's.

    `mean` is the unit's after its visits that found nothing. The summand is so smooth that where the window is wider
    than the number of terms, every few terms stand for those between.
    """
    mean = xp.maximum(mean, 1e-30)
    first = xp.maximum(xp.floor(mean - _SDS * xp.sqrt(mean)), 1)
    return first, xp.maximum(xp.ceil((_highest(mean, detections, xp) - first) / terms), 1)


class Detections(NamedTuple):
    """The rows that may need the sum."""

    visits: Any
    owner: Any  # each one's place among the units
    units: Any


@pytree
class Abundance(Likelihood):
    terms: int = static()  # of each unit's sum
    detections: Detections | None = None  # all rows, unless the results are known before the program is compiled

    derived: ClassVar[Mapping[str, str]] = {"abundance_index": "season"}

    def _logs(self, predictors: Predictors) -> tuple[Float[Array, " unit"], Float[Array, " unit"], Array]:
        """Of the mean; of that mean after the visits that found nothing; and of a visit's missing one individual."""
        before = jnp.minimum(predictors["abundance"].astype(float), MOST_LOG_MEAN)
        missed = jnp.minimum(jax.nn.log_sigmoid(-predictors["detection"].astype(float)), -1e-30)
        return before, before + sum_by(jnp.where(self.seen, 0, missed), self.visit_unit, len(self.found)), missed

    def value(self, predictors: Predictors) -> Array:
        before, after, missed = self._logs(predictors)
        visits, owner, units = self.detections or (jnp.arange(len(missed)), self.visit_unit, jnp.arange(len(after)))
        seen, missed, log_mean = take(self.seen, visits), take(missed, visits), take(after, units)
        count = sum_by(seen.astype(float), owner, len(units))
        first, step = window(lax.stop_gradient(jnp.exp(log_mean)), count, self.terms)
        number = first[:, None] + step[:, None] * jnp.arange(self.terms)
        noticed = jnp.where(seen[:, None], jnp.log(-jnp.expm1(take(number, owner) * missed[:, None])), 0)
        summands = number * log_mean[:, None] - stored(gammaln(number + 1)) + sum_by(noticed, owner, len(units))
        found = jnp.where(count > 0, logsumexp(summands, axis=1) + jnp.log(step), 0)
        return total(found) + total(jnp.where(self.found, 0, jnp.exp(after)) - jnp.exp(before))

    def gradient(self, predictors: Predictors) -> Predictors:
        return jax.grad(self.value)(predictors)

    def gradient_and_value(self, predictors: Predictors) -> tuple[Predictors, Callable[[], Array]]:
        value, gradient = jax.value_and_grad(self.value)(predictors)
        return gradient, lambda: value

    def occupancy(self, predictors: Predictors) -> Array:
        return -jnp.expm1(-jnp.exp(predictors["abundance"]))

    def presence(self, predictors: Predictors) -> Array:
        return jnp.where(self.found, 1, -jnp.expm1(-jnp.exp(self._logs(predictors)[1])))

    def summaries(self, predictors: Predictors, psi: Array) -> dict[str, Array]:
        mean = jnp.exp(jnp.minimum(predictors["abundance"], MOST_LOG_MEAN)).mean(axis=1, dtype=float)
        return {"abundance_index": jnp.broadcast_to(mean, len(psi))}

    def simulate(self, key: Array, predictors: Predictors) -> Self:
        (states_key, results_key), (log_mean, _, missed) = jr.split(key), self._logs(predictors)
        number = take(jr.poisson(states_key, jnp.exp(log_mean)), self.visit_unit)
        return self.with_results(jr.bernoulli(results_key, -jnp.expm1(number * missed)))

    def naive(self, role: str) -> Array:
        logit = super().naive(role)
        return jnp.log(jax.nn.softplus(logit)) if role == "abundance" else logit - 0.5

    def with_results(self, seen: Bool[Array, " visit"]) -> Self:
        return replace(super().with_results(seen), detections=None)

    def with_detections(self) -> Self:
        """For results that are NumPy arrays."""
        visits = np.flatnonzero(self.seen)
        if not len(visits):
            return replace(self, detections=None)
        units, owner = np.unique(self.visit_unit[visits], return_inverse=True)
        return replace(self, detections=Detections(*(each.astype(np.int32) for each in (visits, owner, units))))

    def at_clusters(self, kept: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        some, clusters, visits = super().at_clusters(kept)
        return some.with_detections(), clusters, visits
