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

from jaxocc.likelihoods.likelihood import VISIT_ROLES, Predictors, along, log_odds
from jaxocc.likelihoods.two_state import Pair, TwoState, chances
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import take, total
from jaxocc.sampling.pytree import pytree

STEP_ROLES = ("colonization", "extinction")
_SURE = 1e18  # odds that count as certain. The product of two is within float32
_FIRST_LOGIT = -1.5  # of colonisation and of extinction, where a chain starts


class Step(NamedTuple):
    """The chances of a site's moves from one season to the next."""

    stay_empty: Array
    gain: Array
    loss: Array
    stay_occupied: Array

    def forward(self, odds: Array) -> Array:
        """The next season's odds of occupancy."""
        return (self.gain + odds * self.stay_occupied) / (self.stay_empty + odds * self.loss)


class Smoothed(NamedTuple):
    odds: Float[Array, " unit"]  # of occupancy, given the earlier seasons' results
    present: Float[Array, " unit"]  # its chance, given all
    gradient: Predictors  # in the predictors of the states


def _log_total(odds: Float[Array, " unit"], evidence: Pair) -> Array:
    """The log density, but for `log_divisors`. A season with no visit adds nothing."""
    return total(jnp.log((evidence.absent + odds * evidence.present) / (1 + odds)))


def _steps(predictors: Predictors) -> Callable[[Array], Step]:
    """Each step by its number. A predictor that never changes is worked out once."""

    def at(logit: Array) -> Callable[[Array], Pair]:
        if len(logit) == 1:
            same = chances(logit[0])
            return lambda number: same
        return lambda number: chances(_row(logit, number))

    gain, loss = (at(predictors[role]) for role in STEP_ROLES)
    return lambda number: Step(*gain(number), *reversed(loss(number)))


def _row(array: Array, number: Array | int) -> Array:
    """A number beyond the last reads the last."""
    return lax.dynamic_index_in_dim(array, number, keepdims=False, allow_negative_indices=False)


def _updated(odds: Array, ratio: Array | int) -> Array:
    return jnp.where((product := odds * ratio) > _SURE, _SURE, product)  # `minimum` has no derivative at infinity


def _chance(odds: Array) -> Array:
    return odds / (1 + odds)


def _added(sums: Array, number: Array, row: Array) -> Array:
    return sums + row if len(sums) == 1 else lax.dynamic_update_index_in_dim(sums, stored(row), number, 0)


