"""What the sampler changes, and the posterior of the shared terms with the sites' effects marginalised."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxocc.latent.gram import spans
from jaxocc.occupancy.sampler.data import Data, Point
from jaxocc.occupancy.sampler.hamiltonian import prior_precision
from jaxocc.sampling import cholesky
from jaxocc.sampling.adaptation import StepSize
from jaxocc.sampling.cholesky import Factor
from jaxocc.sampling.hmc import HMCInfo
from jaxocc.sampling.proposal import Proposal
from jaxocc.sampling.pytree import pytree
from jaxocc.trend.sampler.quadrature import Placement

Values = Float[Array, " shared"]  # those of the shared terms, end to end
P = TypeVar("P", bound=Point)


class Expansion(NamedTuple):
    """The marginal likelihood to second order, averaged over the warm-up. It shapes moves, and never the posterior."""

    center: Values
    gradient: Values
    information: Float[Array, "shared shared"]


@pytree
class State(Point):
    """With what the warm-up learns, and how the last moves went.

    Attributes:
        proposal: for `sd_roots`.
        renewal: the weight that the next sweep gives to a fresh expansion and placement; 0 after the warm-up.
        climbing: whether the chain is still on its way in from the start.
        acceptances: of the sds' proposals under the expansion, and then of their move under the posterior.
    """

    expansion: Expansion
    placement: Placement
    proposal: Proposal
    renewal: Array
    step_size: StepSize
    climbing: Array
    info: HMCInfo
    acceptances: Float[Array, " 2"]


def joined(point: Point, data: Data) -> Values:
    return jnp.concatenate([point.effects[term.name] for term in data.shared])


def with_values(point: P, values: Values, data: Data) -> P:
    """Without the sites' effects."""
    return replace(point, effects={name: values[span] for name, span in spans(data.shared).items()})


def sd_roots(point: Point, data: Data) -> Float[Array, " sd"]:
    """The unknown sds' cube roots, which are nearly normal. Their logs have long tails, in which a chain sticks."""
    return jnp.exp(jnp.stack([point.scales[term.name][0] for term in data.shared if term.scalars]) / 3)


def with_sd_roots(point: P, roots: Float[Array, " sd"], data: Data) -> P:
    names = [term.name for term in data.shared if term.scalars]
    moved = {name: point.scales[name].at[0].set(3 * jnp.log(roots[place])) for place, name in enumerate(names)}
    return replace(point, scales=point.scales | moved)


def mass_matrix(state: State, data: Data) -> Factor:
    return cholesky.dense(state.expansion.information + prior_precision(data.shared, state))
