"""The moves: see models/occupancy, "The lattice". They leave the site effects out, and draw them afresh at the end."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array

from jaxocc.latent.term import without
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.occupancy.sampler.hamiltonian import White, displaced, own_factors, prior_precision, transition
from jaxocc.occupancy.sampler.lattice import quadrature
from jaxocc.occupancy.sampler.lattice.processes import temporal, update_field_scale, update_temporal_scale
from jaxocc.occupancy.sampler.lattice.quadrature import Nodes, Sums
from jaxocc.occupancy.sampler.lattice.relative import LatticeState, actual, relative
from jaxocc.occupancy.sampler.scales import Budget, update_local_scales, update_term_scale
from jaxocc.occupancy.sampler.stretch import multiplied
from jaxocc.sampling import cholesky
from jaxocc.sampling.indexing import total

_SD_PRIOR_INFORMATION = 6.0  # about what the priors say of the log of the sites' sd
_OTHER_SCALES = Budget(2.0, 6)


def _update_effects(key: Array, nodes: Nodes, state: LatticeState, data: Data) -> LatticeState:
    """Hamiltonian Monte Carlo on the relative effects and the log of the sites' sd."""
    state = relative(state, data)
    fisher, lattice = state.fisher, state.lattice
    assert fisher.site_sd is not None
    factors = own_factors(fisher.own | lattice.groups, state, data)
    border, corner = fisher.site_sd[:, None], (lattice.site_sd + _SD_PRIOR_INFORMATION)[None, None]
    precision = jnp.block([[fisher.shared + prior_precision(data.shared, state), border], [border.T, corner]])
    color, size = (
        cholesky.dense(precision).color,
        sum(len(state.effects.get(part, ())) for part in data.occupancy.parts),
    )

    def place(white: White) -> LatticeState:
        effects = displaced(state.effects, shared := color(white[0]), white[1], factors, data)
        return actual(
            replace(state, effects=effects, scales=state.scales | {SITE: state.scales[SITE] + shared[-1]}), data
        )

    def predict(white: White) -> tuple[Array, Array, Array, Array]:
        moved = place(white)
        log_prior = data.effects_log_prior(moved) + data.scales_log_prior(moved) + size * moved.log_gain
        predictors = data.predict(moved)
        return predictors["occupancy"], predictors["detection"], moved.scales[SITE][0], log_prior

    def gradient_fn(white: White) -> tuple[White, Callable[[], Array]]:
        (occupancy, detection, log_sd, log_prior), back = jax.vjp(predict, white)
        sums = quadrature.marginalise(nodes, lattice, occupancy, data.static.missed(detection), log_sd, data)
        by_unit, by_sd = quadrature.gradient(sums, lattice, occupancy, log_sd, data)
        gradient = back((by_unit, quadrature.detection_gradient(sums, detection, data), total(by_sd), jnp.ones(())))[0]
        return gradient, lambda: quadrature.log_likelihood(sums, detection, data) + log_prior

    parts = {part: state.effects[part] for part in factors}
    white, info = transition(key, gradient_fn, len(precision), parts, state, data)
    return replace(place(white), info=info, acceptances=state.acceptances | {SITE: info.acceptance})


def _draw_sites(key: Array, nodes: Nodes, given: Callable[[Nodes], Sums], data: Data) -> Array:
    """Choose between each site's lattice and one at a fresh fraction, by Metropolis, and then among its nodes."""
    fraction, coin, pick = data.site_uniforms(key, 3)
    old, new = given(nodes), given(quadrature.nodes_at(fraction))
    moved = jnp.log(coin) < new.log_mass - old.log_mass
    return data.masked(jnp.where(moved, quadrature.chosen(new, pick), quadrature.chosen(old, pick)))


def update_without_sites(key: Array, state: LatticeState, data: Data) -> LatticeState:
    """Move the effects and the sites' sd, and then the processes' scales. Then draw the site effects."""
    effects_key, field_key, sites_key, *keys = jr.split(key, 3 + len(temporal(data)))
    sites, state = state.effects[SITE], replace(state, effects=without(state.effects, SITE))
    occupancy = data.occupancy(state.effects, state.caches)
    nodes = quadrature.nodes_at(quadrature.fractions(sites, state.lattice, occupancy, state.scales[SITE][0], data))
    state = _update_effects(effects_key, nodes, state, data)
    log_sd, missed = state.scales[SITE][0], data.static.missed(data.detection(state.effects, state.caches))

    def given(nodes: Nodes, occupancy: Array) -> Sums:
        return quadrature.marginalise(nodes, state.lattice, occupancy, missed, log_sd, data)

    if (field := data.shared[-1]).projected:
        state = update_field_scale(field_key, field, partial(given, nodes), state, data)
    for term, each in zip(temporal(data), keys, strict=True):
        state = update_temporal_scale(each, term, partial(given, nodes), state, data)
    occupancy = data.occupancy(state.effects, state.caches)
    sites = _draw_sites(sites_key, nodes, partial(given, occupancy=occupancy), data)
    return replace(state, effects=state.effects | {SITE: sites})


def update_other_scales(key: Array, state: LatticeState, data: Data) -> LatticeState:
    """Those of the remaining terms, given the site effects."""
    moved = replace(
        state,
        typical=multiplied(state.typical, state.log_gain, data),
        levels=state.levels | {"occupancy": state.levels["occupancy"] * jnp.exp(state.log_gain)},
    )
    names = sorted(state.scales.keys() - {SITE, *(term.name for term in temporal(data))})
    for number, term in enumerate(data.terms[name] for name in names if not data.terms[name].projected):
        effort = _OTHER_SCALES.effort(term.name, moved, state.log_gain if term.name in data.occupancy.designs else 0)
        moved = update_term_scale(jr.fold_in(key, number), term, effort, moved, data)
    moved = update_local_scales(jr.fold_in(key, len(names)), moved, data)
    return replace(moved, typical=state.typical, levels=state.levels)
