"""What the sampler changes, and what that means for each quadrat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxocc.multistate.arrays import Community, Data, Quadrat
from jaxocc.multistate.density import TINY, matrices_into, total
from jaxocc.multistate.regression import transitions
from jaxocc.multistate.regression.predictor import Coefficients, Effects, predict
from jaxocc.multistate.regression.transitions import Neighborhood
from jaxocc.sampling.adaptation import StepSize
from jaxocc.sampling.indexing import take

_LARGEST_LOGIT = 15.0  # of an error rate, which must stay between 0 and 1 in float32


class Point(NamedTuple):
    """Whatever a formula governs is not read from `communities`."""

    communities: Community
    transition: Effects | None
    error: Effects | None
    neighborhood: Neighborhood | None


class Tuning(NamedTuple):
    """Of two moves. `information` is the likelihood's, for each outcome, and shapes moves but never the posterior."""

    information: Float[Array, "outcome value ..."]
    step_size: StepSize
    acceptance: Float[Array, "2"]


class Focus(NamedTuple):
    """Which quadrats get further scans: see `focus`."""

    priority: Float[Array, " quadrat"]  # the log of each one's weight
    smooth: Float[Array, "quadrat feature"]
    moments: Float[Array, "3 quadrat feature"]  # the means of a feature, of `smooth`, and of its square
    count: Array  # type: ignore[assignment]
    due: Array  # the count at which `priority` is next revised


class State(NamedTuple):
    point: Point
    tuning: dict[str, Tuning]  # by the field of `Point`
    climbing: Array  # whether the chain is still on its way in from the start
    focus: Focus | None


class Course(NamedTuple):
    """How one quadrat's true states come about."""

    into: Float[Array, "time to from cell"]  # at each survey, with one cell or one for each slot
    neighborhood: Neighborhood | None

    def lift(self, before: transitions.Held, quadrat: Quadrat) -> transitions.Held | None:
        if self.neighborhood is None:
            return None
        weights = transitions.neighbor_weights(self.neighborhood.bandwidth, quadrat.tiles)
        return transitions.log_lift(self.neighborhood.coef, before @ weights, before)

    def log_prior(self, occupants: Int[Array, "tile time slot"], quadrat: Quadrat) -> Float[Array, ""]:
        states = jnp.where(quadrat.tiles.present[:, None], occupants, -1).swapaxes(0, 1).reshape(len(self.into), -1)
        held = jax.nn.one_hot(states, self.into.shape[1], dtype=self.into.dtype, axis=1)
        first = total(held[0] * jnp.log(jnp.maximum(self.into[0, :, 0], TINY)))
        return first + transitions.log_likelihood(self.into[1:], held, self.lift(held[:-1], quadrat))


def courses(point: Point, data: Data) -> Course:
    """Stacked by quadrat."""
    parameters = point.communities.parameters
    if point.transition is None:
        return Course(jax.vmap(matrices_into, (0, 0, None))(parameters, data.quadrats, data)[..., None], None)
    links = jnp.moveaxis(transitions.by_quadrat(transitions.link_matrices(point.transition.values, data), data), 3, 0)
    first = jnp.broadcast_to(parameters.initial[:, None, :, None, None], (len(links), 1, *links.shape[2:]))
    stacked = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(links), *leaf.shape)), point.neighborhood)
    return Course(jnp.concatenate([first.astype(links.dtype), jnp.maximum(links, TINY)], axis=1), stacked)


def error_rates(values: Coefficients, data: Data) -> Float[Array, "quadrat tile time reading slot"]:
    assert data.errors is not None
    logits = jnp.clip(predict(values, data.errors.design)[0, 0], -_LARGEST_LOGIT, _LARGEST_LOGIT)
    return take(jax.nn.sigmoid(logits), data.errors.cell)


def as_read(point: Point, data: Data) -> Community:
    """The communities, with an error rate for each reading if a formula gives one."""
    parameters, occupants = point.communities
    if point.error is None:
        return point.communities
    return Community(parameters._replace(error_rate=error_rates(point.error.values, data)), occupants)
