"""Each term's hyperparameters, moved with its values by `latent.scale_move`: what to expand about, and what follows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array

from jaxocc.latent.gram import spans
from jaxocc.latent.normals import times
from jaxocc.latent.scale_move import Approximation, Conditional, Effort, Position, update_scale
from jaxocc.latent.term import Cache, Effects, Scale, Term, single, without
from jaxocc.likelihoods.static import Static
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.occupancy.sampler.hamiltonian import prior_precision
from jaxocc.occupancy.sampler.state import MetropolisState, State
from jaxocc.sampling import cholesky
from jaxocc.sampling.across import summed
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import sum_by, take, total
from jaxocc.sampling.proposal import Proposal

_SITES_SEARCH = 5  # the first sweep that searches for their sd, which must wait for the other terms
M = TypeVar("M", bound=MetropolisState)
S = TypeVar("S", bound=State)


class Budget(NamedTuple):
    """What a sweep spends on a scale."""

    fresh: float  # how many fresh draws its proposals should be worth
    most: int  # proposals: fewer where each costs a pass over the visits, or new weights and factors
    width: float = 1  # times the learnt covariance. A short warm-up misses a length's tails, where a chain then sticks

    def effort(self, name: str, state: State, shift: Array | float = 0) -> Effort:
        """The proposal that the warm-up learnt, with a `shift` in its log sd, and the tries that this buys."""
        center, covariance, stride = state.proposals[name]
        tries = jnp.clip(jnp.round(self.fresh / state.yields[name]), 1, self.most).astype(jnp.int32)
        if name == SITE:  # while the other terms climb into place, it would swing far out to make up for them
            tries = jnp.where(state.climbing, 0, tries)
        return Effort(Proposal(center.at[0].add(shift), covariance * self.width, stride), tries)


def _budget(term: Term, data: Data) -> Budget:
    width = 1.5 if data.holds_sites else 1
    if term.projected:
        return Budget(1.0 if data.holds_sites else 1.2, 6, width)
    if term.name in data.detection.designs or not isinstance(data.likelihood, Static):
        return Budget(1.2, 3, width)
    return Budget(3.0, 12, width=2) if term.scalars > 1 else Budget(1.2, 12, width)


def level(predictor: Array, role: str, data: Data) -> Array:
    """A predictor's mean over the detections."""
    detected = data.likelihood.detected(role)
    return total(jnp.where(detected, predictor, 0)) / jnp.maximum(summed(detected.sum()), 1)


def move(key: Array, term: Term, conditional: Conditional, moving: list[str], effort: Effort, state: M) -> M:
    """`update_scale` within a state. `moving` names the effects that the conditional's density gives."""
    name = term.name
    start = Position(state.scales[name], state.caches[name], {part: state.effects[part] for part in moving})
    end, acceptance, laplace = update_scale(key, term, start, conditional, effort)
    if effort.searching is not None:
        proposal = jax.tree.map(partial(jnp.where, effort.searching), laplace, state.proposals[name])
        state = replace(state, proposals=state.proposals | {name: proposal})
    return replace(
        state,
        effects=state.effects | end.effects,
        scales=state.scales | {name: end.scale},
        caches=state.caches | {name: end.cache},
        acceptances=state.acceptances | {name: acceptance},
    )


def about_zero(term: Term, part: str, scale: Scale, cache: Cache, information: Array) -> Approximation:
    """For innovations, each of which the data say little about."""
    return Approximation(term.priors(scale, cache)[part].factor(information), jnp.zeros_like(information))


def _conditional(
    term: Term,
    present: Effects,
    log_likelihood: Callable[[Effects, Cache], Array],
    rest: Array,
    state: State,
    data: Data,
) -> Callable[[str, Scale, Cache, Effects], Approximation]:
    """The likelihood is expanded about the term's typical values, shifted to make up for any drift in the `rest`."""
    name, predictor, fisher = term.name, data.predictor_of(term), state.fisher
    span = spans(data.shared).get(name)
    information = fisher.own[name].astype(present[name].dtype) if name in fisher.own else fisher.shared[span, span]

    def shift(placed: Effects, cache: Cache) -> Array:
        typical = state.typical[name]
        if predictor.designs[name].columns is None:
            drifted = level(rest + predictor(placed | {name: typical}, {name: cache}), predictor.role, data)
            typical += (state.levels[predictor.role] - drifted).astype(typical.dtype)
        gradient = jax.grad(lambda values: log_likelihood(placed | {name: values}, cache))(typical)
        return gradient + times(information, typical)

    fixed = None if term.projected else shift({}, None)

    def approximate(part: str, scale: Scale, cache: Cache, placed: Effects) -> Approximation:
        if part != name:
            return about_zero(term, part, scale, cache, fisher.own[part])
        return Approximation(
            term.prior(scale, cache).factor(information), shift(placed, cache) if fixed is None else fixed
        )

    return approximate


def _absorbed(term: Term, state: State, data: Data) -> Array:
    """The share of a change in a field at each site that the site's own effect would make up for."""
    own, column = state.fisher.own[SITE], data.occupancy.designs[term.name].columns
    joint = own if column is None else sum_by(state.fisher.unit * column[0], data.unit_site, data.shape[1])
    return joint / (own + single(jnp.exp(-2 * state.scales[SITE][0])))


