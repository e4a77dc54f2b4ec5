"""What the sampler changes."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from jaxocc.community.sampler.data import Point
from jaxocc.sampling.adaptation import StepSize
from jaxocc.sampling.proposal import Proposal
from jaxocc.sampling.pytree import pytree


class Field(NamedTuple):
    """The information in a spatial factor of unit strength."""

    own: dict[str, Array]  # of each part: a matrix for the anchors, and a diagonal for any innovations
    border: Float[Array, "anchor coefficient"]  # with occupancy's coefficients, if every species' moved in step
    coefficients: Float[Array, "coefficient coefficient"]


class Fisher(NamedTuple):
    """The Fisher information, averaged over the warm-up. It shapes moves, and never the posterior.

    Nothing in it changes as the factors rotate. Their own columns are added at each sweep.
    """

    dense: Float[Array, "species value value"]  # without the loadings
    groups: dict[str, Float[Array, "level species"]]
    unit: Float[Array, "unit species"] | None  # of occupancy's predictor, if there are factors
    row: Float[Array, "row species"] | None  # between that and detection's
    field: Field | None


@pytree
class State(Point):
    """With what the warm-up learns, and how the last moves went.

    Attributes:
        renewal: the weight that the next sweep gives to fresh information; 0 after the warm-up.
        step_sizes: of each Hamiltonian move, and of the length's.
        acceptances: of those moves, and of the terms' `proposals`.
        diverging: the share of the species whose last trajectory did.
        climbing: whether the chain is still on its way in from the start.
    """

    fisher: Fisher
    renewal: Array
    step_sizes: dict[str, StepSize]
    proposals: dict[str, Proposal]
    acceptances: dict[str, Array]
    diverging: Array
    climbing: Array
