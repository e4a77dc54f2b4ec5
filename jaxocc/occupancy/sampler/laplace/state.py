"""What the search and the draws change."""

import jax.numpy as jnp
from jax import Array

from jaxocc.engine.sampler import Values
from jaxocc.latent.fixed import Coefficients
from jaxocc.occupancy.sampler.data import Data, Point
from jaxocc.occupancy.sampler.laplace import scales
from jaxocc.occupancy.sampler.laplace.expansion import (
    Expansion,
    Normal,
    blank_expansion,
)
from jaxocc.occupancy.sampler.laplace.latent import Latent
from jaxocc.occupancy.sampler.laplace.sites import Placement
from jaxocc.occupancy.sampler.sweep import scattered_start
from jaxocc.sampling.proposal import Proposal
from jaxocc.sampling.pytree import pytree

_SETTLED, FAR = 0.25, 1e9  # in sds
_STALE = 0.3  # in logits


@pytree
class State(Point):
    """In the warm-up its point is the centre of the expansion, and afterwards a draw.

    Attributes:
        near: whether the mode at the first scales has been reached, so that the search can turn to the scales.
        peak: the log density of the scales at their mode.
        drift: how far the values have moved since the information was found.
        weight: of a fresh expansion against the last one, from then on. It falls if the steps grow.
        distance: the length of the last step, at a weight of 1, in sds.
        drawn: how many draws have been made. Each step of the search but the last sets it to -1, which skips one.
        log_weight: of the true posterior over the approximation, at this draw.
    """

    expansion: Expansion
    normal: Normal
    placement: Placement
    proposal: Proposal
    near: Array
    peak: Array
    drift: Array
    weight: Array
    distance: Array
    drawn: Array
    log_weight: Array

    @property
    def settled(self) -> Array:
        return self.distance < _SETTLED

    @property
    def stale(self) -> Array:
        return self.drift > _STALE

    @property
    def point(self) -> Point:
        return Point(effects=self.effects, scales=self.scales, caches=self.caches)


def init(key: Array, data: Data, start: Values) -> State:
    first, latent = scattered_start(key, data, start), Latent(data)
    fixed = {name for name, term in data.terms.items() if isinstance(term, Coefficients)}
    by_site = jnp.zeros((len(latent.integrated), data.shape[1]))
    placement = Placement(by_site, by_site)
    expansion = blank_expansion(latent)
    return State(
        effects={name: each * (name in fixed) for name, each in first.effects.items()},
        scales=first.scales,
        caches=first.caches,
        expansion=expansion,
        normal=Normal(expansion.center, jnp.eye(latent.size), jnp.zeros(())),
        placement=placement,
        proposal=Proposal.start(scales.joined(first, latent)),
        near=jnp.bool_(False),
        peak=jnp.zeros(()),
        drift=jnp.full((), FAR),
        weight=jnp.ones(()),
        distance=jnp.full((), FAR),
        drawn=jnp.int32(-1),
        log_weight=jnp.zeros(()),
    )