@pytree
class Dynamic(TwoState):
    cell_unit: Any  # the unit at each season and site; or the number of units, where nobody looked
    unit_cell: Any  # each unit's place in that array, flattened

    derived: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("colonization_rate", "extinction_rate", "turnover", "growth", "equilibrium"), "step"
    )

    def _start(self, predictors: Predictors) -> Float[Array, " site"]:
        """The odds of occupancy in the first season. Odds keep their digits near both 0 and 1."""
        dtype = jnp.result_type(*predictors.values())
        absent, present = chances(predictors["occupancy"].ravel().astype(dtype))
        return jnp.broadcast_to(present / absent, self.cell_unit.shape[1:])

    def _ratios(self, evidence: Pair) -> Float[Array, "season site"]:
        """The likelihood of each season's results if the site is occupied, over that if it is empty."""
        ones = jnp.ones(self.cell_unit.size, evidence.present.dtype)
        ratios = ones.at[self.unit_cell].set(
            evidence.present / evidence.absent, mode="promise_in_bounds", unique_indices=True
        )
        return ratios.reshape(self.cell_unit.shape)

    def _forward(self, predictors: Predictors, ratios: Array | None) -> Float[Array, "season site"]:
        """The forward algorithm: the odds of occupancy in each season, given any results of the earlier ones."""
        steps = _steps(predictors)

        def step(odds: Array, season: Array) -> tuple[Array, Array]:
            return steps(season).forward(_updated(odds, 1 if ratios is None else _row(ratios, season))), odds

        return lax.scan(step, self._start(predictors), jnp.arange(len(self.cell_unit)))[1]

    def _backward(self, predictors: Predictors, ratios: Array, before: Array) -> tuple[Array, Predictors]:
        """The likelihood ratio of each season's results with all the later ones; and the gradient in each step."""
        steps, last = _steps(predictors), len(ratios) - 1

        def step(number: Array, carry: tuple[Array, Array, Predictors]) -> tuple[Array, Array, Predictors]:
            (later, after, sums), season = carry, last - number
            move, ratio = steps(season), _row(ratios, season)
            now = _updated(_row(before, season), ratio)
            if_empty, if_occupied = move.stay_empty + move.gain * later, move.loss + move.stay_occupied * later
            pull = stored((later - 1) / (if_empty + now * if_occupied))
            each = move.stay_empty * move.gain * pull, -now * move.loss * move.stay_occupied * pull
            sums = {role: _added(sums[role], season, one) for role, one in zip(STEP_ROLES, each, strict=True)}
            later = stored(_updated(if_occupied / if_empty, ratio))
            return later, lax.dynamic_update_index_in_dim(after, later, season, 0), sums

        final = _updated(ratios[last], 1).astype(before.dtype)
        zeros = {role: jnp.zeros((len(predictors[role]), len(final)), before.dtype) for role in STEP_ROLES}
        return lax.fori_loop(1, last + 1, step, (final, jnp.broadcast_to(final, before.shape), zeros))[1:]

    def _smooth(self, predictors: Predictors, evidence: Pair) -> Smoothed:
        before = self._forward(predictors, ratios := self._ratios(evidence))
        after, by_step = self._backward(predictors, ratios, before)
        gradient = {"occupancy": _chance(_updated(before[0], after[0])) - _chance(before[0])}
        for role, each in by_step.items():
            gradient[role] = each.sum(axis=1, keepdims=True) if predictors[role].shape[1] == 1 else each
        odds, ratio = (take(each.ravel(), self.unit_cell) for each in (before, after))
        present = jnp.where(evidence.absent == 0, 1, _chance(_updated(odds, ratio)))
        return Smoothed(odds, present, {role: each.astype(predictors[role].dtype) for role, each in gradient.items()})

    def _by_states(self, predictors: Predictors, evidence: Pair) -> Array:
        return _log_total(take(self._forward(predictors, self._ratios(evidence)).ravel(), self.unit_cell), evidence)

    def value(self, predictors: Predictors) -> Array:
        return self.log_divisors(predictors) + self._by_states(predictors, self.evidence(predictors))

    def gradient(self, predictors: Predictors) -> Predictors:
        return self.gradient_and_value(predictors)[0]

    def gradient_and_value(self, predictors: Predictors) -> tuple[Predictors, Callable[[], Array]]:
        odds, present, gradient = self._smooth(predictors, evidence := self.evidence(predictors))
        gradient |= self.visit_gradients(stored(present), predictors)
        return gradient, lambda: self.log_divisors(predictors) + _log_total(odds, evidence)

    def conditional(self, role: str, predictors: Predictors) -> Callable[[Array], Array]:
        if role in VISIT_ROLES:
            return super().conditional(role, predictors)
        evidence = self.evidence(predictors)
        return lambda changed: _given_evidence(predictors | {role: changed}, evidence, self)

    def occupancy(self, predictors: Predictors) -> Array:
        return _chance(self._forward(predictors, None))

    def summaries(self, predictors: Predictors, psi: Array) -> dict[str, Array]:
        steps = _steps(predictors)

        def totals(season: Array) -> Array:
            move, now = steps(season), _row(psi, season)
            each = now, 1 - now, (1 - now) * move.gain, now * move.loss, move.gain / (move.gain + move.loss)
            # In float32, which is much the quicker here. No move depends on them
            return jnp.stack([stored(one).sum() for one in jnp.broadcast_arrays(*each)]).astype(float)

        occupied, *others = lax.map(totals, jnp.arange(len(psi))).T
        empty, gained, lost, settled = (each[:-1] for each in others)
        return {
            "colonization_rate": gained / jnp.maximum(empty, 1e-30),
            "extinction_rate": lost / occupied[:-1],
            "turnover": gained / occupied[1:],
            "growth": occupied[1:] / occupied[:-1],
            "equilibrium": settled / psi.shape[1],
        }

    def presence(self, predictors: Predictors) -> Array:
        return self._smooth(predictors, self.evidence(predictors)).present

    def _path(self, key: Array, predictors: Predictors, after: Array) -> Bool[Array, "season site"]:
        """A draw of the states, season by season, given the likelihood ratios of each season and all later ones."""
        steps = _steps(predictors)

        def step(odds: Array, season: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            move, (ratio, uniform) = steps(season[0]), season[1:]
            present = (ratio == _SURE) | (uniform < _chance(_updated(odds, ratio)))
            following = jnp.where(present, move.stay_occupied / move.loss, move.gain / move.stay_empty)
            return following.astype(odds.dtype), present

        seasons = jnp.arange(len(after)), after, jr.uniform(key, after.shape, jnp.float32)
        return lax.scan(step, self._start(predictors), seasons)[1]

    def given_results(
        self, key: Array, predictors: Predictors, psi: Array, cells: tuple[Array, Array]
    ) -> tuple[Float[Array, "season site"], Bool[Array, "season site"]]:
        ratios = self._ratios(self.evidence(predictors))
        after = self._backward(predictors, ratios, before := self._forward(predictors, ratios))[0]
        return jnp.where(after == _SURE, 1, _chance(_updated(before, after))), self._path(key, predictors, after)

    def simulate(self, key: Array, predictors: Predictors) -> Self:
        states_key, results_key = jr.split(key)
        present = self._path(states_key, predictors, jnp.ones(self.cell_unit.shape, jnp.float32))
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
    return _given_evidence(*primals), along(primals[2]._smooth(*primals[:2]).gradient, changes[0])
