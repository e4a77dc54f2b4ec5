"""New true states and readings, one step after another."""

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jaxtyping import Int

from jaxocc.multistate.arrays import Community, Data, Quadrat
from jaxocc.multistate.regression.state import Course, Point, as_read, courses
from jaxocc.multistate.regression.transitions import next_chances
from jaxocc.multistate.simulate import simulate_readings
from jaxocc.sampling.markov import pick


def _occupants(key: Array, course: Course, quadrat: Quadrat) -> Int[Array, "tile time slot"]:
    (number, size), (times, states) = quadrat.tiles.present.shape, course.into.shape[:2]
    levels = jr.uniform(key, (times, number * size), course.into.dtype)

    def step(last: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        before = jax.nn.one_hot(last, states, dtype=levels.dtype, axis=0)[None]
        state = pick(now[0], next_chances(now[1][None], before, course.lift(before, quadrat))[0])
        return state, state

    first = pick(levels[0], jnp.broadcast_to(course.into[0, :, 0], (states, number * size)))
    later = lax.scan(step, first, (levels[1:], course.into[1:]))[1]
    return jnp.vstack([first, later]).reshape(times, number, size).swapaxes(0, 1)


def with_new_occupants(key: Array, point: Point, data: Data) -> Point:
    drawn = jax.vmap(_occupants)(jr.split(key, len(data.quadrats.gaps)), courses(point, data), data.quadrats)
    return point._replace(communities=Community(point.communities.parameters, drawn))


def new_readings(key: Array, point: Point, data: Data) -> Int[Array, "quadrat tile time reading slot"]:
    keys = jr.split(key, len(data.quadrats.gaps))
    return jax.vmap(simulate_readings, (0, 0, 0, None))(keys, as_read(point, data), data.quadrats, data)
