"""The likelihood with each site's effect summed over a lattice of a few values, and no error of approximation.

A site's effect is written as `mean + sd * g((k + u) / NODES)`, where g stretches (0, 1) over the whole line, k is a
whole number and u a fraction. That is only a change of variables. Given u, the sum over k is exact, and it differs so
little from the integral over the effect that the other parameters move as though the effect were not there. Where
the lattice is badly placed, they move more slowly, towards the same posterior.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxocc.latent.term import single
from jaxocc.occupancy.sampler.data import Data
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import product_by, sum_by, take, total

NODES = 8  # one vector register of float32
_WIDTH = 2.5  # of g, in sds: its nodes are 0.6 sd apart in the middle, and 1.3 at two sds out
_EDGE = 2.0**-20  # no fraction is nearer to 0 or 1, where g is infinite. That is over a thousand sds out
_MOST_ODDS = math.exp(80)  # as in the likelihood
_FARTHEST_PEAK = 10  # of a site's normal likelihood, in logits from its posterior mean
_MOST_LOG_RATIO = 40  # reached only by nodes with no weight to speak of, or before the warm-up has placed the lattice


class Lattice(NamedTuple):
    """Where to put the values over which a site's effect is summed: a normal approximation to the site's likelihood."""

    information: Float[Array, " site"]
    shift: Float[Array, " site"]  # the information times the mean, for the effect plus the rest of the predictor
    typical: Float[Array, " site"]  # the mean predictor without the effect, at the sites' usual sd
    share: Float[Array, " unit"]  # a unit's weight in its site's mean predictor
    site_sd: Float[Array, ""]  # the information in the log of the sites' sd
    groups: dict[str, Array]  # and in each of occupancy's diagonal blocks, with the site effects marginalised


class Nodes(NamedTuple):
    white: Float[Array, " site*node"]  # g
    log_stretch: Float[Array, " site*node"]  # the log of its derivative, but for a constant


class Sums(NamedTuple):
    effects: Float[Array, " site*node"]
    weights: Float[Array, " site*node"]  # each node's posterior probability
    log_mass: Float[Array, " site"]  # the log density of a site's u, but for a constant
    log_density: Float[Array, ""]  # of the results and every u, as far as it depends on occupancy
    present: Float[Array, " unit"]  # the posterior chance that a unit is occupied
    weighted_gradient: Float[
        Array, " unit*node"
    ]  # the weight times the gradient of the unit's log likelihood in its predictor


def _flat(rows: Float[Array, "row node"]) -> Float[Array, " row*node"]:
    """XLA's CPU backend is several times as quick over one long axis as over short rows, if nothing is broadcast."""
    return stored(rows.ravel())


def _rows(values: Float[Array, " row*node"]) -> Float[Array, "row node"]:
    return stored(values).reshape(-1, NODES)


def _wide(values: Float[Array, " row"]) -> Float[Array, " row*node"]:
    return _flat(jnp.broadcast_to(values[:, None], (len(values), NODES)))


def over_nodes(values: Float[Array, " row*node"]) -> Float[Array, " row"]:
    return _rows(values) @ jnp.ones(NODES, values.dtype)  # several times as fast as `sum`


def _odds(logit: Array) -> Array:
    return jnp.exp(jnp.clip(logit, -math.log(_MOST_ODDS), math.log(_MOST_ODDS)))


def nodes_at(fraction: Float[Array, " site"]) -> Nodes:
    fraction = _wide(stored(jnp.clip(fraction, _EDGE, 1 - _EDGE)))
    number = single(jnp.arange(len(fraction), dtype=jnp.int32) % NODES)
    below, above = number + fraction, NODES - 1 - number + (1 - fraction)
    product = below * above
    return Nodes(stored(_WIDTH / 2 * (below - above) * jax.lax.rsqrt(product)), stored(-1.5 * jnp.log(product)))


def _normal(lattice: Lattice, occupancy: Array, log_sd: Array, data: Data) -> tuple[Array, Array]:
    """Roughly the mean and sd of each site's effect, given all else."""
    variance = 1 / (lattice.information + single(jnp.exp(-2 * log_sd)))
    mean = variance * (lattice.shift - lattice.information * site_means(lattice, occupancy, data))
    return stored(mean), stored(jnp.sqrt(variance))


def fractions(effect: Float[Array, " site"], lattice: Lattice, occupancy: Array, log_sd: Array, data: Data) -> Array:
    """The u of each site's effect. `occupancy` is the predictor without it."""
    mean, sd = _normal(lattice, occupancy, log_sd, data)
    white = (effect - mean) / sd
    return NODES / 2 * white / jnp.hypot(white, _WIDTH) % 1


