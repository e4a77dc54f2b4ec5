"""The moves: see models/trend, "The sweep". They leave the sites' effects out, and draw them afresh at the end."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.latent.fixed import Coefficients
from jaxocc.occupancy.sampler.data import Data
from jaxocc.occupancy.sampler.hamiltonian import MOST_STEPS, prior_precision
from jaxocc.sampling.cholesky import Factor
from jaxocc.sampling.fusion import uniforms
from jaxocc.sampling.hmc import HMCInfo, accept, hmc, jittered
from jaxocc.sampling.random_walk import random_walk
from jaxocc.trend.sampler import quadrature
from jaxocc.trend.sampler.quadrature import SITE_TERMS, Nodes, Sums
from jaxocc.trend.sampler.state import State, Values, joined, mass_matrix, sd_roots, with_sd_roots, with_values

# A quarter turn forgets the start in most directions. The level of occupancy trades with that of detection along a
# curved ridge, longer than the mass matrix can know, so a share of the trajectories make three quarters
_QUARTER, _LONG_SHARE = 1.57, 1 / 3
_TRIES = 8  # of the sds, each of which costs a Cholesky factorisation
_WIDTH = 1.3  # times the covariance that the warm-up learnt, which misses some of the tails


def _update_effects(key: Array, nodes: Nodes, state: State, data: Data) -> State:
    def predict(values: Values) -> tuple[dict[str, Array], Array]:
        point = with_values(state, values, data)
        return data.predict(point), data.effects_log_prior(point)

    def gradient_fn(values: Values) -> tuple[Values, Callable[[], Array]]:
        (predictors, log_prior), back = jax.vjp(predict, values)
        sums = quadrature.marginalise(nodes, predictors, data)
        return back((sums.gradient, jnp.ones(())))[0], lambda: sums.log_density + log_prior

    arc_key, jitter_key, move_key = jr.split(key, 3)
    arc = _QUARTER * jnp.where(jr.bernoulli(arc_key, _LONG_SHARE) & ~state.climbing, 3, 1)
    lengths, color = jittered(jitter_key, state.step_size.size, (arc, arc), MOST_STEPS), mass_matrix(state, data).color
    end = hmc(move_key, gradient_fn, joined(state, data), *lengths, color, state.climbing)
    return replace(with_values(state, end.position, data), info=HMCInfo(end.acceptance, end.diverging))


def _normal(state: State, data: Data) -> tuple[Factor, Values, Array]:
    """Under the expansion: the values' precision and whitened mean, and the log density of the sds alone."""
    (center, gradient, information), factor = state.expansion, mass_matrix(state, data)
    means = [term.mean if isinstance(term, Coefficients) else jnp.zeros(term.size) for term in data.shared]
    shift = gradient + information @ center + prior_precision(data.shared, state) @ jnp.concatenate(means)
    white, at_zero = factor.forward(shift), with_values(state, 0 * center, data)
    log_prior = data.scales_log_prior(state) + data.effects_log_prior(at_zero)
    return factor, white, log_prior + white @ white / 2 - factor.log_det


def _propose_sds(key: Array, state: State, data: Data) -> tuple[Array, Array]:
    """A short reversible chain on the sds under the expansion; and its rate of acceptance."""
    proposal = state.proposal._replace(covariance=_WIDTH * state.proposal.covariance)

    def attempt(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        # Pass 0 evaluates the present sds, so that the density is compiled once
        (old, before), (draw_key, coin_key) = carry, jr.split(jr.fold_in(key, index))
        new = jnp.where(index == 0, old, proposal.draw(draw_key, old))
        after = _normal(with_sd_roots(state, new, data), data)[2] - jnp.log(new).sum() - proposal.log_reference(new)
        taken = accept(coin_key, after - before)
        return (jnp.where(taken, new, old), jnp.where(taken, after, before)), taken

    (end, _), taken = lax.scan(attempt, (sd_roots(state, data), jnp.array(-jnp.inf)), jnp.arange(_TRIES + 1))
    return end, taken[1:].mean(dtype=float)


def _update_sds(key: Array, nodes: Nodes, state: State, data: Data) -> tuple[State, Sums]:
    """Delayed acceptance, with the values' white noise held. It gives the sums at the state that it reaches."""
    propose_key, coin_key = jr.split(key)
    proposed, rate = _propose_sds(propose_key, state, data)

    def evaluate(white: Values, first: Array) -> tuple[Values, tuple[Array, Values, Sums, Array]]:
        point = with_sd_roots(state, sds := jnp.where(first, sd_roots(state, data), proposed), data)
        factor, mean, expanded = _normal(point, data)
        white = jnp.where(first, factor.whiten(joined(state, data)) - mean, white)
        point = with_values(point, values := factor.color(mean + white), data)
        sums = quadrature.marginalise(nodes, data.predict(point), data)._replace(gradient={})
        exact = sums.log_density + data.effects_log_prior(point) + data.scales_log_prior(point) - factor.log_det
        return white, (sds, values, sums, exact - expanded)

    *both, excess = lax.scan(evaluate, 0 * joined(state, data), jnp.array([True, False]))[1]
    log_ratio = jnp.nan_to_num(excess[1] - excess[0], nan=-jnp.inf)
    kept = (accept(coin_key, log_ratio) & ~state.climbing).astype(jnp.int32)
    sds, values, sums = jax.tree.map(lambda leaf: leaf[kept], both)
    state = with_values(with_sd_roots(state, sds, data), values, data)
    return replace(state, acceptances=jnp.stack([rate, jnp.exp(jnp.minimum(log_ratio, 0))])), sums


def update_sds_given_values(key: Array, state: State, data: Data) -> State:
    """It reads no data, and frees an sd from a tail where the expansion is poor."""
    terms = [term for term in data.shared if term.scalars]
    strides = jnp.array([1.7 / term.size**0.5 for term in terms])

    def log_densities(log_sds: Array) -> Array:
        scales = [(term, state.scales[term.name].at[0].set(log_sds[place])) for place, term in enumerate(terms)]
        return jnp.stack(
            [
                term.log_prior(state.effects, scale, state.caches[term.name]) + term.scale_log_prior(scale)
                for term, scale in scales
            ]
        )

    return with_sd_roots(
        state, jnp.exp(random_walk(key, log_densities, 3 * jnp.log(sd_roots(state, data)), strides) / 3), data
    )


def _draw_sites(key: Array, nodes: Nodes, sums: Sums, state: State, data: Data) -> State:
    """Choose between each site's lattice and a fresh one, by Metropolis, and then among its nodes."""
    corner, (coin, pick) = jnp.split(uniforms(key, (4, data.shape[1])), 2)
    fresh = quadrature.nodes_at(corner, state.placement, state)
    new = quadrature.marginalise(fresh, data.predict(state), data)
    moved = jnp.log(coin) < new.log_mass - sums.log_mass
    either = quadrature.chosen(fresh, new.weights, pick), quadrature.chosen(nodes, sums.weights, pick)
    effects = jnp.where(moved, *either)
    return replace(state, effects=state.effects | dict(zip(SITE_TERMS, effects, strict=True)))


def update_without_sites(key: Array, state: State, data: Data) -> State:
    effects_key, sds_key, sites_key = jr.split(key, 3)
    nodes = quadrature.nodes_through(state, state.placement)
    state, sums = _update_sds(sds_key, nodes, _update_effects(effects_key, nodes, state, data), data)
    return _draw_sites(sites_key, nodes, sums, state, data)
