"""Metropolis moves of the two Gaussian processes' sds and lengths, in a `relative` state that has no site effects.

Each carries the process and the intercept along, as in `fastocc.scales`.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from jaxocc.fastocc import density
from jaxocc.fastocc.arrays import FINE, SEASON, SITE, SPATIAL, Data, Effects, State
from jaxocc.fastocc.curvature import spans
from jaxocc.fastocc.density import single, without
from jaxocc.fastocc.scales import Budget, Candidate, carry_dense, carry_fine, effort_for, level, metropolis
from jaxocc.fastocc.sparse import lattice
from jaxocc.fastocc.sparse.lattice import Sums
from jaxocc.fastocc.sparse.relative import lattice_of, log_gain
from jaxocc.sampling.across import summed
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import sum_by, take
from jaxocc.sampling.rotation import Rotation
from jaxocc.spatial.kernels import Basis
from jaxocc.spatial.knots import KnotField

_BUDGETS = {SPATIAL: Budget(1.2, 6, width=2), SEASON: Budget(2.0, 6, width=2)}
_LEADING = 64  # of the field's axes are chosen. The rest stay near the knots, from coarse to fine

Given = Callable[[Array], Sums]  # at an actual occupancy predictor
# `joined` is the intercept, if there is one, and then a process's anchors. `fine` is an NNGP's innovations.
Likelihood = Callable[[Array, Array | None, Basis], Array]  # (joined, fine, basis)
Normal = Callable[[Array | None, Basis], tuple[Array, Array]]  # a precision and shift that approximate it


def _joined(name: str, effects: Effects, data: Data) -> Array:
    return jnp.concatenate([effects[data.occupancy.coef][: int(data.occupancy.intercept)], effects[name]])


def _others(name: str, state: State, data: Data) -> Effects:
    """The effects without a process, and with an intercept of 0."""
    side = data.occupancy
    return without(state.effects, name) | {side.coef: state.effects[side.coef].at[: int(side.intercept)].set(0)}


def _usual_information(name: str, state: State, data: Data) -> Array:
    assert state.tuning is not None
    among = np.r_[: int(data.occupancy.intercept), spans(data)[name]]
    return state.tuning.curvature.dense[np.ix_(among, among)]


def blank_rotation(state: State, data: Data) -> Rotation:
    size = len(_joined(SPATIAL, state.effects, data))
    return Rotation.none(size, min(size, _LEADING))


def field_rotation(state: State, data: Data) -> Rotation:
    """Axes that begin with the patterns in the field that the data, rather than the prior, decide.

    As the scale changes, the first axes keep their place and the later ones follow. With the knots as axes, the field
    would change between them where the data are many, and the likelihood's departure from a normal would resist.
    """
    side, center, information = (
        data.occupancy,
        state.proposals[SPATIAL].center,
        _usual_information(SPATIAL, state, data),
    )
    lead, prior = (
        int(side.intercept),
        jnp.exp(-2 * center[0]) * data.fields[SPATIAL].basis(jnp.exp(center[1])).precision,
    )
    root = jnp.linalg.cholesky(information + block_diag(side.prior.precision[:lead, :lead], prior))
    share = solve_triangular(root, solve_triangular(root, information, lower=True).T, lower=True)
    return Rotation.towards(root @ jnp.linalg.eigh(share)[1][:, ::-1][:, :_LEADING])


def _carry(key: Array, name: str, likelihood: Likelihood, normal: Normal, state: State, data: Data) -> State:
    assert state.tuning is not None
    side, gain, present = data.occupancy, jnp.exp(log_gain(state)), state.effects
    lead, fixed, joined = int(side.intercept), _others(name, state, data)[side.coef], _joined(name, present, data)
    coef_precision = gain**2 * side.prior.precision[:lead, :lead]
    coef_shift = gain * side.prior.precision[:lead] @ (side.prior.mean - gain * fixed)
    fine = {FINE: present[FINE]} if name == SPATIAL and FINE in present else {}
    axes = (name == SPATIAL and state.tuning.rotation) or Rotation.none(len(joined))

    def place(scale: Array, basis: Basis, white: Effects, first: Array) -> Candidate:
        moved, noise, log_density = carry_fine(scale, basis, white, first, state)
        information, shift = normal(moved.get(FINE), basis)
        precision = information + block_diag(coef_precision, jnp.exp(-2 * scale[0]) * basis.precision)
        rotated = axes.symmetric(precision), axes.forth(shift.at[:lead].add(coef_shift))
        new, noise[name], jacobian = carry_dense(axes.forth(joined), white[name], first, *rotated)
        new = jnp.where(first, joined, axes.back(new))
        moved |= {side.coef: fixed.at[:lead].set(new[:lead]), name: new[lead:]}
        log_density += jacobian + likelihood(new, moved.get(FINE), basis)
        log_density += density.term_log_prior(moved[name], scale, basis)
        return Candidate(moved, noise, log_density + density.coef_log_prior(gain * moved[side.coef], side))

    blank = Candidate({term: present[term] for term in (side.coef, name, *fine)}, fine | {name: joined}, jnp.zeros(()))
    sd, length = data.scale_priors[name]
    priors = data.scale_priors | {name: (sd._replace(unit=sd.unit * gain), length)}
    effort = effort_for(name, _BUDGETS[name], state)
    return metropolis(key, name, place, blank, effort, state, replace(data, scale_priors=priors))


def move_seasons(key: Array, given: Given, state: State, data: Data) -> State:
    assert state.tuning is not None
    side, gain, placed = data.occupancy, single(jnp.exp(log_gain(state))), lattice_of(state)
    lead, rest = int(side.intercept), stored(density.occupancy_logit(_others(SEASON, state, data), state.bases, data))

    def predictor(joined: Array) -> Array:
        return gain * (rest + take(single(joined[:lead].sum() + joined[lead:]), side.factors[SEASON]))

    # The likelihood is expanded about the typical seasons, shifted to make up for any drift in the other terms
    typical = _joined(SEASON, state.tuning.typical, data)
    drift = level(predictor(typical) / gain - take(placed.typical, data.unit_site), side)
    typical = typical.at[: lead or None].add(-drift)
    occupancy, back = jax.vjp(predictor, typical)
    slope = back(lattice.slopes(given(occupancy), placed, occupancy, state.scales[SITE][0], data)[0])[0]
    information = _usual_information(SEASON, state, data)
    normal = information, information @ typical + slope
    return _carry(key, SEASON, lambda joined, *_: given(predictor(joined)).log_density, lambda *_: normal, state, data)


def _field_information(basis: Basis, bends: Array, state: State, data: Data) -> Array:
    """The information about the intercept, if there is one, and the anchors, from that about each site's predictor.

    Near or below the knots' spacing, the length changes their weights, and so this, a great deal. With the warm-up's
    average in its place, the length can mix several times more slowly. An NNGP's would cost too much to find afresh.
    """
    field, first = data.fields[SPATIAL], int(not data.occupancy.intercept)
    if not isinstance(field, KnotField) or field.rule == "closest":
        return _usual_information(SPATIAL, state, data)
    bends = bends.astype(float)  # the intercept and the field's level nearly cancel
    gram, border = field.project(basis, bends, bends[:, None])
    return summed(jnp.block([[bends.sum(), border.T], [border, gram]])[first:, first:])


def move_field(key: Array, given: Given, state: State, data: Data) -> State:
    tuning, field, lead = state.tuning, data.fields[SPATIAL], int(data.occupancy.intercept)
    assert tuning is not None
    gain, placed, log_sd = single(jnp.exp(log_gain(state))), lattice_of(state), state.scales[SITE][0]
    rest = stored(density.row_sum(_others(SPATIAL, state, data), data.occupancy))

    def at_sites(joined: Array, fine: Array | None, basis: Basis) -> Array:
        return single(joined[:lead].sum()) + field.at_sites(basis, single(joined[lead:]), fine)

    def predictor(by_site: Array) -> Array:
        return gain * (rest + take(stored(by_site), data.unit_site))

    # The likelihood is expanded about the typical predictor, which no proposal changes
    usual = placed.typical - lattice.site_means(placed, rest, data)
    sums = given(occupancy := predictor(usual))
    slopes = gain * sum_by(lattice.slopes(sums, placed, occupancy, log_sd, data)[0], data.unit_site, data.shape[1])
    bends = gain**2 * jnp.maximum(lattice.bends(sums, log_sd, data), 0)
    typical = _joined(SPATIAL, tuning.typical, data)
    if lead and SEASON in state.effects:  # the intercept makes up for any drift in the seasons' mean
        typical = typical.at[0].add((tuning.typical[SEASON] - state.effects[SEASON]).mean())

    def normal(fine: Array | None, basis: Basis) -> tuple[Array, Array]:
        by_site, back = jax.vjp(lambda joined: at_sites(joined, fine, basis), typical)
        information = _field_information(basis, bends, state, data)
        return information, information @ typical + back(slopes + bends * (usual - by_site))[0]

    return _carry(key, SPATIAL, lambda *field: given(predictor(at_sites(*field))).log_density, normal, state, data)
