"""The sites' own effects, each by itself: see models/occupancy, "Many sites"."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxocc.latent.term import single, without
from jaxocc.likelihoods.static import unit_log_likelihood
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.occupancy.sampler.state import State
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import sum_by, take

_ARCS = 1.0, 1.8  # of a step, in radians
_STEPS_AN_SD, _MOST_STEPS = 3, 8


def update_site_effects(key: Array, state: State, data: Data) -> State:
    """Given the rest they are independent, so each takes single steps of `hmc`'s kind, with coins of its own."""
    if not data.holds_sites:
        return state
    rest = stored(data.occupancy(without(state.effects, SITE), state.caches))
    missed = data.static.missed(data.detection(state.effects, state.caches))
    precision = single(jnp.exp(-2 * state.scales[SITE][0]))

    def by_site(effects: Array) -> Array:
        by_unit = unit_log_likelihood(rest + take(stored(effects), data.unit_site), missed, data.static.found)
        return sum_by(by_unit, data.unit_site, data.shape[1]) - precision * effects**2 / 2

    def with_gradient(effects: Array) -> tuple[Array, Array]:
        log_density, back = jax.vjp(by_site, effects)
        return log_density, back(jnp.ones_like(log_density))[0]

    sd = lax.rsqrt(state.fisher.own[SITE] + precision)

    def step(index: Array, held: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (old, before, gradient), (arc_key, sites_key) = held, jr.split(jr.fold_in(key, index))
        arc, (noise, coin) = jr.uniform(arc_key, (), jnp.float32, *_ARCS), data.site_uniforms(sites_key, 2)
        momentum = stored(data.masked(ndtri(noise)))
        halfway = momentum + jnp.tan(arc / 2) * sd * gradient
        after, gradient = with_gradient(new := old + jnp.sin(arc) * sd * halfway)
        log_ratio = after - before + (momentum**2 - (halfway + jnp.tan(arc / 2) * sd * gradient) ** 2) / 2
        return jax.tree.map(partial(jnp.where, jnp.log(coin) < log_ratio), (new, after, gradient), held)

    # The larger their sd, the further they are from normal, and the more often a step is refused
    steps = jnp.clip(jnp.round(_STEPS_AN_SD * jnp.exp(state.scales[SITE][0])), 1, _MOST_STEPS).astype(jnp.int32)
    effects = lax.fori_loop(0, steps, step, (state.effects[SITE], *with_gradient(state.effects[SITE])))[0]
    return replace(state, effects=state.effects | {SITE: data.masked(effects)})
