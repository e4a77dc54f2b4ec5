"""Occupancy's effects and their sds, measured against the sites' sd.

Where that sd is large, multiplying the whole predictor by a number hardly changes the likelihood. In these terms the
ridge lies along one axis. The Hamiltonian move works in them, and so does all that the warm-up learns.
"""

import jax.numpy as jnp
from jax import Array

from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.occupancy.sampler.lattice.quadrature import Lattice
from jaxocc.occupancy.sampler.state import State
from jaxocc.occupancy.sampler.stretch import stretched
from jaxocc.sampling.pytree import pytree
from jaxocc.sampling.rotation import Rotation

_LOGISTIC_VARIANCE = 2.9  # of the normal that is closest to a logistic


@pytree
class LatticeState(State):
    lattice: Lattice
    rotation: Rotation | None  # the axes in which a field follows its scale

    @property
    def power(self) -> Array:
        """Averaging over sites divides the other effects by sqrt(1 + sd² / 2.9). This is that divisor's power of sd."""
        return 1 / (1 + _LOGISTIC_VARIANCE * jnp.exp(-2 * self.proposals[SITE].center[0]))

    @property
    def log_gain(self) -> Array:
        """The log of the ratio of the effects to their relative values."""
        return self.power * (self.scales[SITE][0] - self.proposals[SITE].center[0])


def _scaled(state: LatticeState, log_factor: Array, data: Data) -> LatticeState:
    sds = [name for name in data.occupancy.designs if name in state.scales and name != SITE]
    return stretched(state, log_factor, sds, data)


def relative(state: LatticeState, data: Data) -> LatticeState:
    """The state as it would be if the sites' sd were its usual one, but for that sd itself."""
    return _scaled(state, -state.log_gain, data)


def actual(state: LatticeState, data: Data) -> LatticeState:
    return _scaled(state, state.log_gain, data)