def update_term_scale(key: Array, term: Term, effort: Effort, state: S, data: Data) -> S:
    """If it is a field, and the site effects are eliminated, they make up their share of its change."""
    name, predictor, caches = term.name, data.predictor_of(term), state.caches
    present = {part: state.effects[part] for part in term.parts}
    followed = term.projected and data.eliminates_sites
    rest = stored(predictor(without(state.effects, name, *[SITE] * followed), caches))
    likelihood = data.likelihood.conditional(predictor.role, data.predict(state))
    if followed:
        absorbed = _absorbed(term, state, data)
        held = state.effects[SITE] + absorbed * term.levels(present, caches[name])

    def fit(values: Effects, cache: Cache) -> tuple[Array, Effects]:
        if not followed:
            return likelihood(rest + predictor(jax.tree.map(stored, values), {name: cache})), values
        values = values | {SITE: held - absorbed * term.levels(values, cache)}
        log_prior = data.terms[SITE].log_prior(values, state.scales[SITE], None)
        return likelihood(rest + predictor(values, {name: cache})) + log_prior, values

    def log_density(placed: Effects, scale: Scale, cache: Cache) -> tuple[Array, Effects]:
        log_likelihood, moved = fit(placed, cache)
        return log_likelihood + term.log_prior(placed, scale, cache), moved

    usual = rest + take(state.typical[SITE], data.unit_site) if followed else rest
    approximate = _conditional(term, present, lambda *given: fit(*given)[0], usual, state, data)
    return move(
        key, term, Conditional(present, approximate, log_density), [*present, *[SITE] * followed], effort, state
    )


def _following(state: State, data: Data) -> tuple[Effects, Array]:
    """How occupancy's shared terms shift as the log of the sites' sd grows by 1, and the shift in the predictor.

    For a scarce species, more varied sites mean more occupied ones, unless the intercept and the field make way.
    """
    fisher = state.fisher
    assert fisher.site_sd is not None
    joined = -cholesky.dense(fisher.shared + prior_precision(data.shared, state)).solve(fisher.site_sd)
    shifts = {name: joined[span] for name, span in spans(data.shared).items() if name in data.occupancy.designs}
    return shifts, stored(data.occupancy(shifts, state.caches))


def update_site_scale(key: Array, effort: Effort, state: State, data: Data) -> State:
    """The shared occupancy terms follow the sites' sd in a straight line, and the sites follow them."""
    term, usual, (shifts, offset) = data.terms[SITE], state.proposals[SITE].center[0], _following(state, data)
    likelihood = data.likelihood.conditional("occupancy", data.predict(state))
    assert state.fisher.unit is not None
    pull = sum_by(state.fisher.unit * offset, data.unit_site, data.shape[1])

    def distance(scale: Scale) -> Array:
        """Along that line. As the sd vanishes it must have an end, or a chain would stick there."""
        return jnp.where(scale[0] < usual, jnp.expm1(scale[0] - usual), scale[0] - usual)

    def shifted(effects: Effects, scale: Scale, sign: int) -> Effects:
        by, sites = sign * distance(scale), -pull / (state.fisher.own[SITE] + single(jnp.exp(-2 * scale[0])))
        return {name: effects[name] + by.astype(each.dtype) * each for name, each in (shifts | {SITE: sites}).items()}

    # What follows the sd is first taken back to where it would be at the usual sd, which no proposal changes
    base, back = shifted(state.effects, state.scales[SITE], -1), -single(distance(state.scales[SITE]))
    rest = stored(data.occupancy(without(state.effects, SITE), state.caches) + back * offset)

    def log_density(placed: Effects, scale: Scale, cache: Cache) -> tuple[Array, Effects]:
        moved, at = shifted(base | placed, scale, 1), replace(state, scales=state.scales | {SITE: scale})
        occupancy = rest + single(distance(scale)) * offset + take(stored(moved[SITE]), data.unit_site)
        priors = (at.prior(data.terms[name]).log_prob(moved[name]) for name in moved)
        return likelihood(occupancy) + sum(priors), moved

    def log_likelihood(values: Effects, cache: Cache) -> Array:
        return likelihood(rest + take(values[SITE], data.unit_site))

    approximate = _conditional(term, base, log_likelihood, rest, state, data)
    return move(key, term, Conditional({SITE: base[SITE]}, approximate, log_density), list(base), effort, state)


def update_local_scales(key: Array, state: S, data: Data) -> S:
    """Any vectors of hyperparameters, given their terms' values."""
    scales = {
        name: data.terms[name].update_local(jr.fold_in(key, number), state.effects, scale)
        for number, (name, scale) in enumerate(sorted(state.scales.items()))
    }
    return replace(state, scales=scales)


def update_scales(key: Array, state: State, data: Data) -> State:
    """See models/occupancy, "A scale with its effects"."""
    # The sites come first, while the Hamiltonian move's factor still holds and XLA can reuse it
    names = sorted(state.proposals, key=lambda name: (name != SITE, name in data.detection.designs, name))
    for number, name in enumerate(names):
        term, each = data.terms[name], jr.fold_in(key, number)
        effort = _budget(term, data).effort(name, state)
        if data.holds_sites:  # so many data make a scale's posterior far narrower than a first proposal
            placed = state.step_size.count >= (_SITES_SEARCH if name == SITE else 0)
            effort = effort._replace(searching=state.climbing & placed)
        if name == SITE and data.eliminates_sites:
            state = update_site_scale(each, effort, state, data)
        else:
            state = update_term_scale(each, term, effort, state, data)
    return update_local_scales(jr.fold_in(key, len(names)), state, data)
