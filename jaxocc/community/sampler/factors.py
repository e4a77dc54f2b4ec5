"""The factors given the species' values, and the moves that change both but leave the predictor as it is."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jaxtyping import Float

from jaxocc.community.sampler.data import FACTOR, LOADING, Data, by_column, log_priors
from jaxocc.community.sampler.information import of_included
from jaxocc.community.sampler.species import MOST_STEPS
from jaxocc.community.sampler.state import State
from jaxocc.latent.term import Effects, single
from jaxocc.likelihoods.counted import Occupancy
from jaxocc.sampling import cholesky
from jaxocc.sampling.hmc import hmc, jittered
from jaxocc.sampling.indexing import sum_by, take
from jaxocc.sampling.random_walk import random_walk

FACTORS = "factors"
_ARCS = 1.2, 3.0
_STRETCHES = 3  # along that many sets of random axes


class Given(NamedTuple):
    """What a move of the factors holds."""

    rest: Float[Array, "unit species"]  # occupancy's predictor without them
    loadings: Float[Array, "factor species"]
    likelihood: Occupancy

    @classmethod
    def of(cls, state: State, data: Data) -> "Given":
        likelihood = data.likelihood(state).given_detection(data.detection(state.effects))
        return cls(data.occupancy(state.effects), single(state.effects[LOADING]), likelihood)

    def log_likelihood(self, factors: Float[Array, "unit factor"]) -> Float[Array, " unit"]:
        return self.likelihood.log_likelihood(self.rest + factors @ self.loadings).sum(axis=1).astype(float)

    def gradient(self, factors: Float[Array, "unit factor"]) -> Float[Array, "unit factor"]:
        return self.likelihood.gradient(self.rest + factors @ self.loadings) @ self.loadings.T


def _turned(state: State, axes: Float[Array, "factor factor"], stretch: Array | float = 1.0) -> State:
    """In other orthogonal axes, along which the factors are stretched and the loadings shrunk."""
    factors = {part: each @ (axes * stretch).astype(each.dtype) for part, each in state.factors.items()}
    effects = state.effects | {LOADING: (axes / stretch).T @ state.effects[LOADING]}
    return replace(state, factors=factors, effects=effects)


def principal(state: State, data: Data) -> tuple[State, dict[str, Array]]:
    """In the axes that the species' data inform independently; and each part's information, with the factors last."""
    assert state.fisher.unit is not None
    loadings, unit = of_included(state.effects[LOADING], state), state.fisher.unit
    strengths, axes = jnp.linalg.eigh(loadings * unit.sum(axis=0) @ loadings.T / data.sites)
    if (field := state.fisher.field) is None:
        information = {FACTOR: sum_by(unit @ single(loadings.T @ axes) ** 2, data.unit_site, data.sites)}
    else:
        information = {part: each[..., None] * strengths.astype(each.dtype) for part, each in field.own.items()}
    return _turned(state, axes), information


def _update_independent(key: Array, state: State, data: Data) -> State:
    """Each site has its own coin."""
    state, information = principal(state, data)
    given, precision = Given.of(state, data), single(jnp.exp(-2 * state.scales[FACTOR][0]))

    def gradient_fn(position: Float[Array, "factor site"]) -> tuple[Array, Callable[[], Array]]:
        factors, log_prior = take(position.T, data.unit_site), -precision * (position**2).sum(axis=0) / 2
        gradient = sum_by(given.gradient(factors), data.unit_site, data.sites).T - precision * position
        return gradient, lambda: sum_by(given.log_likelihood(factors), data.unit_site, data.sites) + log_prior

    (jitter_key, move_key), sds = jr.split(key), lax.rsqrt(information[FACTOR].T + precision)
    lengths = jittered(jitter_key, jnp.full(data.sites, state.step_sizes[FACTORS].size), _ARCS, MOST_STEPS)
    end = hmc(move_key, gradient_fn, state.factors[FACTOR].T, *lengths, lambda white: sds * white, state.climbing)
    acceptances = state.acceptances | {FACTORS: end.acceptance.mean()}
    return replace(state, factors={FACTOR: end.position.T}, acceptances=acceptances)


def _following(information: Float[Array, "anchor anchor factor"], state: State) -> tuple[Array, Array]:
    """How far occupancy's coefficients make way for each anchor of each factor; and the information then left."""
    field = state.fisher.field
    assert field is not None
    prior = jnp.diag(jnp.exp(-2 * state.log_sds["occupancy"]))

    def one(own: Array, loadings: Array) -> tuple[Array, Array]:
        strength = jnp.trace(own) / jnp.trace(field.own[FACTOR])
        follows = cholesky.dense(strength * field.coefficients + loadings @ loadings * prior).solve(field.border.T)
        return strength * follows, own - strength**2 * field.border @ follows

    return jax.vmap(one, (-1, 0), -1)(information, state.effects[LOADING])


