"""Weighted cross-products of the designs: the Fisher information, and the precisions of the Pólya-Gamma draws.

They are summed in float64, because the intercept and the means of b and a are told apart by their priors alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxocc.fastocc.arrays import DENSE, DETECTION_COEF, FINE, SITE, SPATIAL, Curvature, Data, Effects, Side, State
from jaxocc.fastocc.density import log_missed, occupancy_logit, row_sum, single
from jaxocc.sampling.across import summed
from jaxocc.sampling.indexing import add_at, sum_by, take

_PROBES = 8


class Rows(NamedTuple):
    """A design whose rows hold some dense columns, and then `value` in one of `size` seasonal columns."""

    dense: Float[Array, "term row"]
    level: Array
    size: int
    value: Array | float = 1.0

    @classmethod
    def of(cls, side: Side, data: Data) -> "Rows":
        level = side.factors.get(side.season, jnp.zeros(0, jnp.int32))
        return cls(side.design.astype(float), level, data.sizes.get(side.season, 0))

    def totals(self, weight: Array, group: Array, groups: int) -> Float[Array, "group column"]:
        """The weighted sum of the rows in each group."""
        seasonal = jnp.zeros(groups * self.size)
        if self.size:
            seasonal = add_at(seasonal, group * self.size + self.level, weight * self.value)
        return jnp.hstack([sum_by((self.dense * weight).T, group, groups), seasonal.reshape(groups, self.size)])

    def cross(self, weight: Array, other: "Rows") -> Float[Array, "column other_column"]:
        weighted = self.dense * weight
        top = weighted @ other.dense.T
        if other.size:
            top = jnp.hstack([top, sum_by((weighted * other.value).T, other.level, other.size).T])
        return jnp.vstack([top, other.totals(weight * self.value, self.level, self.size)]) if self.size else top


def spans(data: Data, names: tuple[str, ...] = DENSE) -> dict[str, slice]:
    """Where each of the named terms that the model has lies, when they are joined in one vector."""
    found, start = {}, 0
    for name in names:
        if name in data.sizes:
            found[name] = slice(start, start := start + data.sizes[name])
    return found


def prior_precision(state: State, data: Data, names: tuple[str, ...] = DENSE) -> Float[Array, "dense dense"]:
    blocks = {side.coef: side.prior.precision for side in data.sides}
    for name in [name for name in spans(data, names) if name not in blocks]:
        unit = state.bases[name].precision if name in state.bases else jnp.eye(data.sizes[name])
        blocks[name] = unit * jnp.exp(-2 * state.scales[name][0])
    return block_diag(*(blocks[name] for name in spans(data, names)))


def dense_root(state: State, data: Data) -> Float[Array, "dense dense"]:
    """The Cholesky factor of the DENSE terms' approximate conditional precision."""
    assert state.tuning is not None
    return lax.linalg.cholesky(state.tuning.curvature.dense + prior_precision(state, data), symmetrize_input=False)


def with_field(
    small: Array, by_site: Float[Array, "site column"], diagonal: Float[Array, " site"], state: State, data: Data
) -> Array:
    """Border a cross-product with the spatial anchors' rows and columns."""
    if SPATIAL not in data.fields:
        return small
    gram, crossed = data.fields[SPATIAL].project(state.bases[SPATIAL], diagonal, by_site)
    return jnp.block([[small, crossed.T], [crossed, gram]])


def blank_curvature(data: Data) -> Curvature:
    size, units = sum(data.sizes.get(name, 0) for name in DENSE), jnp.zeros(len(data.unit_site), jnp.float32)
    terms = [*data.occupancy.factors, *data.detection.factors, SITE, FINE]
    own = {name: jnp.zeros(data.sizes[name], jnp.float32) for name in terms if name in data.sizes}
    by_site = jnp.zeros((len(data.detection.design), data.shape[1]), jnp.float32)
    return Curvature(jnp.zeros((size, size)), own, units, units, by_site, jnp.zeros(size))


class Expected(NamedTuple):
    """The information that known occupancy states would give, less what is lost by not knowing them."""

    small: Float[Array, "column column"]  # of the coefficients and seasons
    by_site: Float[Array, "site column"]  # between those and each site's effect
    own: dict[str, Array]  # the diagonal for the seasons and groups
    unit: Float[Array, " unit"]
    unit_detection: Float[Array, " unit"]


