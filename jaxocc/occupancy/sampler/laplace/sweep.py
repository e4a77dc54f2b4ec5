"""The approximation as a `Sampler`: each warm-up sweep is a step towards the mode, and later ones only draw."""

from dataclasses import replace

import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.engine.sampler import Values
from jaxocc.latent.term import single
from jaxocc.occupancy.sampler.data import Data, Point
from jaxocc.occupancy.sampler.laplace import scales
from jaxocc.occupancy.sampler.laplace.expansion import Normal
from jaxocc.occupancy.sampler.laplace.latent import Latent, Vector
from jaxocc.occupancy.sampler.laplace.limits import draws_sharing_scales
from jaxocc.occupancy.sampler.laplace.search import optimise
from jaxocc.occupancy.sampler.laplace.state import State, init
from jaxocc.occupancy.sampler.sweep import WITHOUT_MOVES
from jaxocc.sampling.fusion import uniforms

_MOST_REDRAWS = 100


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
        point, given = lax.cond(
            state.drawn % draws_sharing_scales(latent) == 0,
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