def _update_spatial(key: Array, state: State, data: Data) -> State:
    """One trajectory of them all, in which the coefficients take over what the covariates can say of the change."""
    term = data.factor
    assert term is not None
    state, information = principal(state, data)
    follows, information[FACTOR] = _following(information[FACTOR], state)
    given, side, (scale, cache) = Given.of(state, data), data.occupancy, (state.scales[FACTOR], state.caches[FACTOR])
    priors, columns = term.priors(scale, cache), side.columns[:, : len(follows)]
    colors = {part: by_column(priors[part].factor, each).color for part, each in information.items()}

    def placed(factors: Effects) -> tuple[State, Array]:
        shift = jnp.einsum("cak,ak->ck", follows, factors[FACTOR] - state.factors[FACTOR])
        effects = state.effects | {side.coef: state.effects[side.coef] - shift @ state.effects[LOADING]}
        return replace(state, factors=factors, effects=effects), columns @ single(shift)

    def predict(factors: Effects) -> tuple[Array, Array]:
        point, taken = placed(factors)
        log_prior = log_priors(term, factors, scale, cache).sum() - (data.deviations(side, point) ** 2).sum() / 2
        return take(data.at_sites(factors, cache), data.unit_site) - taken, log_prior

    def gradient_fn(factors: Effects) -> tuple[Effects, Callable[[], Array]]:
        (net, log_prior), back = jax.vjp(predict, factors)
        return back((given.gradient(net), jnp.ones(())))[0], lambda: given.log_likelihood(net).sum() + log_prior

    def color(white: Effects) -> Effects:
        return {part: colors[part](each) for part, each in white.items()}

    jitter_key, move_key = jr.split(key)
    lengths = jittered(jitter_key, state.step_sizes[FACTORS].size, _ARCS, MOST_STEPS)
    end = hmc(move_key, gradient_fn, state.factors, *lengths, color, state.climbing)
    return replace(placed(end.position)[0], acceptances=state.acceptances | {FACTORS: end.acceptance})


def _recentre(key: Array, state: State, data: Data) -> State:
    """Trade independent factors against the coefficients of the sites' covariates."""
    side, loadings, own = data.occupancy, state.effects[LOADING], jnp.exp(-2 * state.scales[FACTOR][0])
    places, values = side.aliases[FACTOR].places, side.aliases[FACTOR].values
    common = take(jnp.exp(-state.log_sds[side.role]), places)
    precision = jnp.kron(own * values.T.astype(float) @ values, jnp.eye(data.factors))
    factor = cholesky.dense(precision + jnp.kron(jnp.diag(common**2), loadings @ loadings.T))
    pull = common[:, None] * take(data.deviations(side, state), places) @ loadings.T
    white = factor.forward((pull - own * (values.T @ state.factors[FACTOR])).ravel())
    shift = factor.color(white + jr.normal(key, white.shape)).reshape(-1, data.factors)
    effects = state.effects | {side.coef: state.effects[side.coef].at[places].add(-shift @ loadings)}
    return replace(state, effects=effects, factors={FACTOR: state.factors[FACTOR] + values @ single(shift)})


def update_factors(key: Array, state: State, data: Data) -> State:
    if data.factor is None:
        return state
    if data.factor.projected:
        return _update_spatial(key, state, data)
    move_key, shift_key = jr.split(key)
    return _recentre(shift_key, _update_independent(move_key, state, data), data)


def stretch_factors(key: Array, state: State, data: Data) -> State:
    """Trade the size of the factors against that of the loadings: along random axes, and then with their sd."""
    if (term := data.factor) is None:
        return state
    scale, cache, count = state.scales[FACTOR], state.caches[FACTOR], sum(term.parts.values())
    at_zero = log_priors(term, jax.tree.map(jnp.zeros_like, state.factors), scale, cache)

    def stretch(point: tuple[Effects, Array], key: Array) -> tuple[tuple[Effects, Array], None]:
        (axes_key, walk_key), now = jr.split(key), replace(state, factors=point[0], effects={LOADING: point[1]})
        now = _turned(now, jr.orthogonal(axes_key, data.factors))
        own, loadings = at_zero - log_priors(term, now.factors, scale, cache), (now.effects[LOADING] ** 2).sum(axis=1)

        def log_density(log: Array) -> Array:
            return (count - data.species) * log - own * jnp.exp(2 * log) - loadings * jnp.exp(-2 * log) / 2

        log = random_walk(walk_key, log_density, jnp.zeros(data.factors), 1.7 / (count + data.species) ** 0.5)
        now = _turned(now, jnp.eye(data.factors), jnp.exp(log))
        return (now.factors, now.effects[LOADING]), None

    axes_key, walk_key = jr.split(key)
    factors, loadings = lax.scan(stretch, (state.factors, state.effects[LOADING]), jr.split(axes_key, _STRETCHES))[0]

    def log_density(log: Array) -> Array:
        squares = (loadings**2).sum() * jnp.exp(-2 * log)
        return term.scale_log_prior(scale.at[0].add(log)) - loadings.size * log - squares / 2

    log = random_walk(walk_key, log_density, jnp.zeros(()), 1.7 / loadings.size**0.5)
    state = replace(state, factors=factors, effects=state.effects | {LOADING: loadings})
    return replace(
        _turned(state, jnp.eye(data.factors), jnp.exp(log)), scales=state.scales | {FACTOR: scale.at[0].add(log)}
    )
