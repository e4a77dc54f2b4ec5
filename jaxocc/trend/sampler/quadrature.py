"""The static likelihood, summed over a lattice of each site's two effects: see models/trend, "The sweep".

A site's pair of effects is mapped to the unit square. A lattice through that point has `NODES` points, and the chain's
state is the lattice and which of them is the real one. Summing over the second is exact, however coarse the lattice.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxocc.latent.term import single
from jaxocc.likelihoods.likelihood import Predictors
from jaxocc.likelihoods.two_state import softplus
from jaxocc.occupancy.sampler.data import SITE, Data, Point
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import sum_by, take, total

SITE_TERMS = (SITE, "detection_site")
NODES, _GENERATOR = 8, 3  # node k is (1, 3) k / 8 from the first, modulo 1. Sixteen nodes mix no better
_WIDTH = 0.75  # of the logistic distribution that spreads the nodes, in a site's sds
_EDGE, _TINY = 1e-7, 1e-35

Pair = Float[Array, "2 site"]  # for occupancy, and for detection


class Placement(NamedTuple):
    """About where each site's effects lie. It shapes the lattices, and never the posterior."""

    mean: Pair
    variance: Pair


class Nodes(NamedTuple):
    effects: Float[Array, "2 site node"]
    log_weight: Float[Array, "site node"]  # the prior's density on the unit square, but for a constant


class Sums(NamedTuple):
    log_density: Float[Array, ""]
    log_mass: Float[Array, " site"]  # each site's share of it, but for what no node changes
    weights: Float[Array, "site node"]  # each node's posterior probability
    gradient: Predictors


def prior_variance(point: Point) -> Float[Array, "2 1"]:
    return single(jnp.exp(2 * jnp.stack([point.scales[name] for name in SITE_TERMS])))


def row_sites(data: Data) -> dict[str, Array]:
    """The site of each predictor's rows."""
    return {"occupancy": data.unit_site, "detection": take(data.unit_site, data.static.visit_unit)}


def nodes_at(corner: Pair, placement: Placement, point: Point) -> Nodes:
    """Of the lattices through these points of the unit square."""
    steps = single(jnp.array([[1], [_GENERATOR]]) * jnp.arange(NODES) % NODES / NODES)
    square = stored(corner)[..., None] + steps[:, None]
    square = jnp.clip(square - jnp.floor(square), _EDGE, 1 - _EDGE)
    below, above = jnp.log(square), jnp.log(1 - square)
    effects = stored(placement.mean[..., None] + (_WIDTH * jnp.sqrt(placement.variance))[..., None] * (below - above))
    log_weight = -(effects**2) / (2 * prior_variance(point)[..., None]) - below - above
    return Nodes(effects, stored(log_weight[0] + log_weight[1]))


def nodes_through(point: Point, placement: Placement) -> Nodes:
    """Those whose first is the site's present effects."""
    white = (jnp.stack([point.effects[name] for name in SITE_TERMS]) - placement.mean) / jnp.sqrt(placement.variance)
    return nodes_at(jax.nn.sigmoid(white / _WIDTH), placement, point)


def _over_nodes(values: Float[Array, "row node"]) -> Float[Array, " row"]:
    return stored(values) @ jnp.ones(NODES, values.dtype)  # several times as fast as `sum`


def marginalise(nodes: Nodes, predictors: Predictors, data: Data) -> Sums:
    """`predictors` lack the sites' effects."""
    results, sites, found = data.static, data.shape[1], data.static.found[:, None]
    visit_site = row_sites(data)["detection"]
    detection = stored(results.unpadded(predictors["detection"]))[:, None] + take(nodes.effects[1], visit_site)
    occupancy = stored(predictors["occupancy"])[:, None] + take(nodes.effects[0], data.unit_site)
    log_missed = -sum_by(stored(softplus(detection)), results.visit_unit, len(found))

    small = jnp.maximum(jnp.exp(-jnp.abs(occupancy)), _TINY)
    present, absent = jnp.where(occupancy > 0, 1, small), jnp.where(occupancy > 0, small, 1)
    unseen = present * jnp.where(found, 1, jnp.exp(log_missed))
    either = unseen + jnp.where(found, 0, absent)
    by_unit = stored(jnp.log(either / (1 + small)) + jnp.where(found, log_missed, 0))
    detections = sum_by(single(results.seen), visit_site, sites)
    joint = stored(sum_by(by_unit, data.unit_site, sites) + detections[:, None] * nodes.effects[1] + nodes.log_weight)

    peak = stored(joint.max(axis=1))
    mass = _over_nodes(weights := stored(jnp.exp(joint - peak[:, None])))
    weights, log_mass = stored(weights / mass[:, None]), peak + jnp.log(mass)
    log_density = total(log_mass) + total(jnp.where(results.seen, predictors["detection"], 0))

    at_units = take(weights, data.unit_site)
    occupied = stored(at_units * unseen / either)
    gradient = {
        "occupancy": _over_nodes(occupied - at_units * present / (1 + small)),
        "detection": results.seen - _over_nodes(take(occupied, results.visit_unit) * jax.nn.sigmoid(detection)),
    }
    return Sums(log_density, log_mass, weights, gradient)


def chosen(nodes: Nodes, weights: Float[Array, "site node"], uniform: Float[Array, " site"]) -> Pair:
    """A node's effects for each site, with the chance of its weight."""
    running = weights @ jnp.triu(jnp.ones((NODES, NODES), weights.dtype))
    node = _over_nodes(single(running < (uniform * running[:, -1])[:, None])).astype(jnp.int32)
    return jnp.take_along_axis(nodes.effects, node[None, :, None], axis=2, mode="clip")[..., 0]


def fitted(nodes: Nodes, sums: Sums, old: Placement, point: Point, data: Data) -> Placement:
    """The posterior moments of each site's effects, but no tighter than known states could make them."""
    mean = (sums.weights * nodes.effects).sum(axis=2)
    variance = (sums.weights * (nodes.effects - mean[..., None]) ** 2).sum(axis=2)
    sites, prior = row_sites(data).values(), prior_variance(point)
    rows = jnp.stack([sum_by(jnp.ones(len(each), jnp.float32), each, data.shape[1]) for each in sites])
    # A lattice that is far off puts all its weight on one end. It must then widen, or it would never get there
    return Placement(mean, jnp.clip(variance + (mean - old.mean) ** 2, 1 / (1 / prior + rows / 4), prior))
