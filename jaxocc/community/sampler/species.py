"""Each species' own values, given the community's distribution and the factors."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jax.scipy.special import logit

from jaxocc.community.sampler.data import Data
from jaxocc.community.sampler.information import of_included, species_information
from jaxocc.community.sampler.state import State
from jaxocc.latent.term import Effects, single
from jaxocc.sampling import cholesky, triangular
from jaxocc.sampling.hmc import hmc, jittered
from jaxocc.sampling.indexing import take

SPECIES, MOST_STEPS = "species", 32
_ARCS = 1.2, 3.6  # a trajectory's shortest and longest turn, in radians
Position = tuple[Array, Effects]  # the dense block, and the groups


def update_species(key: Array, state: State, data: Data) -> State:
    """Hamiltonian Monte Carlo with the true states marginalised. Each species has its own step size and coin."""
    factors, likelihood, spans = data.at_units(state), data.likelihood(state), data.spans
    precision = species_information(factors, state, data) + data.precision(state)
    inverse = triangular.inverse(lax.linalg.cholesky(precision, symmetrize_input=False))
    sds = {
        name: lax.rsqrt(of_included(each, state) + single(jnp.exp(-2 * state.scales[name][0])))
        for name, each in state.fisher.groups.items()
    }

    def scale(white: Position) -> Position:
        return jnp.einsum("sji,js->is", inverse, white[0]), {name: sds[name] * white[1][name] for name in sds}

    def placed(position: Position) -> State:
        return replace(state, effects={name: position[0][span] for name, span in spans.items()} | position[1])

    def predict(position: Position) -> tuple[dict[str, Array], Array]:
        return data.predict((point := placed(position)).effects, factors), data.species_log_prior(point)

    def gradient_fn(position: Position) -> tuple[Position, Callable[[], Array]]:
        (predictors, log_prior), back = jax.vjp(predict, position)
        gradient, log_likelihood = likelihood.gradient_and_value(predictors)
        return back((gradient, jnp.ones_like(log_prior)))[0], lambda: log_likelihood() + log_prior

    jitter_key, move_key = jr.split(key)
    start = jnp.vstack([state.effects[name] for name in spans]), {name: state.effects[name] for name in sds}
    lengths = jittered(jitter_key, state.step_sizes[SPECIES].size, _ARCS, MOST_STEPS)
    end = hmc(move_key, gradient_fn, start, *lengths, scale, state.climbing)
    acceptances = state.acceptances | {SPECIES: end.acceptance}
    return replace(placed(end.position), acceptances=acceptances, diverging=end.diverging.mean(dtype=float))


def recentre_groups(key: Array, state: State, data: Data) -> State:
    """Trade a group's effects against the coefficients that it could stand in for. Only the priors can tell."""
    for side in data.sides:
        for name in side.designs:
            (key, draw_key), alias = jr.split(key), side.aliases[name]
            own, common = jnp.exp(-2 * state.scales[name][0]), take(jnp.exp(-state.log_sds[side.role]), alias.places)
            factor = cholesky.dense(own * alias.values.T.astype(float) @ alias.values + jnp.diag(common**2))
            pull = common[:, None] * take(data.deviations(side, state), alias.places)
            white = factor.forward(pull - own * (alias.values.T @ state.effects[name]))
            shift = factor.color(white + jr.normal(draw_key, white.shape))
            effects = {
                name: state.effects[name] + alias.values @ single(shift),
                side.coef: state.effects[side.coef].at[alias.places].add(-shift),
            }
            state = replace(state, effects=state.effects | effects)
    return state


def update_included(key: Array, state: State, data: Data) -> State:
    """Whether each species with no name is part of the community, with a uniform prior on their share."""
    if state.included is None:
        return state
    (share_key, coin_key), count = jr.split(key), state.included.sum()
    share = jr.beta(share_key, 1.0 + count, 1.0 + data.species - count)
    odds = logit(share) + data.results.value(data.predict(state.effects, data.at_units(state)))
    certain = data.results.found.any(axis=0).at[: data.named].set(True)
    return replace(state, included=certain | jr.bernoulli(coin_key, jax.nn.sigmoid(odds)))
