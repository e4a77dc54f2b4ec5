"""A unit is occupied or not, and each visit to an occupied one may miss the species. Both predictors are logits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxocc.likelihoods.likelihood import Predictors, log_odds
from jaxocc.likelihoods.unlinked import Unlinked
from jaxocc.sampling.across import summed
from jaxocc.sampling.indexing import take, total
from jaxocc.sampling.pytree import pytree, static

_TINY = 1e-35  # a logit beyond 80 counts as 80 where the species was not found


class Information(NamedTuple):
    """The Fisher information in the predictors: what known states would give, less what is lost by not knowing them.

    That is diag(complete), less `missing[u] * s s'` for each unit u, where s is `score` at the unit's rows. A
    predictor whose rows are the units has a score of 1, which is left out.
    """

    complete: Predictors
    missing: Float[Array, " unit"]
    score: Predictors


def presence(occupancy: Float[Array, " unit"], missed: Float[Array, " unit"], found: Array) -> tuple[Array, Array]:
    """The chance that each unit is occupied, before and after its results are known."""
    small = jnp.maximum(jnp.exp(-jnp.abs(occupancy)), _TINY)
    present, absent = jnp.where(occupancy > 0, 1, small), jnp.where(occupancy > 0, small, 1)
    return present / (1 + small), jnp.where(found, 1, present * missed / (absent + present * missed))


@jax.custom_jvp
def unit_log_likelihood(occupancy: Float[Array, " unit"], missed: Float[Array, " unit"], found: Array) -> Array:
    """Each unit's log likelihood, as far as it depends on occupancy."""
    small = jnp.maximum(jnp.exp(-jnp.abs(occupancy)), _TINY)
    unseen = jnp.where(occupancy > 0, small + missed, 1 + small * missed)
    return jnp.where(found, jnp.minimum(occupancy, 0), 0) + jnp.log(jnp.where(found, 1, unseen) / (1 + small))


def _unit_jvp(change: Array, _: Array, occupancy: Array, missed: Array, found: Array) -> Array:
    before, after = presence(occupancy, missed, found)
    return change * (after - before)


unit_log_likelihood.defjvps(_unit_jvp, None, None)


@pytree
class Static(Unlinked):
    """With no false detections, quicker sums serve, and the Fisher information has a closed form."""

    all_units: int | None = static(default=None)  # on a shard, the number of units in all the shards

    def value(self, predictors: Predictors) -> Array:
        log_missed = self.log_missed(predictors["detection"])
        by_unit = total(unit_log_likelihood(predictors["occupancy"], jnp.exp(log_missed), self.found))
        return self.found_log_density(predictors["detection"], log_missed) + by_unit

    def gradient(self, predictors: Predictors) -> Predictors:
        before, after = presence(predictors["occupancy"], self.missed(predictors["detection"]), self.found)
        return {"occupancy": after - before, "detection": self.detection_gradient(after, predictors["detection"])}

    def conditional(self, role: str, predictors: Predictors) -> Callable[[Array], Array]:
        if role == "detection":
            return super().conditional(role, predictors)
        missed = lax.stop_gradient(self.missed(predictors["detection"]))
        return lambda occupancy: total(unit_log_likelihood(occupancy, missed, self.found))

    def information(self, predictors: Predictors) -> Information:
        occupancy, detection = predictors["occupancy"].astype(float), predictors["detection"]
        psi, absent = jax.nn.sigmoid(occupancy), jax.nn.sigmoid(-occupancy)
        p = jax.nn.sigmoid(self.unpadded(detection)).astype(float)
        return Information(
            {"occupancy": psi * absent, "detection": take(psi, self.visit_unit) * p * (1 - p)},
            absent * jax.nn.sigmoid(occupancy + self.log_missed(detection)),
            {"detection": -p},
        )

    def naive(self, role: str) -> Array:
        chances = summed(self.found[self.visit_unit].sum()) if role == "detection" else self.all_units
        return log_odds(summed(self.detected(role).sum()), len(self.found) if chances is None else chances)

    def draw_states(self, key: Array, predictors: Predictors) -> Bool[Array, " unit"]:
        odds = predictors["occupancy"] + self.log_missed(predictors["detection"])
        return self.found | jr.bernoulli(key, jax.nn.sigmoid(odds))
