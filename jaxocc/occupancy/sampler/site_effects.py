"""The sites' own effects, each by itself: see models/occupancy, "Many sites"."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array
from jax.scipy.special import ndtri

from jaxocc.latent.term import single, without
from jaxocc.likelihoods.static import unit_log_likelihood
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.occupancy.sampler.state import State
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import sum_by, take

_ARCS = 1.0, 1.8  # of the step, in radians


def update_site_effects(key: Array, state: State, data: Data) -> State:
    """Given the rest they are independent, so each takes one of `hmc`'s steps and has a coin of its own."""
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

    (arc_key, sites_key), sd = jr.split(key), jax.lax.rsqrt(state.fisher.own[SITE] + precision)
    arc, (noise, coin) = jr.uniform(arc_key, (), jnp.float32, *_ARCS), data.site_uniforms(sites_key, 2)
    momentum = stored(data.masked(ndtri(noise)))
    before, gradient = with_gradient(old := state.effects[SITE])
    halfway = momentum + jnp.tan(arc / 2) * sd * gradient
    after, gradient = with_gradient(new := old + jnp.sin(arc) * sd * halfway)
    log_ratio = after - before + (momentum**2 - (halfway + jnp.tan(arc / 2) * sd * gradient) ** 2) / 2
    return replace(state, effects=state.effects | {SITE: data.masked(jnp.where(jnp.log(coin) < log_ratio, new, old))})
