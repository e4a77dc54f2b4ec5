"""What the sampler changes, and the names under which a file holds it."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxocc.engine.sampler import Arrays, Shapes
from jaxocc.latent.term import Effects
from jaxocc.occupancy.sampler.data import Point
from jaxocc.sampling.adaptation import StepSize
from jaxocc.sampling.hmc import HMCInfo
from jaxocc.sampling.proposal import Proposal
from jaxocc.sampling.pytree import pytree


class Fisher(NamedTuple):
    """The likelihood's Fisher information, averaged over the warm-up. It shapes moves, and never the posterior.

    The fields after `border` are there if site effects are eliminated. `shared` is then their Schur complement.
    """

    shared: Float[Array, "shared shared"]
    own: dict[str, Array]  # of each part by itself: a diagonal, a matrix, or a matrix for each copy
    border: Float[Array, "value shared"] | None = None  # between the bordered term and the shared ones
    site_sd: Float[Array, " shared"] | None = None  # between the log of the sites' sd and the shared terms
    unit: Float[Array, " unit"] | None = None  # of a unit's occupancy predictor
    unit_detection: Float[Array, " unit"] | None = None  # between that and detection at all of the unit's visits
    site_detection: Float[Array, "value site"] | None = None  # between a site's effect and other detection terms


@pytree
class MetropolisState(Point):
    """With each term's proposal for its scale, and that move's latest rate of acceptance."""

    proposals: dict[str, Proposal]
    acceptances: dict[str, Array]


@pytree
class State(MetropolisState):
    """With what else the warm-up learns, and how the last Hamiltonian move went.

    Attributes:
        renewal: the weight that the next sweep gives to fresh Fisher information; 0 after the warm-up.
        typical: a running mean of the effects, about which the likelihood is expanded.
        levels: the same of each predictor's mean over the detections.
        yields: about what share of a fresh draw of a term's scale one proposal is worth.
        climbing: whether the chain is still on its way in from the start.
    """

    fisher: Fisher
    renewal: Array
    typical: Effects
    levels: dict[str, Array]
    yields: dict[str, Array]
    step_size: StepSize
    climbing: Array
    info: HMCInfo


STORED_NAMES = (
    ("state.caches", "state.bases"),
    ("state.fisher", "state.tuning.curvature"),
    ("state.fisher.shared", "state.tuning.curvature.dense"),
    ("state.step_size", "state.tuning.step_size"),
    ("state.step_size.size", "state.tuning.angle"),
    ("state.info", "state.tuning"),
    ("state.lattice", "state.tuning.curvature.lattice"),
    *((f"state.{name}", f"state.tuning.{name}") for name in ("renewal", "typical", "levels", "yields")),
    *((f"state.{name}", f"state.tuning.{name}") for name in ("climbing", "rotation")),
)


def upgrade(stored: Arrays, wanted: Shapes) -> Arrays:
    """Release 93a4ccf kept a step size without its adapter, not always a rotation, and some unused information."""
    added = {name: np.zeros(like.shape) for name, like in wanted.items() if name.startswith("state.tuning.rotation.")}
    if (size := stored.get("state.tuning.angle")) is not None:
        adapter = {"log_average": np.log(size), "shortfall": 0 * size, "anchor": np.log(size), "count": 0 * size}
        added |= {f"state.tuning.step_size.{name}": value for name, value in adapter.items()}
    unused = {f"state.tuning.curvature.{name}" for name in Fisher._fields} - wanted.keys()
    return {name: each for name, each in (added | stored).items() if name not in unused}
