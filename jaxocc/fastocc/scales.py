"""Metropolis moves of each random term's sd and length.

Given its effects, a term's scale can hardly move. The accelerated moves carry the effects along: under a normal
approximation to the likelihood, the effects keep their place within their conditional distribution while the scale
changes it. The true density and the map's Jacobian decide, so the approximation affects only the rate of acceptance.
Where it is good, the scale moves as though the effects had been integrated out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxocc.fastocc import density
from jaxocc.fastocc.arrays import FINE, SITE, SPATIAL, Data, Effects, Side, State
from jaxocc.fastocc.curvature import spans
from jaxocc.fastocc.density import single, without
from jaxocc.sampling.hmc import accept
from jaxocc.sampling.indexing import take, total
from jaxocc.spatial.kernels import Basis

# Proposals a sweep: fewer where each costs a pass over the visits, or new weights and factors
_TRIES = {"occupancy": 3, "detection": 1, SPATIAL: 2}


class Candidate(NamedTuple):
    """A term at some scale."""

    effects: Effects  # those that move with it
    white: Effects  # what stays fixed as they do
    log_density: Array  # of `white` at this scale


# (scale, basis, white, whether this is the present scale, at which `white` is to be found)
Placement = Callable[[Array, Any, Effects, Array], Candidate]


def _metropolis(
    key: Array, name: str, place: Placement, blank: Candidate, tries: int, state: State, data: Data
) -> State:
    proposal, field = state.proposals[name], data.fields.get(name)

    def attempt(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        # Pass 0 evaluates the present scale, so that the density is compiled once
        (scale, basis, held), accepted = carry
        first, (draw_key, coin_key) = index == 0, jr.split(jr.fold_in(key, index))
        scale = jnp.where(first, scale, proposal.draw(draw_key, scale))
        if field is not None:
            basis = lax.cond(first, lambda: carry[0][1], lambda: field.basis(jnp.exp(scale[1])))
        new = place(scale, basis, held.white, first)
        weight = density.scale_log_prior(scale, data.scale_priors[name]) - proposal.log_reference(scale)
        new = new._replace(log_density=new.log_density + weight)
        log_ratio = jnp.where(jnp.isfinite(new.log_density), new.log_density - held.log_density, -jnp.inf)
        moved = first | accept(coin_key, log_ratio)
        kept = lax.cond(moved, lambda: (scale, basis, new), lambda: carry[0])
        return kept, accepted + jnp.where(first, 0, jnp.exp(jnp.minimum(log_ratio, 0)))

    begin = (state.scales[name], state.bases.get(name), blank), jnp.zeros(())
    (scale, basis, held), accepted = lax.fori_loop(0, tries + 1, attempt, begin)
    return state._replace(
        effects=state.effects | held.effects,
        scales=state.scales | {name: scale},
        bases=state.bases | ({} if field is None else {name: basis}),
        acceptances=state.acceptances | {name: accepted / tries},
    )


def _likelihood(side: Side, state: State, data: Data) -> Callable[[Array], Array]:
    """The log likelihood as a function of one side's predictor."""
    if side.role == "occupancy":
        missed = density.log_missed(density.row_sum(state.effects, data.detection), data)
        return lambda occupancy: density.unit_log_likelihood(occupancy, missed, data)
    occupancy = density.occupancy_logit(state.effects, state.bases, data)
    return lambda detection: density.log_likelihood(occupancy, detection, data)


def level(logit: Array, side: Side) -> Array:
    """A predictor's mean over the detections."""
    return total(jnp.where(side.found, logit, 0)) / jnp.maximum(side.found.sum(), 1)


def _carry_dense(present: Array, white: Array, first: Array, precision: Array, shift: Array) -> tuple[Array, ...]:
    """Effects, their white noise and the log Jacobian, under the normal with this precision and shift.

    The factor is taken from the fine end, so that coarse points lead and fine ones follow them.
    """
    root = jnp.linalg.cholesky(precision[::-1, ::-1])
    mean = cho_solve((root, True), shift[::-1])
    white = jnp.where(first, (present[::-1] - mean) @ root, white)
    values = (mean + solve_triangular(root, white, lower=True, trans=1))[::-1]
    return jnp.where(first, present, values), white, -jnp.log(jnp.diagonal(root)).sum()


def _carry_apart(present: Array, white: Array, first: Array, precision: Array, shift: Array) -> tuple[Array, ...]:
    """The same, for a diagonal precision."""
    sd, mean = lax.rsqrt(precision), shift / precision
    white = jnp.where(first, (present - mean) / sd, white)
    return jnp.where(first, present, mean + sd * white), white, total(jnp.log(sd))


