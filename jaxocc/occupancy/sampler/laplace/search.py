"""The search for the centre of the expansion, one step a warm-up sweep."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxocc.engine.sampler import Warmup
from jaxocc.occupancy.sampler.data import SITE, Data, Point
from jaxocc.occupancy.sampler.laplace import scales, sites
from jaxocc.occupancy.sampler.laplace.expansion import (
    Expansion,
    Normal,
    expanded,
    information_at,
    mean_gradient,
    normal,
)
from jaxocc.occupancy.sampler.laplace.latent import Latent, Vector
from jaxocc.occupancy.sampler.laplace.sites import Placement
from jaxocc.occupancy.sampler.laplace.state import FAR, State

_LONGEST_STEP, _NEAR = 3.0, 1.0  # in logits
_LONGEST_SD_STEP = 0.5  # in the log of the sites' sd
_HALVINGS, _LEAST_WEIGHT = 10, 0.25


def _refitted(values: Vector, state: State, latent: Latent) -> Placement:
    if not latent.integrated:
        return state.placement
    levels = latent.levels(values, state.caches)

    def refit(_: Array, old: Placement) -> Placement:
        return sites.fitted(latent.grid(levels, old), old, latent.log_sds(values))

    return lax.fori_loop(0, 2, refit, state.placement)


def _trusted(whole: Vector, given: Normal, latent: Latent) -> Vector:
    """Newton's step, cut short where the expansion cannot be trusted.

    The likelihood is flat in the log of a small sd of the sites, so the step in that can overshoot by any amount.
    It is clipped, and the other values make for their mean given it.
    """
    if latent.holds_site_sd:
        place = latent.spans[SITE].start
        covariances = cho_solve((given.root, True), jnp.zeros_like(whole).at[place].set(1))
        excess = whole[place] - jnp.clip(whole[place], -_LONGEST_SD_STEP, _LONGEST_SD_STEP)
        whole -= excess * covariances / covariances[place]
    return whole * jnp.minimum(_LONGEST_STEP / jnp.abs(whole).max(), 1)


def _line_search(values: Vector, step: Vector, point: Point, placement: Placement, latent: Latent) -> Array:
    """The share of the step to take."""

    def height(share: Array) -> Array:
        moved = values + share * step
        return latent.log_likelihood(latent.levels(moved, point.caches), placement) + latent.log_prior(moved, point)

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Pass 0 finds the height to beat, so that the density is compiled once
        tries, start, _ = carry
        found = height(jnp.where(tries > 0, 0.5 ** (tries - 1), 0))
        return tries + 1, jnp.where(tries > 0, start, found), (tries > 0) & (found >= start)

    begin = jnp.int32(0), jnp.zeros(()), jnp.bool_(False)
    tries, _, higher = lax.while_loop(lambda carry: ~carry[2] & (carry[0] <= _HALVINGS), halve, begin)
    return jnp.where(higher, 0.5 ** (tries - 2), 0).astype(float)


def _expansion(values: Vector, averaged: Array, placement: Placement, state: State, latent: Latent) -> Expansion:
    """At these values, blended with the last. The information is costly, and is kept until they have moved far."""
    old, levels = state.expansion, latent.levels(values, state.caches)
    information = lax.cond(state.stale, lambda: information_at(levels, placement, latent), lambda: old.information)
    gradient = mean_gradient(values, state.normal, averaged, state.caches, placement, latent)
    fresh = expanded(values, gradient, information, state.caches, latent)
    return jax.tree.map(lambda was, new: was + state.weight.astype(was.dtype) * (new - was), old, fresh)


def _newton_step(state: State, latent: Latent) -> State:
    """Towards the mode. With random effects it then goes on towards the mean, and moves the scales too."""
    values, averaged = latent.vector(state), state.near & latent.is_random
    placement = _refitted(values, state, latent)
    expansion = _expansion(values, averaged, placement, state, latent)
    point, proposal, by_scales = held = state.point, state.proposal, jnp.zeros(())
    if latent.scaled:
        step_scales = partial(scales.newton_step, expansion, point, proposal, state.weight, latent)
        point, proposal, by_scales = lax.cond(averaged, step_scales, lambda: held)
    given = normal(expansion, point, latent)
    step = _trusted(whole := given.mean - values, given, latent)
    step *= lax.cond(averaged, lambda: jnp.ones(()), lambda: _line_search(values, step, point, placement, latent))
    effects, moved = latent.placed(values + step, point)

    change = jax.tree.map(jnp.subtract, latent.levels(given.mean, point.caches), latent.levels(values, state.caches))
    by_values = jnp.sqrt(jnp.abs(sum(map(jnp.vdot, change, expansion.information.times(change)))))
    distance = jnp.maximum(by_values / state.weight, by_scales)
    slower = averaged & (distance > state.distance)
    return replace(
        state,
        effects=effects,
        scales=moved,
        caches=point.caches,
        expansion=expansion,
        normal=given,
        peak=given.log_marginal,
        placement=placement,
        proposal=proposal,
        near=state.near | (jnp.abs(whole).max() < _NEAR),
        drift=state.drift * (1 - state.stale * state.weight) + (jnp.abs(step).max() if latent.is_random else FAR),
        weight=jnp.where(slower, jnp.maximum(0.6 * state.weight, _LEAST_WEIGHT), state.weight),
        distance=jnp.where(averaged, distance, FAR if latent.is_random else 10 * distance),
    )


def optimise(state: State, data: Data, warmup: Warmup) -> State:
    state = lax.cond(state.settled, lambda: state, lambda: _newton_step(state, Latent(data)))
    return replace(state, drawn=-(warmup.iteration + 1 < warmup.total).astype(jnp.int32))
