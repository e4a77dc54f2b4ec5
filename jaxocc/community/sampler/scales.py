"""The hyperparameters that a term has for all the species, or for all the factors, moved with its values."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array

from jaxocc.community.sampler.data import FACTOR, Data, by_column, log_priors
from jaxocc.community.sampler.factors import Given, principal
from jaxocc.community.sampler.information import of_included, species_information
from jaxocc.community.sampler.state import State
from jaxocc.latent.scale_move import Approximation, Conditional, Effort, Position, update_scale
from jaxocc.latent.spatial import SpatialProcess
from jaxocc.latent.term import Cache, Effects, Scale, Term, single
from jaxocc.sampling.hmc import accept
from jaxocc.sampling.indexing import take

LENGTH, _TRIES = "length", 2


def _move(
    key: Array,
    term: Term,
    present: Effects,
    information: dict[str, Array],
    log_likelihood: Callable[[Effects, Cache], Array],
    state: State,
) -> tuple[State, Effects]:
    """A value follows its sd as far as the data leave it free to."""
    name = term.name

    def approximate(part: str, scale: Scale, cache: Cache, placed: Effects) -> Approximation:
        factor = by_column(term.priors(scale, cache)[part].factor, information[part])
        return Approximation(factor, jnp.zeros_like(present[part]))

    def log_density(placed: Effects, scale: Scale, cache: Cache) -> tuple[Array, Effects]:
        return log_likelihood(placed, cache) + log_priors(term, placed, scale, cache).sum(), placed

    start = Position(state.scales[name], state.caches[name], present)
    effort = Effort(state.proposals[name], jnp.where(state.climbing, 0, _TRIES))
    end, acceptance, _ = update_scale(key, term, start, Conditional(present, approximate, log_density), effort)
    scales, caches = state.scales | {name: end.scale}, state.caches | {name: end.cache}
    return replace(state, scales=scales, caches=caches, acceptances=state.acceptances | {name: acceptance}), end.effects


def _update_own(key: Array, term: Term, state: State, data: Data) -> State:
    name, factors, likelihood = term.name, data.at_units(state), data.likelihood(state)
    if (span := data.spans.get(name)) is None:
        information = of_included(state.fisher.groups[name], state)
    else:
        information = species_information(None, state, data)[:, span, span].T

    def log_likelihood(values: Effects, cache: Cache) -> Array:
        return likelihood.value(data.predict(state.effects | values, factors)).sum()

    moved, values = _move(key, term, {name: state.effects[name]}, {name: information}, log_likelihood, state)
    return replace(moved, effects=state.effects | values)


def _update_factors(key: Array, term: Term, state: State, data: Data) -> State:
    state, information = principal(state, data)
    given = Given.of(state, data)

    def log_likelihood(values: Effects, cache: Cache) -> Array:
        return given.log_likelihood(take(data.at_sites(values, cache), data.unit_site)).sum()

    moved, values = _move(key, term, state.factors, information, log_likelihood, state)
    return replace(moved, factors=values)


def update_length(key: Array, state: State, data: Data) -> State:
    """With the factors held, and their sd changed so that they are as rough for it as they were.

    Dense sites pin that roughness down, so the two can move far only along such a curve.
    """
    if not isinstance(term := data.factor, SpatialProcess):
        return state
    given = Given.of(state, data)
    (draw_key, coin_key), scale, cache = jr.split(key), state.scales[FACTOR], state.caches[FACTOR]
    real = {part: part == FACTOR or term.field.real[:, None] for part in term.parts}  # type: ignore[union-attr]
    bare = {part: jnp.where(real[part], each, 0) for part, each in state.factors.items()}

    def roughness(values: Effects, cache: Cache) -> Array:
        zeros = jax.tree.map(jnp.zeros_like, values)
        return (log_priors(term, zeros, scale, cache) - log_priors(term, values, scale, cache)).sum()

    def log_density(values: Effects, scale: Scale, cache: Cache) -> Array:
        log_prior = (log_priors(term, values, scale, cache) - term.padding_log_prior(scale)).sum()
        log_likelihood = given.log_likelihood(take(data.at_sites(values, cache), data.unit_site)).sum()
        return log_likelihood + log_prior + term.scale_log_prior(scale)

    new_cache = term.cache(new := scale.at[1].add(state.step_sizes[LENGTH].size * jr.normal(draw_key)))
    moved = bare | jax.vmap(lambda one: term.holding_values(one, cache, new_cache), 1, 1)(bare)
    new = new.at[0].add(shift := jnp.log(roughness(moved, new_cache) / roughness(bare, cache)) / 2)
    log_ratio = jnp.nan_to_num(log_density(moved, new, new_cache) - log_density(bare, scale, cache), nan=-jnp.inf)
    moved = {
        part: jnp.where(real[part], moved[part], each * single(jnp.exp(shift))) for part, each in state.factors.items()
    }
    taken = accept(coin_key, log_ratio) & ~state.climbing
    factors, scale, cache = jax.tree.map(
        partial(jnp.where, taken), (moved, new, new_cache), (state.factors, scale, cache)
    )
    return replace(
        state,
        factors=factors,
        scales=state.scales | {FACTOR: scale},
        caches=state.caches | {FACTOR: cache},
        acceptances=state.acceptances | {LENGTH: jnp.exp(jnp.minimum(log_ratio, 0))},
    )


def update_scales(key: Array, state: State, data: Data) -> State:
    for number, (name, term) in enumerate(data.terms.items()):
        state = (_update_factors if name == FACTOR else _update_own)(jr.fold_in(key, number), term, state, data)
    return state