def carry_term(key: Array, name: str, state: State, data: Data) -> State:
    """Move the scale of the seasons, the sites or a group, with the term's effects."""
    tuning, present = state.tuning, state.effects[name]
    assert tuning is not None
    side = data.detection if name in data.detection.factors else data.occupancy
    index = data.unit_site if name == SITE else side.factors[name]
    rest, likelihood = (
        density.logit(without(state.effects, name), state.bases, data, side),
        _likelihood(side, state, data),
    )

    def log_likelihood(values: Array) -> Array:
        return likelihood(rest + take(single(values), index))

    # The approximation is made at the term's typical effects, shifted to make up for any drift in the other terms
    typical, information = tuning.typical[name], tuning.curvature.own[name].astype(present.dtype)
    typical += (tuning.levels[side.role] - level(rest + take(single(typical), index), side)).astype(present.dtype)
    shift = jax.grad(log_likelihood)(typical) + information * typical

    def place(scale: Array, basis: Basis | None, white: Effects, first: Array) -> Candidate:
        prior = jnp.exp(-2 * scale[0]).astype(present.dtype)
        if basis is None:
            values, noise, jacobian = _carry_apart(present, white[name], first, information + prior, shift)
        else:
            precision = jnp.diag(information) + prior * basis.precision
            values, noise, jacobian = _carry_dense(present, white[name], first, precision, shift)
        log_density = log_likelihood(values) + density.term_log_prior(values, scale, basis) + jacobian
        return Candidate({name: values}, {name: noise}, log_density)

    blank = Candidate({name: present}, {name: present}, jnp.zeros(()))
    return _metropolis(key, name, place, blank, _TRIES[side.role], state, data)


def carry_field(key: Array, state: State, data: Data) -> State:
    """Move the spatial sd and length, with the field. The site effects make up their share of its change."""
    tuning, present, field = state.tuning, state.effects, data.fields[SPATIAL]
    assert tuning is not None
    curvature, span = tuning.curvature, spans(data)[SPATIAL]
    rest, likelihood = density.row_sum(present, data.occupancy), _likelihood(data.occupancy, state, data)
    moving = [name for name in (SPATIAL, FINE, SITE) if name in present]
    if SITE in present:
        absorbed = 1 - 1 / (1 + curvature.own[SITE] * single(jnp.exp(2 * state.scales[SITE][0])))
        fixed = present[SITE] + absorbed * density.site_sum(without(present, SITE), state.bases, data)

    def given_field(anchors: Array, fine: Array | None, basis: Basis) -> tuple[Array, tuple[Array, Effects]]:
        by_site, site, prior = field.at_sites(basis, single(anchors), fine), {}, jnp.zeros(())
        if SITE in present:
            site = {SITE: fixed - absorbed * by_site}
            by_site, prior = by_site + site[SITE], density.term_log_prior(site[SITE], state.scales[SITE])
        occupancy = rest + take(by_site, data.unit_site)
        return likelihood(occupancy) + prior, (occupancy, site)

    information = curvature.dense[span, span]

    def place(scale: Array, basis: Basis, white: Effects, first: Array) -> Candidate:
        prior, moved, noise, log_density = jnp.exp(-2 * scale[0]), {}, {}, jnp.zeros(())
        if FINE in present:
            assert basis.fine_sd is not None
            precision = curvature.own[FINE] + single(prior) / basis.fine_sd**2
            moved[FINE], noise[FINE], jacobian = _carry_apart(
                present[FINE], white[FINE], first, precision, jnp.zeros_like(precision)
            )
            log_density += jacobian + density.fine_log_prior(moved[FINE], scale, basis)
        typical = tuning.typical[SPATIAL]
        by_site = field.at_sites(basis, single(typical), moved.get(FINE)) + tuning.typical.get(SITE, 0)
        typical += tuning.levels["occupancy"] - level(rest + take(by_site, data.unit_site), data.occupancy)
        shift = jax.grad(given_field, has_aux=True)(typical, moved.get(FINE), basis)[0] + information @ typical
        moved[SPATIAL], noise[SPATIAL], jacobian = _carry_dense(
            present[SPATIAL], white[SPATIAL], first, information + prior * basis.precision, shift
        )
        fit, (_, site) = given_field(moved[SPATIAL], moved.get(FINE), basis)
        log_density += fit + jacobian + density.term_log_prior(moved[SPATIAL], scale, basis)
        return Candidate(moved | site, noise, log_density)

    effects = {name: present[name] for name in moving}
    blank = Candidate(effects, without(effects, SITE), jnp.zeros(()))
    return _metropolis(key, SPATIAL, place, blank, _TRIES[SPATIAL], state, data)


def hold_term(key: Array, name: str, state: State, data: Data) -> State:
    """Move a term's scale given its effects, as the paper does."""
    present = state.effects

    def place(scale: Array, basis: Basis | None, white: Effects, first: Array) -> Candidate:
        log_density, moved = density.term_log_prior(present[name], scale, basis), {}
        if name == SPATIAL and basis is not None:
            field = data.fields[SPATIAL]
            if FINE in present:  # the values at the locations are held, so the innovations change
                fine = field.split(basis, field.values(state.bases[SPATIAL], present[SPATIAL], present[FINE]))[1]
                moved[FINE] = jnp.where(field.real, single(fine), present[FINE])  # type: ignore[union-attr,arg-type]
                log_density += density.fine_log_prior(moved[FINE], scale, basis)
            occupancy = density.occupancy_logit(present | moved, {SPATIAL: basis}, data)
            log_density += _likelihood(data.occupancy, state, data)(occupancy)  # the weights follow the length
        return Candidate(moved, {}, log_density)

    moving = {FINE: present[FINE]} if name == SPATIAL and FINE in present else {}
    return _metropolis(key, name, place, Candidate(moving, {}, jnp.zeros(())), 1 if name == SPATIAL else 5, state, data)
