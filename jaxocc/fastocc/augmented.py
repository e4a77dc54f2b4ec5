"""The paper's Gibbs steps: given the occupancy states and Pólya-Gamma variables, every term is normal."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array
from jax.scipy.sparse.linalg import cg
from jaxtyping import Bool

from jaxocc.fastocc import density
from jaxocc.fastocc.arrays import FINE, SITE, SPATIAL, Data, Effects, Side, State
from jaxocc.fastocc.curvature import Rows, prior_precision, spans, with_field
from jaxocc.fastocc.density import single
from jaxocc.sampling import polya_gamma
from jaxocc.sampling.gaussian import draw_normal
from jaxocc.sampling.hmc import accept
from jaxocc.sampling.indexing import sum_by, take


def draw_states(key: Array, state: State, data: Data) -> Bool[Array, " unit"]:
    """z: certain where the species was found, and otherwise weighed by the chance of every visit missing it."""
    missed = density.log_missed(density.row_sum(state.effects, data.detection), data)
    odds = density.occupancy_logit(state.effects, state.bases, data) + missed
    return data.occupancy.found | jr.bernoulli(key, jax.nn.sigmoid(odds))


def _excess(coefficients: Array, side: Side) -> Array:
    """The log of the coefficients' prior over the normal that stands in for it: constant if the prior is normal."""
    offset = coefficients - side.prior.mean
    return density.coef_log_prior(coefficients, side) + offset @ side.prior.precision @ offset / 2


def _if_prior_allows(key: Array, old: Effects, new: Effects, side: Side) -> Effects:
    allowed = accept(key, _excess(new[side.coef], side) - _excess(old[side.coef], side))
    return old | {name: jnp.where(allowed, values, old[name]) for name, values in new.items()}


def draw_dense(key: Array, omega: Array, kappa: Array, side: Side, state: State, data: Data) -> Effects:
    """The coefficients, the seasons and any spatial anchors together, since their means are confounded."""
    names = (side.coef, side.season, *([SPATIAL] if side.role == "occupancy" else []))
    places, rows, weight = spans(data, names), Rows.of(side, data), omega.astype(float)
    gram = rows.cross(weight, rows)
    if SPATIAL in places:
        by_site, diagonal = (
            rows.totals(weight, data.unit_site, data.shape[1]),
            sum_by(weight, data.unit_site, data.shape[1]),
        )
        gram = with_field(gram, by_site, diagonal, state, data)

    def apart(joined: Array) -> Effects:
        return {name: joined[span] for name, span in places.items()}

    present, prior = jnp.concatenate([state.effects[name] for name in places]), prior_precision(state, data, names)
    logit, back = jax.vjp(lambda joined: density.logit(state.effects | apart(joined), state.bases, data, side), present)
    slope = back(kappa - omega * logit)[0] - prior @ present.at[places[side.coef]].add(-side.prior.mean)
    draw_key, coin_key = jr.split(key)
    return _if_prior_allows(coin_key, state.effects, apart(present + draw_normal(draw_key, gram + prior, slope)), side)


def draw_independent(key: Array, name: str, omega: Array, kappa: Array, side: Side, state: State, data: Data) -> Array:
    """The sites' effects, or a group's."""
    index, size = data.unit_site if name == SITE else side.factors[name], data.sizes[name]
    rest = density.logit(density.without(state.effects, name), state.bases, data, side)
    precision = sum_by(omega.astype(float), index, size) + jnp.exp(-2 * state.scales[name][0])
    shift = sum_by((kappa - omega * rest).astype(float), index, size)
    return single(shift / precision + jr.normal(key, (size,), jnp.float32) / jnp.sqrt(precision))


def draw_fine(key: Array, omega: Array, kappa: Array, state: State, data: Data) -> Array:
    """An NNGP's innovations, by solving a randomly perturbed system with conjugate gradients."""
    basis, sites, size = state.bases[SPATIAL], data.shape[1], data.sizes[FINE]
    sd = jnp.exp(state.scales[SPATIAL][0]) * jnp.asarray(basis.fine_sd)
    rest = density.occupancy_logit(state.effects | {FINE: jnp.zeros(size, jnp.float32)}, state.bases, data)
    weight, shift = (sum_by(each.astype(float), data.unit_site, sites) for each in (omega, kappa - omega * rest))

    def forward(white: Array) -> Array:
        return data.fields[SPATIAL].at_sites(basis, jnp.zeros(data.sizes[SPATIAL]), sd * white)

    back: Callable[[Array], tuple[Array]] = jax.vjp(forward, jnp.zeros(size))[1]
    noise = jr.normal(key, (sites + size,))
    target = back(shift + jnp.sqrt(weight) * noise[:sites])[0] + noise[sites:]
    return single(sd * cg(lambda white: white + back(weight * forward(white))[0], target, tol=1e-7)[0])


def regress(key: Array, outcome: Array, counted: Array, side: Side, state: State, data: Data) -> State:
    """One scan of a logistic regression of `outcome` on a side's terms, over the rows that are `counted`."""
    omega_key, dense_key, fine_key, *keys = jr.split(key, 4 + len(side.groups))
    omega = jnp.where(counted, polya_gamma(omega_key, density.logit(state.effects, state.bases, data, side)), 0)
    kappa = jnp.where(counted, single(outcome) - 0.5, 0)
    state = state._replace(effects=draw_dense(dense_key, omega, kappa, side, state, data))
    own = side.role == "occupancy"
    if own and FINE in data.sizes:
        state = state._replace(effects=state.effects | {FINE: draw_fine(fine_key, omega, kappa, state, data)})
    for name, each in zip([*side.groups, *([SITE] if own and SITE in data.sizes else [])], keys, strict=False):
        drawn = draw_independent(each, name, omega, kappa, side, state, data)
        state = state._replace(effects=state.effects | {name: drawn})
    return state


def draw_effects(key: Array, state: State, data: Data) -> State:
    """The occupancy states; then occupancy's terms given them; then detection's, from the occupied units' visits."""
    keys = jr.split(key, 3)
    occupied = draw_states(keys[0], state, data)
    state = regress(keys[1], occupied, jnp.ones_like(occupied), data.occupancy, state, data)
    return regress(keys[2], data.detection.found, take(occupied, data.visit_unit), data.detection, state, data)


def recentre_groups(key: Array, state: State, data: Data) -> State:
    """Trade an intercept against the mean of each group's effects. The likelihood cannot tell, so the priors decide."""
    effects = state.effects
    for side in data.sides:
        for name in side.groups if side.intercept else ():
            key, draw_key, coin_key = jr.split(key, 3)
            values, coefficients, prior = effects[name], effects[side.coef], jnp.exp(-2 * state.scales[name][0])
            precision = len(values) * prior + side.prior.precision[0, 0]
            slope = prior * values.sum(dtype=float) - side.prior.precision[0] @ (coefficients - side.prior.mean)
            shift = slope / precision + jr.normal(draw_key) / jnp.sqrt(precision)
            new = {name: values - single(shift), side.coef: coefficients.at[0].add(shift)}
            effects = _if_prior_allows(coin_key, effects, new, side)
    return state._replace(effects=effects)
