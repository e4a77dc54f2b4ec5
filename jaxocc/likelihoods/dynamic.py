"""Colonisation and extinction: each site is a hidden Markov chain. See models/occupancy, "Dynamics".

`occupancy` is over the sites, in the first season. `colonization` and `extinction` are (step or 1, site or 1), and
row t governs the step that leaves season t.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxocc.likelihoods.likelihood import VISIT_ROLES, Predictors, log_odds
from jaxocc.likelihoods.two_state import Pair, TwoState, chances
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import take, total
from jaxocc.sampling.pytree import pytree

STEP_ROLES = ("colonization", "extinction")
_FIRST_LOGIT = -1.5  # of colonisation and of extinction, where a chain starts


class Transitions(NamedTuple):
    """The chance of each next state, from an empty site and from an occupied one."""

    from_absent: Pair
    from_present: Pair

    @classmethod
    def of(cls, predictors: Predictors) -> "Transitions":
        return cls(chances(predictors["colonization"]), chances(-predictors["extinction"]))

    def at(self, step: Array) -> "Transitions":
        return jax.tree.map(lambda each: lax.dynamic_index_in_dim(each, step, keepdims=False), self)  # it clamps

    def after(self, now: Pair) -> Pair:
        return Pair(*(now.absent * one + now.present * other for one, other in zip(*self, strict=True)))


def _summed_to(values: Array, like: Array) -> Array:
    return values.sum([axis for axis, size in enumerate(like.shape) if size == 1], keepdims=True).astype(like.dtype)


@pytree
class Dynamic(TwoState):
    cell_unit: Any  # the unit at each season and site; or the number of units, where nobody looked
    unit_cell: Any  # each unit's place in that array, flattened

    derived: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("colonization_rate", "extinction_rate", "turnover", "growth", "equilibrium"), "step"
    )

    def _start(self, predictors: Predictors) -> Pair:
        dtype = jnp.result_type(*predictors.values())
        return chances(jnp.broadcast_to(predictors["occupancy"].ravel(), self.cell_unit.shape[1:]).astype(dtype))

    def _filter(self, predictors: Predictors, evidence: Pair) -> Pair:
        """The forward algorithm: each state's chance jointly with a season's results, given the earlier ones."""
        moves, padded = Transitions.of(predictors), Pair(*(jnp.append(each, 1) for each in evidence))

        def step(before: Pair, season: tuple[Array, Array]) -> tuple[Pair, Pair]:
            joint = before.times(Pair(*(take(each, season[1]) for each in padded)))
            return moves.at(season[0]).after(Pair(*(each / joint.total() for each in joint))), joint

        return lax.scan(step, self._start(predictors), (jnp.arange(len(self.cell_unit)), self.cell_unit))[1]

    def _smooth(self, predictors: Predictors, evidence: Pair) -> tuple[Float[Array, "season site"], Predictors]:
        """The chance of occupancy given all the results, and the gradient in the predictors of the states."""
        moves, joint = Transitions.of(predictors), self._filter(predictors, evidence)

        def filtered(season: Array | int) -> Pair:
            now = Pair(*(lax.dynamic_index_in_dim(each, season, keepdims=False) for each in joint))
            return Pair(*(each / now.total() for each in now))

        def step(later: Pair, season: Array) -> tuple[Pair, tuple[Array, Array, Array]]:
            now, move = filtered(season), moves.at(season)
            ratio = Pair(*(known / expected for known, expected in zip(later, move.after(now), strict=True)))
            absent, present = (each.times(ratio) for each in move)
            gained = now.absent * (absent.present * move.from_absent.absent - absent.absent * move.from_absent.present)
            lost = now.present * (
                present.absent * move.from_present.present - present.present * move.from_present.absent
            )
            return now.times(Pair(absent.total(), present.total())), (later.present, gained, lost)

        steps = len(self.cell_unit) - 1
        first, found = lax.scan(step, filtered(steps), jnp.arange(steps), reverse=True)
        later, *by_step = found
        gradient = {role: _summed_to(each, predictors[role]) for role, each in zip(STEP_ROLES, by_step, strict=True)}
        gradient["occupancy"] = (first.present - self._start(predictors).present).astype(predictors["occupancy"].dtype)
        return jnp.concatenate([first.present[None], later]), gradient

    def _by_states(self, predictors: Predictors, evidence: Pair) -> Array:
        """The log density, but for `log_divisors`. A season with no visit adds nothing."""
        return total(jnp.log(take(self._filter(predictors, evidence).total().ravel(), self.unit_cell)))

    def value(self, predictors: Predictors) -> Array:
        return self.log_divisors(predictors) + self._by_states(predictors, self.evidence(predictors))

    def gradient(self, predictors: Predictors) -> Predictors:
        present, gradient = self._smooth(predictors, self.evidence(predictors))
        return gradient | self.visit_gradients(stored(take(present.ravel(), self.unit_cell)), predictors)

    def conditional(self, role: str, predictors: Predictors) -> Callable[[Array], Array]:
        if role in VISIT_ROLES:
            return super().conditional(role, predictors)
        evidence = self.evidence(predictors)
        return lambda changed: _given_evidence(predictors | {role: changed}, evidence, self)

    def occupancy(self, predictors: Predictors) -> Array:
        moves = Transitions.of(predictors)

        def step(now: Pair, season: Array) -> tuple[Pair, Array]:
            return moves.at(season).after(now), now.present

        return lax.scan(step, self._start(predictors), jnp.arange(len(self.cell_unit)))[1]

    def summaries(self, predictors: Predictors, psi: Array) -> dict[str, Array]:
        gain, loss = (chances(predictors[role]).present for role in STEP_ROLES)
        occupied, empty = psi.sum(axis=1, dtype=float), (1 - psi[:-1]).sum(axis=1, dtype=float)
        gained, lost = (each.sum(axis=1, dtype=float) for each in ((1 - psi[:-1]) * gain, psi[:-1] * loss))
        return {
            "colonization_rate": gained / jnp.maximum(empty, 1e-30),
            "extinction_rate": lost / occupied[:-1],
            "turnover": gained / occupied[1:],
            "growth": occupied[1:] / occupied[:-1],
            "equilibrium": jnp.broadcast_to((gain / (gain + loss)).mean(axis=1, dtype=float), empty.shape),
        }

    def presence(self, predictors: Predictors) -> Array:
        return take(self._smooth(predictors, self.evidence(predictors))[0].ravel(), self.unit_cell)

    def given_results(
        self, key: Array, predictors: Predictors, psi: Array, cells: tuple[Array, Array]
    ) -> tuple[Float[Array, "season site"], Bool[Array, "season site"]]:
        """The draw is by forward filtering and backward sampling."""
        evidence, moves, last = self.evidence(predictors), Transitions.of(predictors), len(psi) - 1

        def step(later: Array, season: tuple[Array, Pair, Array]) -> tuple[Array, Array]:
            number, joint, uniform = season
            onward = (jnp.where(later, each.present, each.absent) for each in moves.at(number))
            weights = joint.times(Pair(*(jnp.where(number < last, each, 1) / joint.total() for each in onward)))
            present = uniform < weights.present / weights.total()
            return present, present

        seasons = jnp.arange(len(psi)), self._filter(predictors, evidence), jr.uniform(key, psi.shape, psi.dtype)
        drawn = lax.scan(step, jnp.zeros(psi.shape[1], bool), seasons, reverse=True)[1]
        sure = take(jnp.append(evidence.absent == 0, False), self.cell_unit)  # where rounding must leave no doubt
        return jnp.where(sure, 1, jnp.minimum(self._smooth(predictors, evidence)[0], 1)), drawn

    def simulate(self, key: Array, predictors: Predictors) -> Self:
        (states_key, results_key), moves = jr.split(key), Transitions.of(predictors)

        def step(chance: Array, season: tuple[Array, Array]) -> tuple[Array, Array]:
            present, move = season[1] < chance, moves.at(season[0])
            return jnp.where(present, move.from_present.present, move.from_absent.present).astype(chance.dtype), present

        seasons = jnp.arange(len(self.cell_unit)), jr.uniform(states_key, self.cell_unit.shape, jnp.float32)
        present = lax.scan(step, self._start(predictors).present, seasons)[1]
        return self.surveyed(results_key, take(present.ravel(), self.unit_cell), predictors)

    def cluster_of(self, role: str) -> Array | None:
        seasons, sites = self.cell_unit.shape
        if role in STEP_ROLES:
            return jnp.broadcast_to(jnp.arange(sites, dtype=jnp.int32), (seasons - 1, sites))
        return take(self.unit_cell % sites, self.visit_unit) if role in VISIT_ROLES else None

    def detected(self, role: str) -> Array:
        if role in VISIT_ROLES:
            return self.seen
        found = take(jnp.append(self.found, False), self.cell_unit)
        return found[:-1] | found[1:] if role in STEP_ROLES else found.any(axis=0)

    def naive(self, role: str) -> Array:
        if role in STEP_ROLES:
            return jnp.asarray(_FIRST_LOGIT)
        return super().naive(role) if role in VISIT_ROLES else log_odds(self.found.sum(), len(self.found))

    def at_clusters(self, kept: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """A site without results is still a chain."""
        units = kept[self.unit_cell % len(kept)]
        visits = units[self.visit_unit]
        return replace(self.at_visits(visits), found=self.found & units), np.ones_like(kept), visits


@jax.custom_jvp
def _given_evidence(predictors: Predictors, evidence: Pair, results: Dynamic) -> Array:
    """The log density as a function of the predictors of the states alone."""
    return results._by_states(predictors, evidence)


@_given_evidence.defjvp
def _given_evidence_jvp(primals: tuple[Predictors, Pair, Dynamic], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    gradient = primals[2]._smooth(*primals[:2])[1]
    return _given_evidence(*primals), jnp.asarray(
        sum(total(each * changes[0][role]) for role, each in gradient.items())
    )
