"""The information in the likelihood without site effects, about the `relative` effects and the sites' log sd."""

import jax.numpy as jnp
import jax.random as jr
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxocc.fastocc import density
from jaxocc.fastocc.arrays import FINE, SITE, Curvature, Data, Lattice, State
from jaxocc.fastocc.curvature import Rows, expected_information, fine_information, with_field
from jaxocc.fastocc.density import single, without
from jaxocc.fastocc.hamiltonian import renewed
from jaxocc.fastocc.sparse import lattice
from jaxocc.fastocc.sparse.relative import lattice_of, log_gain, power, predictors
from jaxocc.sampling.across import summed
from jaxocc.sampling.indexing import sum_by, take

_MOST_SCORE = 5  # of one site, for the sd. A lattice that is still out of place gives hundreds, which would freeze it


def blank_curvature(usual: Curvature, data: Data) -> Curvature:
    by_site = jnp.zeros(data.shape[1], jnp.float32)
    groups = {name: usual.own[name] for name in data.occupancy.groups}
    blank = Lattice(by_site, by_site, by_site, lattice.shares(data), jnp.zeros(()), groups)
    return Curvature(usual.dense, without(usual.own, SITE), None, None, None, usual.site_sd, blank)


def _matched(scores: Float[Array, "site column"], wanted: Float[Array, "column column"]) -> Array:
    """The scores, mixed so that the sum of their outer products is `wanted`."""
    goal, found = (jnp.linalg.cholesky(summed(each) + jnp.eye(len(wanted))) for each in (wanted, scores.T @ scores))
    return scores @ solve_triangular(found, goal.T, lower=True, trans=1)


def score_information(key: Array, state: State, data: Data) -> Curvature:
    """It starts from the sum over sites of their scores' outer products, and puts steadier parts in where known."""
    sites, log_sd, old, gain = data.shape[1], state.scales[SITE][0], lattice_of(state), jnp.exp(log_gain(state))
    (occupancy, detection), expected = predictors(state, data), expected_information(state, data)
    nodes = lattice.nodes_at(lattice.site_uniforms(key, 1, data)[0])
    sums = lattice.summed_out(nodes, old, occupancy, density.all_missed(detection, data), log_sd, data)

    by_unit, by_sd = lattice.slopes(sums, old, occupancy, log_sd, data)
    by_sd += power(state) * sum_by(by_unit * occupancy, data.unit_site, sites)
    by_sd = jnp.clip(by_sd, -_MOST_SCORE, _MOST_SCORE)
    by_unit, by_visit = gain * by_unit, lattice.visit_slopes(sums, detection, data)
    unit_rows, by_site = Rows.of(data.occupancy, data), sum_by(by_unit, data.unit_site, sites)
    seen = Rows.of(data.detection, data).totals(by_visit, take(data.unit_site, data.visit_unit), sites)
    count = seen.shape[1]
    # Where detection varies in ways that the model lacks, its scores are too large
    seen = _matched(seen, expected.small[-count:, -count:])
    scores = jnp.hstack([by_sd[:, None], unit_rows.totals(by_unit, data.unit_site, sites), seen])

    # For what all of a site's units share, the second derivative takes the place of the squared score
    bends = gain**2 * lattice.bends(sums, log_sd, data)
    shared = jnp.pad(unit_rows.totals(old.share, data.unit_site, sites), ((0, 0), (1, count)))
    extra = shared * (bends - by_site**2)[:, None]
    small, crossed = scores.T @ scores + shared.T @ extra, scores * by_site[:, None] + extra
    values, vectors = jnp.linalg.eigh(summed(with_field(small, crossed, bends, state, data)))
    whole = vectors * jnp.abs(values) @ vectors.T

    own = expected.own
    if FINE in state.effects:
        own[FINE] = fine_information(jr.fold_in(key, 1), single(jnp.maximum(bends, 0)), state, data)
    typical = lattice.site_means(old, occupancy, data) / single(gain)
    levels = data.occupancy.factors
    groups = {name: single(summed(sum_by(by_unit**2, levels[name], data.sizes[name]))) for name in old.groups}
    new = lattice.fitted(sums, old, occupancy, log_sd, data)._replace(
        typical=typical, site_sd=whole[0, 0], groups=groups
    )
    return Curvature(whole[1:, 1:], own, None, None, None, whole[0, 1:], new)


def renew_lattice(key: Array, state: State, data: Data) -> State:
    """Average in the information and the lattice's place at this state, when the warm-up asks for it."""
    return renewed(lambda: score_information(key, state, data), state)
