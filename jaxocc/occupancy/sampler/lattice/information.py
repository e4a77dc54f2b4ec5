"""The information in the likelihood without site effects, about the relative effects and the sites' log sd."""

from dataclasses import replace

import jax.numpy as jnp
import jax.random as jr
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxocc.latent.design import Design, cross
from jaxocc.latent.predictor import Predictor
from jaxocc.latent.term import single, without
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.occupancy.sampler.fisher import innovations_information, renewed
from jaxocc.occupancy.sampler.information import Expected
from jaxocc.occupancy.sampler.lattice import quadrature
from jaxocc.occupancy.sampler.lattice.quadrature import Lattice
from jaxocc.occupancy.sampler.lattice.relative import LatticeState
from jaxocc.occupancy.sampler.state import Fisher
from jaxocc.sampling.across import summed
from jaxocc.sampling.indexing import sum_by, take

_MOST_SCORE = 5  # of one site, for the sd. A lattice that is still out of place gives hundreds, which would freeze it


def _matched(scores: Float[Array, "site column"], wanted: Float[Array, "column column"]) -> Array:
    """The scores, mixed so that the sum of their outer products is `wanted`."""
    goal, found = (jnp.linalg.cholesky(summed(each) + jnp.eye(len(wanted))) for each in (wanted, scores.T @ scores))
    return scores @ solve_triangular(found, goal.T, lower=True, trans=1)


def _site_totals(predictor: Predictor, weight: Array, site: Array, data: Data) -> Float[Array, "site value"]:
    """The weighted sum of each site's rows, in the designs of the shared terms that are not fields."""
    names = [term.name for term in data.shared if term.name in predictor.designs and not term.projected]
    sites = Design(level=site, levels=data.shape[1])
    return jnp.hstack([cross(sites, weight.astype(float), predictor.design(name)) for name in names])


def score_information(key: Array, state: LatticeState, data: Data) -> tuple[Fisher, Lattice]:
    """It starts from the sum over sites of their scores' outer products, and puts steadier parts in where known."""
    sites, log_sd, old, gain = data.shape[1], state.scales[SITE][0], state.lattice, jnp.exp(state.log_gain)
    occupancy = data.occupancy(without(state.effects, SITE), state.caches)
    detection, expected = data.detection(state.effects, state.caches), Expected(state, data)
    nodes = quadrature.nodes_at(data.site_uniforms(key, 1)[0])
    sums = quadrature.marginalise(nodes, old, occupancy, data.static.missed(detection), log_sd, data)

    by_unit, by_sd = quadrature.gradient(sums, old, occupancy, log_sd, data)
    by_sd += state.power * sum_by(by_unit * occupancy, data.unit_site, sites)
    by_sd = jnp.clip(by_sd, -_MOST_SCORE, _MOST_SCORE)
    by_unit, by_visit = gain * by_unit, quadrature.detection_gradient(sums, detection, data)
    by_site = sum_by(by_unit, data.unit_site, sites)
    seen = _site_totals(data.detection, by_visit, take(data.unit_site, data.static.visit_unit), data)
    # Where detection varies in ways that the model lacks, its scores are too large
    terms = [expected.placed(term) for term in data.shared if term.name in data.detection.designs]
    seen = _matched(seen, expected.gram.matrix(terms))
    scores = jnp.hstack([by_sd[:, None], _site_totals(data.occupancy, by_unit, data.unit_site, data), seen])

    # For what all of a site's units share, the second derivative takes the place of the squared score
    information = gain**2 * quadrature.site_information(sums, log_sd, data)
    means = jnp.pad(_site_totals(data.occupancy, old.share, data.unit_site, data), ((0, 0), (1, seen.shape[1])))
    extra = means * (information - by_site**2)[:, None]
    whole, own = scores.T @ scores + means.T @ extra, without(expected.own(), SITE)
    if (field := data.shared[-1]).projected:
        block, border = field.project(state.caches[field.name], information, scores * by_site[:, None] + extra)
        whole = jnp.block([[whole, border.T], [border, block]])
        own |= innovations_information(jr.fold_in(key, 1), field, single(jnp.maximum(information, 0)), state)
    values, vectors = jnp.linalg.eigh(summed(whole))
    whole = vectors * jnp.abs(values) @ vectors.T

    groups = (term.name for term in data.occupancy.terms if term.block == "diagonal" and term.name != SITE)
    lattice = quadrature.fitted(sums, old, occupancy, log_sd, data)._replace(
        typical=quadrature.site_means(old, occupancy, data) / single(gain),
        site_sd=whole[0, 0],
        groups={name: single(summed(data.occupancy.design(name).diagonal(by_unit**2))) for name in groups},
    )
    return Fisher(whole[1:, 1:], own, site_sd=whole[0, 1:]), lattice


def renew_lattice(key: Array, state: LatticeState, data: Data) -> LatticeState:
    """Average in the information and the lattice's place at this state, when the warm-up asks for it."""
    fisher, lattice = renewed((state.fisher, state.lattice), lambda: score_information(key, state, data), state.renewal)
    return replace(state, fisher=fisher, lattice=lattice, renewal=jnp.zeros(()))