def marginalise(nodes: Nodes, lattice: Lattice, occupancy: Array, missed: Array, log_sd: Array, data: Data) -> Sums:
    """`missed` is the chance that every visit to an occupied unit misses the species."""
    (mean, sd), found, prior = _normal(lattice, occupancy, log_sd, data), data.static.found, jnp.exp(-2 * log_sd)
    # Each density is a ratio to that at the lattice's middle, so that products need no logarithms to stay in range
    middle = stored(_odds(occupancy + take(mean, data.unit_site)))
    usual = jnp.where(found, middle, 1 + missed * middle) / (1 + middle)
    steps = stored(_wide(sd) * nodes.white)
    effects = stored(_wide(mean) + steps)
    odds = jnp.clip(_wide(middle) * _flat(take(_rows(_odds(steps)), data.unit_site)), 1 / _MOST_ODDS, _MOST_ODDS)
    marked = _wide(stored(jnp.where(found, -1, missed)))
    present = jnp.abs(marked) * odds
    either = jnp.where(marked < 0, 0, 1) + present
    ratios = _flat(product_by(_rows(either / (1 + odds) * _wide(stored(1 / usual))), data.unit_site, data.shape[1]))
    priors = jnp.exp(jnp.minimum(nodes.log_stretch - steps * (effects - steps / 2) * single(prior), _MOST_LOG_RATIO))
    weights = stored(jnp.minimum(ratios, math.exp(_MOST_LOG_RATIO)) * priors)
    mass = jnp.maximum(over_nodes(weights), 1 / _MOST_ODDS)
    weights = stored(weights * _wide(stored(1 / mass)))

    log_mass = jnp.log(mass * sd * single(jnp.exp(-log_sd)))
    log_density = total(jnp.log(usual)) + total(data.masked(log_mass - mean**2 * single(prior / 2)))
    by_unit, after = _flat(take(weights.reshape(-1, NODES), data.unit_site)), present / either
    weighted_gradient = stored(by_unit * (after - odds / (1 + odds)))
    return Sums(effects, weights, log_mass, log_density, over_nodes(by_unit * after), weighted_gradient)


def gradient(sums: Sums, lattice: Lattice, occupancy: Array, log_sd: Array, data: Data) -> tuple[Array, Array]:
    """Of the log density in each unit's predictor, and of each site's in the log of the sites' sd."""
    (mean, sd), prior = _normal(lattice, occupancy, log_sd, data), single(jnp.exp(-2 * log_sd))
    # The nodes move too. That would add nothing to an integral, and adds a little to the sum
    weighted_gradient = _flat(sum_by(sums.weighted_gradient.reshape(-1, NODES), data.unit_site, data.shape[1]))
    by_node = stored(weighted_gradient - sums.weights * sums.effects * prior)
    by_mean, by_stretch = over_nodes(by_node), over_nodes(by_node * sums.effects)
    by_sd = prior * (over_nodes(sums.weights * sums.effects**2) + sd**2 * (1 + by_stretch + mean * by_mean)) - 1
    by_unit = over_nodes(sums.weighted_gradient) - lattice.share * take(
        stored(lattice.information * sd**2 * by_mean), data.unit_site
    )
    return by_unit, data.masked(by_sd)


def detection_gradient(sums: Sums, detection: Float[Array, " visit"], data: Data) -> Float[Array, " visit"]:
    return data.static.detection_gradient(stored(sums.present), detection)


def log_likelihood(sums: Sums, detection: Float[Array, " visit"], data: Data) -> Array:
    return data.static.found_log_density(detection, data.static.log_missed(detection)) + sums.log_density


def chosen(sums: Sums, uniform: Float[Array, " site"]) -> Float[Array, " site"]:
    """A node's effect for each site, with the chance of its weight."""
    ones = jnp.ones((NODES, NODES), jnp.float32)
    running = sums.weights.reshape(-1, NODES) @ jnp.triu(ones)
    node = over_nodes(single(running.ravel() < _wide(uniform * running[:, -1]))).astype(jnp.int32)
    return take(sums.effects, NODES * jnp.arange(len(node), dtype=jnp.int32) + node)


def _visited(data: Data) -> tuple[Float[Array, " unit"], Float[Array, " site"]]:
    """1 for each unit that is not a shard's padding, and the number of those at each site."""
    results = data.static
    visits = jnp.ones(len(results.visit_unit), bool) if results.real is None else results.real
    visited = single(sum_by(single(visits), results.visit_unit, len(data.unit_site)) > 0)
    return visited, sum_by(visited, data.unit_site, data.shape[1])


def shares(data: Data) -> Float[Array, " unit"]:
    visited, units = _visited(data)
    return visited / take(jnp.maximum(units, 1), data.unit_site)


def _moments(sums: Sums) -> tuple[Array, Array]:
    mean = over_nodes(sums.weights * sums.effects)
    return mean, over_nodes(sums.weights * (sums.effects - _wide(mean)) ** 2)


def site_information(sums: Sums, log_sd: Array, data: Data) -> Float[Array, " site"]:
    """Minus the second derivative of each site's log density, in a change to the predictors of all its units."""
    prior = single(jnp.exp(-2 * log_sd))
    return jnp.where(_visited(data)[1] > 0, prior * (1 - prior * _moments(sums)[1]), 0)


def site_means(lattice: Lattice, occupancy: Float[Array, " unit"], data: Data) -> Float[Array, " site"]:
    return sum_by(lattice.share * occupancy, data.unit_site, data.shape[1])


def fitted(sums: Sums, old: Lattice, occupancy: Array, log_sd: Array, data: Data) -> Lattice:
    """The normal likelihoods that would give each site's effect the mean and variance that it has in `sums`."""
    (mean, variance), prior = _moments(sums), single(jnp.exp(-2 * log_sd))
    # A lattice that is far off puts all its weight on one end. It must then widen, or it would never get there
    variance += jnp.maximum((mean - (was := _normal(old, occupancy, log_sd, data))[0]) ** 2 - was[1] ** 2, 0)
    information = jnp.clip(1 / (variance + 1e-9) - prior, 0, _visited(data)[1] / 4)  # known states would give no more
    # With a gradient and no curvature, the lattice would move as the square of the sites' sd, out of range
    information = jnp.maximum(information, jnp.abs(mean) * prior / _FARTHEST_PEAK)
    shift = mean * (information + prior) + information * site_means(old, occupancy, data)
    return old._replace(information=information, shift=shift)
