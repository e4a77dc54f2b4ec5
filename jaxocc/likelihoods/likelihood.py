"""What the sampler knows of a likelihood.

A *unit* is a site in a season, and has one true state. A *cluster* is a set of results that are independent of all
others given the predictors: a unit, or under dynamics a whole site.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxocc.sampling.indexing import sum_by, total
from jaxocc.sampling.pytree import pytree

Predictors = dict[str, Array]  # by role, such as "occupancy"; each has its own rows
VISIT_ROLES = ("detection", "false_positive")  # whose rows are the visits


@pytree
class Likelihood:
    """A subclass supplies the first five methods. The rest have defaults for units that are independent."""

    found: Any  # whether any of a unit's visits detected the species
    seen: Any  # whether each visit did
    visit_unit: Any

    derived: ClassVar[Mapping[str, str]] = {}  # the dimension of each of the `summaries`

    def value(self, predictors: Predictors) -> Float[Array, ""]:
        """The log density. Callers use `log_density`, whose derivative is `gradient`."""
        raise NotImplementedError

    def gradient(self, predictors: Predictors) -> Predictors:
        raise NotImplementedError

    def occupancy(self, predictors: Predictors) -> Array:
        """Its probability before any results are known, from the predictors of the states at any rows."""
        raise NotImplementedError

    def presence(self, predictors: Predictors) -> Float[Array, " unit"]:
        """Its probability given the results."""
        raise NotImplementedError

    def simulate(self, key: Array, predictors: Predictors) -> Self:
        """The same surveys with new results."""
        raise NotImplementedError

    def log_density(self, predictors: Predictors) -> Array:
        return _log_density(predictors, self)

    def gradient_and_value(self, predictors: Predictors) -> tuple[Predictors, Callable[[], Array]]:
        """The value is put off, since only the ends of a trajectory need it."""
        return self.gradient(predictors), lambda: self.log_density(predictors)

    def conditional(self, role: str, predictors: Predictors) -> Callable[[Array], Float[Array, ""]]:
        """The log density as a function of one predictor, up to a constant, given the others; with any truncation."""

        def log_density(changed: Array) -> Array:
            margin, value = self.margin(now := predictors | {role: changed}), self.log_density(now)
            return value if margin is None else value + jnp.where(margin > 0, 0, -jnp.inf)

        return log_density

    def margins(self, predictors: Predictors) -> Float[Array, " margin"] | None:
        """If the prior is truncated, it is to where these are all positive."""
        return None

    def margin(self, predictors: Predictors) -> Float[Array, ""] | None:
        return None if (margins := self.margins(predictors)) is None else margins.min()

    def summaries(self, predictors: Predictors, psi: Float[Array, "season site"]) -> dict[str, Array]:
        """Series over the seasons, from the predictors of the states everywhere."""
        return {}

    def given_results(
        self, key: Array, predictors: Predictors, psi: Float[Array, "season site"], cells: tuple[Array, Array]
    ) -> tuple[Float[Array, "season site"], Bool[Array, "season site"]]:
        """The probability of occupancy everywhere, and a joint draw. `cells` has the units' seasons and sites."""
        chance = psi.at[cells].set(self.presence(predictors).astype(psi.dtype))
        return chance, jr.uniform(key, chance.shape, chance.dtype) < chance

    def cluster_of(self, role: str) -> Array | None:
        """The cluster of each of a predictor's rows; None if they are the clusters."""
        return self.visit_unit if role in VISIT_ROLES else None

    def detected(self, role: str) -> Bool[Array, " row"]:
        """The rows with a detection, which say most about a predictor's level."""
        return self.seen if role in VISIT_ROLES else self.found

    def naive(self, role: str) -> Float[Array, ""]:
        """A predictor's level, judged from the raw results."""
        chances = self.found[self.visit_unit].sum() if role in VISIT_ROLES else len(self.found)
        return log_odds(self.detected(role).sum(), chances)

    def with_results(self, seen: Bool[Array, " visit"]) -> Self:
        return replace(self, found=sum_by(seen.astype(jnp.int32), self.visit_unit, len(self.found)) > 0, seen=seen)

    def at_clusters(self, kept: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """With the results of only some clusters; and which of the clusters and of the visits are left."""
        visits = kept[self.visit_unit]
        visit_unit = (np.cumsum(kept, dtype=np.int32) - 1)[self.visit_unit[visits]]
        return replace(self.at_visits(visits), found=self.found[kept], visit_unit=visit_unit), kept, visits

    def at_visits(self, kept: np.ndarray) -> Self:
        """With its arrays over the visits cut down."""
        return replace(self, seen=self.seen[kept], visit_unit=self.visit_unit[kept])


def log_odds(successes: Array, trials: Array | int) -> Array:
    return jnp.log((successes + 1) / (trials - successes + 1))


def along(gradient: Predictors, changes: Predictors) -> Float[Array, ""]:
    """The directional derivative."""
    return jnp.asarray(sum(total(each * changes[role]) for role, each in gradient.items()))


@jax.custom_jvp
def _log_density(predictors: Predictors, results: Likelihood) -> Array:
    return results.value(predictors)


@_log_density.defjvp
def _log_density_jvp(primals: tuple[Predictors, Likelihood], changes: tuple[Predictors, Any]) -> tuple[Array, Array]:
    return _log_density(*primals), along(primals[1].gradient(primals[0]), changes[0])