def expected_information(state: State, data: Data) -> Expected:
    effects, sites, units = state.effects, data.shape[1], len(data.unit_site)
    occupancy, detection = occupancy_logit(effects, state.bases, data).astype(float), row_sum(effects, data.detection)
    missed = log_missed(detection, data).astype(float)
    psi, p = jax.nn.sigmoid(occupancy), jax.nn.sigmoid(detection).astype(float)
    lost = jax.nn.sigmoid(-occupancy) * jax.nn.sigmoid(occupancy + missed)
    by_unit = jnp.maximum(psi * jax.nn.sigmoid(-occupancy) - lost, 0)
    by_visit = take(psi, data.visit_unit) * p * (1 - p)

    unit_rows, visit_rows = Rows.of(data.occupancy, data), Rows.of(data.detection, data)
    expected = sum_by(p, data.visit_unit, units)
    scores = Rows(
        sum_by((visit_rows.dense * p).T, data.visit_unit, units).T, data.unit_season, visit_rows.size, expected
    )
    between = unit_rows.cross(lost, scores)
    within = visit_rows.cross(by_visit, visit_rows) - scores.cross(lost, scores)
    small = jnp.block([[unit_rows.cross(by_unit, unit_rows), between], [between.T, within]])
    by_site = jnp.hstack([unit_rows.totals(by_unit, data.unit_site, sites), scores.totals(lost, data.unit_site, sites)])

    own: dict[str, Array] = {}
    unsure = by_visit - take(lost * expected, data.visit_unit) * p
    for side, weight in zip(data.sides, (by_unit, unsure), strict=True):
        own |= {name: summed(sum_by(weight, level, data.sizes[name])) for name, level in side.factors.items()}
    own = {name: single(jnp.maximum(values, 0)) for name, values in own.items()}
    return Expected(small, by_site, own, by_unit, lost * expected)


def fisher_information(key: Array, state: State, data: Data) -> Curvature:
    effects, (small, by_site, own, by_unit, unit_detection) = state.effects, expected_information(state, data)
    site_own = sum_by(by_unit, data.unit_site, data.shape[1])
    variance = jnp.exp(2 * state.scales[SITE][0]) if SITE in effects else 0.0
    kept = 1 / (1 + variance * site_own)  # the share of a site's information that its own effect does not absorb
    reduced = by_site * kept[:, None]
    dense = summed(with_field(small - variance * (by_site.T @ reduced), reduced, site_own * kept, state, data))

    if SITE in effects:
        own[SITE] = single(site_own)
    if FINE in effects:
        own[FINE] = fine_information(key, single(site_own * kept), state, data)
    site_detection = single(by_site[:, spans(data)[DETECTION_COEF]].T)
    by_sd = jnp.zeros(len(dense))
    if SITE in effects:
        assert state.tuning is not None
        drift = kept * (effects[SITE] + state.tuning.typical[SITE])  # of the effects, as the log of their sd grows
        by_sd = summed(by_site.T @ drift)
        if SPATIAL in effects:
            by_sd = jnp.concatenate([by_sd, _to_anchors(single(site_own * drift), state, data)])
    return Curvature(dense, own, single(by_unit), single(unit_detection), site_detection, by_sd)


def _to_anchors(by_site: Array, state: State, data: Data) -> Array:
    field, basis, effects = data.fields[SPATIAL], state.bases[SPATIAL], state.effects
    return jax.vjp(lambda a: field.at_sites(basis, a, effects.get(FINE)), single(effects[SPATIAL]))[1](by_site)[0]


def fine_information(key: Array, by_site: Array, state: State, data: Data) -> Array:
    """The diagonal of B' diag(by_site) B for the innovations, estimated with random signs."""
    effects: Effects = state.effects
    field, anchors = data.fields[SPATIAL], single(effects[SPATIAL])
    back = jax.vjp(lambda fine: field.at_sites(state.bases[SPATIAL], anchors, fine), effects[FINE])[1]
    signs = jr.rademacher(key, (_PROBES, len(by_site)), jnp.float32)
    return lax.map(lambda each: back(each * jnp.sqrt(by_site))[0] ** 2, signs).mean(axis=0)
