"""The joint density of the readings, the true states and the parameters, written so that JAX can differentiate it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlog1py, xlogy

from jaxocc.engine.sampler import Values
from jaxocc.engine.variables import Variables
from jaxocc.multistate.arrays import Community, Data, Quadrat
from jaxocc.multistate.density import misread
from jaxocc.multistate.regression.moves import neighborhood_log_prior
from jaxocc.multistate.regression.predictor import log_prior
from jaxocc.multistate.regression.state import Course, as_read, courses
from jaxocc.multistate.regression.sweep import point_at
from jaxocc.multistate.structure import Structure
from jaxocc.results.density import Density
from jaxocc.sampling.markov import from_start, powers
from jaxocc.spatial.smoother import at_states, kernel_weight


def _readings(community: Community, quadrat: Quadrat, data: Data) -> Array:
    (parameters, occupants), present = community, quadrat.tiles.present
    kernel, xy = data.kernel_of(parameters), quadrat.tiles.xy.astype(float)
    held = jax.nn.one_hot(occupants, data.states, axis=2) * present[:, None, None]

    @jax.checkpoint
    def local(target: Array) -> Array:
        dx, dy = (xy[:, axis, :, None] - target[axis] for axis in (0, 1))
        sums = jnp.einsum("ktsj,kji->tsi", held, jnp.ones_like(dx) if kernel is None else kernel_weight(kernel, dx, dy))
        return sums / jnp.maximum(sums.sum(axis=1, keepdims=True), 0.5)  # only padding has less than 1

    rate, shares = parameters.error_rate, at_states(lax.map(local, xy), quadrat.readings)
    chance = jnp.where(quadrat.readings < 0, 1, (1 - rate) * ~misread(occupants, quadrat) + rate * shares)
    return jnp.log(chance).sum()


def _moves(community: Community, quadrat: Quadrat, data: Data) -> Array:
    parameters, occupants = community
    into = from_start(parameters.initial, powers(parameters.transition, data.longest_gap)[quadrat.gaps])
    moves = into[jnp.arange(len(into))[:, None], occupants, jnp.roll(occupants, 1, axis=1)]
    return jnp.log(jnp.where(quadrat.tiles.present[:, None], moves, 1)).sum()


def log_density(values: Values, arrays: tuple[Data, Array]) -> Array:
    (data, points), states = arrays, values["true_state"]
    data = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype == jnp.float32 else leaf, data)
    point = point_at(jr.key(0), values, data)  # which draws nothing that is used, since all is given
    point = point._replace(communities=point.communities._replace(occupants=jnp.moveaxis(states[:, points], 0, 2)))
    (transition, initial, rate, kernel), occupants = point.communities
    total = jax.vmap(_readings, (0, 0, None))(as_read(point, data), data.quadrats, data).sum()
    total += xlogy(data.initial_prior - 1, initial).sum()
    if point.transition is None or data.transitions is None:
        total += jax.vmap(_moves, (0, 0, None))(point.communities, data.quadrats, data).sum()
        total += xlogy(data.transition_prior - 1, transition).sum() / (len(rate) if data.shared else 1)
    else:
        total += jax.vmap(Course.log_prior)(courses(point, data), occupants, data.quadrats).sum()
        total += log_prior(point.transition, data.transitions.design)
    if point.error is None or data.errors is None:
        total += (xlogy(data.error_prior[0] - 1, rate) + xlog1py(data.error_prior[1] - 1, -rate)).sum()
    else:
        total += log_prior(point.error, data.errors.design)
    if point.neighborhood is not None:
        total += neighborhood_log_prior(point.neighborhood, data) - jnp.log(point.neighborhood.bandwidth)
    inside = [(rate >= 0) & (rate <= 1), (states >= 0) & (states < data.states), jnp.abs(kernel[:, 2]) < 1]
    if data.kernel != "none":
        inside.append((kernel[:, :2] > 0) & (kernel[:, :2] <= data.max_bandwidth))
    return jnp.where(jnp.stack([each.all() for each in inside]).all(), total, -jnp.inf)


def density_of(structure: Structure, variables: Variables) -> Density:
    """`true_state` is (time, point), with the points in the order of their quadrats and then of their labels."""
    census, shape = structure.census, structure.data.quadrats.tiles.present.shape
    places = (census._point_quadrat, *np.divmod(structure.slot, shape[2]))
    points = np.zeros(shape, np.int32)
    points[places] = np.arange(len(structure.slot))
    plain = Density.of(variables, log_density, structure.data)

    def read(draw: Callable[[str], np.ndarray]) -> dict[str, np.ndarray]:
        return plain.read(draw) | {"true_state": draw("occupants")[places[0], places[1], :, places[2]].T.astype(int)}

    shapes = plain.shapes | {"true_state": (len(census._times), len(structure.slot))}
    return Density(log_density, (structure.data, points), shapes, read)
