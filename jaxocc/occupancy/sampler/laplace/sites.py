"""The static likelihood with each site's effects integrated out, by the trapezoid rule on a grid that follows them.

With its grid shifted at random, a site's sum is an unbiased estimate of the integral, and a node chosen by its weight
is a draw of the effects that can take any value.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp, softmax
from jaxtyping import Float

from jaxocc.latent.term import single
from jaxocc.likelihoods.likelihood import Predictors
from jaxocc.likelihoods.static import Static
from jaxocc.likelihoods.two_state import softplus
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import sum_by, take

_SPAN = 7.5  # of the grid, in a site's posterior sds
_NODES = 8, 6  # for occupancy, which is one vector register of float32; and for detection
_IRRATIONAL = 0.7548777, 0.5698403  # their multiples fill the unit square evenly

BySite = Float[Array, "effect site"]


def integrated(data: Data) -> list[str]:
    """The sites' effects on occupancy; and then Trend's on detection, whose levels are the sites too."""
    if SITE not in data.terms or not isinstance(data.likelihood, Static):
        return []
    return [SITE, *(name for name, term in data.terms.items() if term.naming.stem == "detection_site")]


class Placement(NamedTuple):
    """A normal approximation to each site's likelihood in each of its effects."""

    information: BySite
    shift: BySite  # the information times the mean

    def moments(self, log_sds: Float[Array, " effect"]) -> tuple[BySite, BySite]:
        variance = 1 / (self.information + jnp.exp(-2 * log_sds)[:, None])
        return variance * self.shift, variance


class Grid(NamedTuple):
    nodes: list[Float[Array, "site node"]]  # of each effect
    log_joint: Float[Array, "site detection occupancy"]  # each node's share of the integral

    @property
    def log_likelihood(self) -> Array:
        return logsumexp(self.log_joint, axis=(1, 2)).sum(dtype=float)

    @property
    def weights(self) -> Float[Array, "site detection occupancy"]:
        return softmax(self.log_joint, axis=(1, 2))

    def chosen(self, uniform: Float[Array, " site"]) -> list[Float[Array, " site"]]:
        running = self.weights.reshape(len(uniform), -1).cumsum(axis=1)
        node = (running < uniform[:, None] * running[:, -1:]).sum(axis=1, keepdims=True)
        places = jnp.divmod(node, self.log_joint.shape[2])[::-1]
        return [
            jnp.take_along_axis(each, at, 1, mode="clip")[:, 0] for each, at in zip(self.nodes, places, strict=False)
        ]


def even_offsets(placement: Placement) -> BySite:
    """For the search, which needs the same grids each time. The sites' errors then cancel."""
    effects, sites = placement.shift.shape
    return (0.5 + jnp.array(_IRRATIONAL[:effects])[:, None] * jnp.arange(sites)) % 1


def _axis(mean: Array, variance: Array, log_sd: Array, offset: Array, count: int) -> tuple[Array, Array]:
    """One effect's nodes at each site, and the log of the prior's mass about each."""
    step, precision = single(_SPAN / count * jnp.sqrt(variance))[:, None], single(jnp.exp(-2 * log_sd))
    nodes = stored(single(mean)[:, None] + step * (single(offset)[:, None] + single(jnp.arange(count) - count / 2)))
    return nodes, stored(jnp.log(step * jnp.sqrt(precision / (2 * math.pi)))) - precision * nodes**2 / 2


def grid(predictors: Predictors, log_sds: Array, placement: Placement, offsets: BySite, data: Data) -> Grid:
    """`predictors` lack the sites' effects. `offsets` are in steps, from 0 to 1."""
    axes = zip(*placement.moments(log_sds), log_sds, offsets, _NODES, strict=False)
    results, (nodes, log_priors) = data.static, zip(*(_axis(*each) for each in axes), strict=True)
    detection, log_prior = stored(results.unpadded(predictors["detection"]))[:, None], log_priors[0][:, None]
    if len(nodes) > 1:
        detection += take(nodes[1], take(data.unit_site, results.visit_unit))
        log_prior += log_priors[1][:, :, None]
    by_visit = stored(-softplus(jnp.where(results.seen[:, None], -detection, detection)))
    occupancy = stored(stored(predictors["occupancy"])[:, None] + take(nodes[0], data.unit_site))[:, None]
    log_odds = occupancy + sum_by(by_visit, results.visit_unit, len(results.found))[:, :, None]  # given the results
    by_unit = jnp.where(results.found[:, None, None], log_odds, softplus(log_odds)) - softplus(occupancy)
    return Grid(list(nodes), sum_by(stored(by_unit), data.unit_site, data.shape[1]) + log_prior)


def fitted(sums: Grid, old: Placement, log_sds: Array) -> Placement:
    """The normal likelihoods that would give the effects the means and variances that they have on the grid."""
    pairs = list(zip(sums.nodes, (sums.weights.sum(axis=1), sums.weights.sum(axis=2)), strict=False))
    mean = jnp.stack([(nodes * weights).sum(axis=1) for nodes, weights in pairs])
    variance = jnp.stack([(nodes**2 * weights).sum(axis=1) for nodes, weights in pairs]) - mean**2
    # A grid that is far off puts all its weight on one end, and one that is too coarse on one node
    (was, spread), prior = old.moments(log_sds), jnp.exp(-2 * log_sds)[:, None]
    information = jnp.maximum(1 / jnp.maximum(variance + (mean - was) ** 2, spread / 8) - prior, 0)
    return Placement(information.astype(float), mean * (information + prior))
