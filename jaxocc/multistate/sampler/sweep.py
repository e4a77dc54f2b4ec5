"""The two samplers: a plain one that draws each reading's source, and a fast one that marginalises the sources."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.engine.sampler import Block, Sampler, Values
from jaxocc.multistate.arrays import Community, Data, Parameters, Quadrat, State
from jaxocc.multistate.density import misread
from jaxocc.multistate.sampler.dynamics import count_pairs, draw_dynamics
from jaxocc.multistate.sampler.occupants import draw_occupants, draw_occupants_given_sources, swap_occupants
from jaxocc.multistate.sampler.reading_error import update_error
from jaxocc.multistate.sampler.rounds import draw_occupants_in_rounds
from jaxocc.sampling.backend import for_gpu
from jaxocc.spatial.smoother import composition

Move = Callable[..., Community]  # of (key, community, quadrat, data)


def over_quadrats(data: Data, function: Callable[..., Any], *stacks: Any) -> Any:
    """Large grids go in turn: under `vmap`, each slice in a loop whose length follows the kernel is a gather."""
    if data.quadrats.tiles.grid is None or data.kernel in ("none", "full"):
        return jax.vmap(function)(*stacks)
    return lax.map(lambda each: function(*each), stacks)


def in_each(move: Move) -> Move:
    def moved(key: Array, communities: Community, quadrats: Quadrat, data: Data) -> Community:
        keys = jr.split(key, len(quadrats.gaps))
        return over_quadrats(data, partial(move, data=data), keys, communities, quadrats)

    return moved


def _draw_occupants(key: Array, community: Community, quadrat: Quadrat, data: Data) -> Community:
    return (draw_occupants_in_rounds if for_gpu() else draw_occupants)(key, community, quadrat, data)


def _swap_if_crowded(key: Array, communities: Community, quadrats: Quadrat, data: Data) -> Community:
    return in_each(swap_occupants)(key, communities, quadrats, data) if data.crowded else communities


# Each moves a stack of quadrats
PLAIN_MOVES: dict[str, Move] = {
    "draw_occupants": in_each(draw_occupants_given_sources),
    "swap_occupants": _swap_if_crowded,
    "update_error": in_each(partial(update_error, together=False)),
    "draw_dynamics": partial(draw_dynamics, overrelax=False),
}
FAST_MOVES: dict[str, Move] = {
    "draw_occupants": in_each(_draw_occupants),
    "swap_occupants": _swap_if_crowded,
    "update_error": in_each(update_error),
    "draw_dynamics": partial(draw_dynamics, overrelax=True),
}


def _block(name: str, move: Move) -> Block:
    def block(key: Array, state: State, data: Data) -> State:
        return State(move(key, state.communities, data.quadrats, data))

    block.__name__ = name
    return block


def _first_readings(readings: Array) -> Array:
    """Each point's first reading at each survey; where it has none, its last one before, or else its next."""

    def fill(last: Array, now: Array) -> tuple[Array, Array]:
        now = jnp.where(now < 0, last, now)
        return now, now

    states = readings[:, :, 0].swapaxes(0, 1)
    for reverse in (False, True):
        states = lax.scan(fill, jnp.full_like(states[0], -1), states, reverse=reverse)[1]
    return jnp.maximum(states, 0).swapaxes(0, 1)


def as_kernel(values: Values, default: Array, data: Data) -> Array:
    """(quadrat, 3) kernels from `bandwidth` and `bandwidth_corr`, on the scale of the posterior."""
    bandwidth = values["bandwidth"].reshape(-1, 2) / data.spacing if "bandwidth" in values else default[:, :2]
    return jnp.column_stack([bandwidth, values.get("bandwidth_corr", default[:, 2]).reshape(-1)])


def parameters_at(values: Values, data: Data) -> Parameters:
    """From every parameter, on the scale of the posterior."""
    stacked = {name: value if data.named else value[None] for name, value in values.items()}
    kernel = as_kernel(stacked, jnp.tile(jnp.array([1.0, 1.0, 0.0]), (len(data.quadrats.gaps), 1)), data)
    return Parameters(stacked["transition"], stacked["initial"], stacked["error_rate"], kernel)


def init(key: Array, data: Data, start: Values) -> State:
    """Take the readings as true, and scatter the parameters widely about what they then suggest."""
    quadrats, states = data.quadrats, data.states
    occupants = jax.vmap(_first_readings)(quadrats.readings)
    count, _, times, _ = occupants.shape
    paths = jnp.where(quadrats.tiles.present[:, :, None], occupants, -1).swapaxes(1, 2).reshape(count, times, -1)
    moves = jax.vmap(count_pairs, (0, 0, None))(paths[:, :-1], paths[:, 1:], states)
    uniform = jr.uniform(key, (count, states + 4, states), minval=0.01)
    transition = (1 + moves) * 4 ** uniform[:, :states]
    if data.shared:
        transition = jnp.broadcast_to(transition.sum(axis=0), transition.shape)
    initial, rest = 0.5 + uniform[:, states], uniform[:, states + 1 :]
    bandwidth = jnp.minimum(2.5, data.max_bandwidth) * 4 ** -rest[:, 0, [0, int(data.kernel != "isotropic")]]
    corr = rest[:, 1, 0] - 0.5 if data.kernel == "full" else jnp.zeros(count)
    drawn = {
        "transition": transition / transition.sum(axis=1, keepdims=True),
        "initial": initial / initial.sum(axis=1, keepdims=True),
        "error_rate": 0.15 + 0.6 * rest[:, 2, 0],
    }
    values = [start.get(name, value).reshape(value.shape) for name, value in drawn.items()]
    kernel = as_kernel(start, jnp.column_stack([bandwidth, corr]), data)
    return State(Community(Parameters(*values, kernel), occupants))  # type: ignore[call-arg]


def record(state: State, data: Data) -> Values:
    (transition, initial, error_rate, kernel), occupants = state.communities
    wrong = jax.vmap(misread)(occupants, data.quadrats).sum(axis=(1, 2, 3, 4), dtype=jnp.int32)
    read = (data.quadrats.readings >= 0).sum(axis=(1, 2, 3, 4), dtype=jnp.int32)
    values = {"transition": transition, "initial": initial, "error_rate": error_rate, "misread_rate": wrong / read}
    if data.kernel != "none":
        values["bandwidth"] = kernel[:, :2] * data.spacing
    if data.kernel == "full":
        values["bandwidth_corr"] = kernel[:, 2]
    return values if data.named else {name: value[0] for name, value in values.items()}


def track(state: State, data: Data) -> Values:
    parameters, occupants = state.communities
    local = over_quadrats(
        data, partial(composition, count=data.states), data.quadrats.tiles, data.kernel_of(parameters), occupants
    )
    return {"state_probability": jax.nn.one_hot(occupants, data.states, dtype=jnp.float32, axis=3), "local": local[0]}


def snapshot(state: State, data: Data) -> Values:
    return {"occupants": state.communities.occupants.astype(jnp.int8)}


def _sampler(moves: dict[str, Move]) -> Sampler:
    return Sampler(init, tuple(map(_block, moves, moves.values())), record, track=track, snapshot=snapshot)


PLAIN, FAST = _sampler(PLAIN_MOVES), _sampler(FAST_MOVES)
