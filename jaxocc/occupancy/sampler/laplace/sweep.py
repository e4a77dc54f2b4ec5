"""The approximation as a `Sampler`: each warm-up sweep is a step towards the mode, and later ones only draw."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.engine.sampler import Values, Warmup
from jaxocc.errors import InputError
from jaxocc.latent.fixed import Coefficients, Horseshoe
from jaxocc.latent.term import single
from jaxocc.occupancy.sampler.data import Data, Point
from jaxocc.occupancy.sampler.laplace import scales, sites
from jaxocc.occupancy.sampler.laplace.expansion import (
    Expansion,
    Normal,
    blank_expansion,
    expanded,
    information_at,
    mean_gradient,
    normal,
    projects_quickly,
)
from jaxocc.occupancy.sampler.laplace.latent import Latent, Vector
from jaxocc.occupancy.sampler.laplace.sites import Placement
from jaxocc.occupancy.sampler.sweep import WITHOUT_MOVES, scattered_start
from jaxocc.sampling.fusion import uniforms
from jaxocc.sampling.proposal import Proposal
from jaxocc.sampling.pytree import pytree

MOST_VALUES, _MOST_LOADINGS = 2500, 5 * 10**7
_SETTLED, _FAR = 0.25, 1e9  # in sds
_LEAST_WEIGHT = 0.25
_LONGEST_STEP, _NEAR, _STALE = 3.0, 1.0, 0.3  # in logits
_HALVINGS, _MOST_REDRAWS = 10, 100
_BRIEF_VISITS, _QUICK_FACTOR = 20_000, 3 * 10**7


@pytree
class State(Point):
    """In the warm-up its point is the centre of the expansion, and afterwards a draw.

    Attributes:
        near: whether the mode at the first scales has been reached, so that the search can turn to the scales.
        peak: the log density of the scales at their mode.
        drift: how far the values have moved since the information was found.
        weight: of a fresh expansion against the last one, from then on. It falls if the steps grow.
        distance: the length of the last step, at a weight of 1, in sds.
        drawn: how many draws have been made. Each step of the search but the last sets it to -1, which skips one.
        log_weight: of the true posterior over the approximation, at this draw.
    """

    expansion: Expansion
    normal: Normal
    placement: Placement
    proposal: Proposal
    near: Array
    peak: Array
    drift: Array
    weight: Array
    distance: Array
    drawn: Array
    log_weight: Array

    @property
    def settled(self) -> Array:
        return self.distance < _SETTLED

    @property
    def stale(self) -> Array:
        return self.drift > _STALE

    @property
    def point(self) -> Point:
        return Point(effects=self.effects, scales=self.scales, caches=self.caches)


def _loadings(latent: Latent) -> int:
    layers = 0 if projects_quickly(latent) else latent.all_layers
    return layers * latent.data.shape[1] * (latent.size - latent.plain_size)


def require_suited(data: Data) -> None:
    latent, instead = Latent(data), 'leave out method="laplace".'
    if any(isinstance(term, Horseshoe) for term in data.terms.values()):
        raise InputError(f"A horseshoe's posterior is far from normal. Use another prior, or {instead}")
    if latent.size > MOST_VALUES or _loadings(latent) > _MOST_LOADINGS:
        largest = max((*latent.plain, *latent.fields), key=lambda term: sum(term.parts.values()))
        raise InputError(
            f"This model's {latent.size:,} effects at {data.shape[1]:,} sites are too many for one normal "
            f"distribution, which would be slower than sampling. {sum(largest.parts.values()):,} of them are "
            f"{largest.naming.values}. Use fewer levels, or a field by 'asor' with a larger `grid_step`; or {instead}"
        )


def working_bytes(data: Data) -> int:
    """For the derivatives over the grids, the information at each site, and the dense matrices."""
    latent, rows = Latent(data), len(data.unit_site) + len(data.likelihood.seen)
    by_site = latent.all_layers * data.shape[1] * latent.plain_size
    return (100, 400, 2000)[len(latent.integrated)] * rows + 24 * (by_site + _loadings(latent)) + 80 * latent.size**2


def _factor_work(latent: Latent) -> int:
    """About the operations that the normal takes at new scales."""
    return latent.size**3 + 3 * latent.size * _loadings(latent)


def is_brief(data: Data) -> bool:
    return len(data.likelihood.seen) <= _BRIEF_VISITS and _factor_work(Latent(data)) < _QUICK_FACTOR


def init(key: Array, data: Data, start: Values) -> State:
    first, latent = scattered_start(key, data, start), Latent(data)
    fixed = {name for name, term in data.terms.items() if isinstance(term, Coefficients)}
    by_site = jnp.zeros((len(latent.integrated), data.shape[1]))
    placement = Placement(by_site, by_site)
    expansion = blank_expansion(latent)
    return State(
        effects={name: each * (name in fixed) for name, each in first.effects.items()},
        scales=first.scales,
        caches=first.caches,
        expansion=expansion,
        normal=Normal(expansion.center, jnp.eye(latent.size), jnp.zeros(())),
        placement=placement,
        proposal=Proposal.start(scales.joined(first, latent)),
        near=jnp.bool_(False),
        peak=jnp.zeros(()),
        drift=jnp.full((), _FAR),
        weight=jnp.ones(()),
        distance=jnp.full((), _FAR),
        drawn=jnp.int32(-1),
        log_weight=jnp.zeros(()),
    )


def _refitted(values: Vector, state: State, latent: Latent) -> Placement:
    if not latent.integrated:
        return state.placement
    levels = latent.levels(values, state.caches)

    def refit(_: Array, old: Placement) -> Placement:
        return sites.fitted(latent.grid(levels, old), old, latent.log_sds(values))

    return lax.fori_loop(0, 2, refit, state.placement)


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
    step = (whole := given.mean - values) * jnp.minimum(_LONGEST_STEP / jnp.abs(whole).max(), 1)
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
        drift=state.drift * (1 - state.stale * state.weight) + (jnp.abs(step).max() if latent.is_random else _FAR),
        weight=jnp.where(slower, jnp.maximum(0.6 * state.weight, _LEAST_WEIGHT), state.weight),
        distance=jnp.where(averaged, distance, _FAR if latent.is_random else 10 * distance),
    )


def optimise(state: State, data: Data, warmup: Warmup) -> State:
    state = lax.cond(state.settled, lambda: state, lambda: _newton_step(state, Latent(data)))
    return replace(state, drawn=-(warmup.iteration + 1 < warmup.total).astype(jnp.int32))


def _noise(key: Array, given: Normal, point: Point, latent: Latent) -> Vector:
    """It is drawn again while it would make false detections likelier than true ones."""

    def drawn(number: Array) -> Vector:
        return jr.normal(jr.fold_in(key, number), given.mean.shape)

    def outside(number: Array) -> Array:
        margin = latent.margin(latent.levels(given.mean + given.color(drawn(number)), point.caches))
        return jnp.bool_(False) if margin is None else (margin <= 0) & (number < _MOST_REDRAWS)

    return drawn(lax.while_loop(outside, lambda number: number + 1, jnp.int32(0)))


def _draw(key: Array, state: State, latent: Latent) -> State:
    (scales_key, values_key, sites_key), point, given = jr.split(key, 3), state.point, state.normal
    if latent.scaled:
        every = min(1 + _factor_work(latent) // _QUICK_FACTOR, 8)  # so many draws share their scales
        point, given = lax.cond(
            state.drawn % every == 0,
            lambda: scales.draw_scales(
                scales_key, state.expansion, state.point, state.normal, state.proposal, state.peak, latent
            ),
            lambda: (state.point, state.normal),
        )
    values = given.mean + given.color(white := _noise(values_key, given, point, latent))
    (effects, moved), levels = latent.placed(values, point), latent.levels(values, point.caches)
    if latent.integrated:
        pick, *offsets = uniforms(sites_key, (1 + len(latent.integrated), latent.data.shape[1]))
        grid = latent.grid(levels, state.placement, jnp.stack(offsets))
        effects |= dict(zip(latent.integrated, map(single, grid.chosen(pick)), strict=True))
        log_likelihood = grid.log_likelihood + latent.excess(levels.plain)
    else:
        log_likelihood = latent.log_likelihood(levels, state.placement)
    log_weight = log_likelihood + latent.log_prior(values, point) - given.log_joint(white)
    return replace(
        state,
        effects=effects,
        scales=moved,
        caches=point.caches,
        normal=given,
        drawn=state.drawn + 1,
        log_weight=log_weight,
    )


def draw(key: Array, state: State, data: Data) -> State:
    return lax.cond(
        state.drawn >= 0, lambda: _draw(key, state, Latent(data)), lambda: replace(state, drawn=jnp.int32(0))
    )


def stats(state: State, data: Data) -> Values:
    return {"settled": state.settled, "log_weight": state.log_weight}


SAMPLER = replace(WITHOUT_MOVES, init=init, blocks=(draw,), adapt=optimise, stats=stats, stored_names=())
