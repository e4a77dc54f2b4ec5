"""The scales under the expansion: a step towards their mode, and draws of them."""

from dataclasses import replace
from itertools import combinations

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxocc.latent.term import Scale
from jaxocc.occupancy.sampler.data import Point
from jaxocc.occupancy.sampler.laplace.expansion import Expansion, Normal, normal
from jaxocc.occupancy.sampler.laplace.latent import Latent
from jaxocc.sampling.hmc import accept
from jaxocc.sampling.newton import Stencil
from jaxocc.sampling.proposal import Proposal

_REACH, _SLACK = 3.0, 0.5  # in sds, and in log density


def _places(latent: Latent) -> dict[str, np.ndarray]:
    """Of each term's unknown hyperparameters, among all."""
    ends = np.cumsum([term.scalars for term in latent.scaled])
    return {term.name: np.arange(end - term.scalars, end) for term, end in zip(latent.scaled, ends, strict=True)}


def joined(point: Point, latent: Latent) -> Float[Array, " hyperparameter"]:
    return jnp.concatenate([jnp.zeros(0), *(point.scales[term.name][: term.scalars] for term in latent.scaled)])


def _at(free: Float[Array, " hyperparameter"], point: Point, latent: Latent) -> Point:
    scales: dict[str, Scale] = {
        name: point.scales[name].at[: len(places)].set(free[places]) for name, places in _places(latent).items()
    }
    moved = {name: scale for name, scale in scales.items() if latent.data.terms[name].scalars > 1}
    return replace(point, scales=point.scales | scales, caches=point.caches | latent.data.caches(moved))


def newton_step(
    expansion: Expansion, point: Point, proposal: Proposal, weight: Array, latent: Latent
) -> tuple[Point, Proposal, Array]:
    """So much of each term's. Returns too a proposal that is centred there, and the whole step's length, in sds."""
    here = joined(point, latent)
    stencil = Stencil(
        proposal.covariance, [pair for each in _places(latent).values() for pair in combinations(each, 2)]
    )
    step = stencil.step(
        lax.map(lambda free: normal(expansion, _at(free, point, latent), latent).log_marginal, here + stencil.offsets)
    )
    mode, covariance = (
        here + weight * step.change,
        proposal.covariance + weight * (step.covariance - proposal.covariance),
    )
    return _at(mode, point, latent), Proposal(mode, covariance, jnp.ones(())), step.sds


def draw_scales(
    key: Array, expansion: Expansion, point: Point, held: Normal, proposal: Proposal, peak: Array, latent: Latent
) -> tuple[Point, Normal]:
    """A Metropolis step with an independent proposal. `held` is the normal at `point`, and `peak` the density's height.

    The expansion holds only near its centre, and far off it can favour a looser prior without end. So the density may
    fall little more slowly than the proposal's does, and ends at `_REACH`, except towards a small sd.
    """
    here, (draw_key, coin_key) = joined(point, latent), jr.split(key)
    moved = _at(drawn := proposal.draw(draw_key, here), point, latent)
    new, reference = normal(expansion, moved, latent), proposal.log_reference(drawn)
    ceiling = peak + _SLACK + reference - proposal.log_reference(proposal.center)
    new = new._replace(log_marginal=jnp.minimum(new.log_marginal, ceiling))
    away = (drawn - proposal.center) / jnp.sqrt(jnp.diagonal(proposal.covariance))
    sds = np.isin(np.arange(len(here)), [each[0] for each in _places(latent).values()])
    trusted = (jnp.where(sds, away, jnp.abs(away)) < _REACH).all()
    log_ratio = new.log_marginal - reference - held.log_marginal + proposal.log_reference(here)
    return lax.cond(trusted & accept(coin_key, log_ratio), lambda: (moved, new), lambda: (point, held))
