"""The draw of one quadrat's true states, when matrices and error rates differ among points, or neighbours matter.

Given all the other points' histories, a point's is still a hidden Markov chain. Its state at one time bears on the
readings then, and on its neighbours' next moves; and its own matrices depend only on those others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jaxtyping import Float, Int

from jaxocc.multistate.arrays import Community, Data, Quadrat
from jaxocc.multistate.density import TINY
from jaxocc.multistate.regression.state import Course
from jaxocc.multistate.regression.transitions import from_own_state, neighbor_weights
from jaxocc.multistate.sampler import occupants as alike
from jaxocc.multistate.sampler.occupants import WHOLE, evidence_of, in_lanes, of, parted, pinned
from jaxocc.multistate.sampler.rounds import draw_occupants_in_rounds
from jaxocc.sampling.backend import for_gpu
from jaxocc.sampling.fusion import one_kernel, row_major, uniforms
from jaxocc.sampling.markov import draw_path
from jaxocc.spatial.smoother import smooth, tile_weights

Path = Int[Array, " time"]


class Readings(NamedTuple):
    """Their likelihoods over their error rates, in multiples of 1 / WHOLE: `nearby`, plus `odds` if they are right."""

    shown: Int[Array, "time reading slot"]
    odds: Float[Array, "time reading slot"]  # of landing on the mark
    weights: Int[Array, "source slot"]
    nearby: Int[Array, "time reading slot"]
    right: Float[Array, "time reading slot"]  # `odds` or 0

    def _own(self, slot: Array) -> Array:
        return jnp.arange(self.shown.shape[-1], dtype=slot.dtype) == slot

    def without(self, slot: Array, path: Path) -> "Readings":
        given = jnp.where(self.shown == path[:, None, None], of(self.weights, slot), 0)
        return self._replace(nearby=self.nearby - given, right=jnp.where(self._own(slot), 0, self.right))

    def with_(self, slot: Array, path: Path) -> "Readings":
        shows = self.shown == path[:, None, None]
        nearby = self.nearby + jnp.where(shows, of(self.weights, slot), 0)
        return self._replace(nearby=nearby, right=jnp.where(self._own(slot) & shows, self.odds, self.right))

    def evidence(self, slot: Array, states: int) -> Float[Array, "time state"]:
        """Of a point that has been taken out."""
        with_it = (self.nearby + of(self.weights, slot)).astype(jnp.float32)
        with_it += jnp.where(self._own(slot), self.odds, self.right)
        return evidence_of(self.nearby.astype(jnp.float32) + self.right, with_it, self.shown, states)


class Neighbors(NamedTuple):
    """Every point's moves. The weight of one is `leaving` times `lift`, against `staying`."""

    coef: Float[Array, " state"]
    weights: Float[Array, "source slot"]
    lift: Float[Array, "link state slot"]  # exp(coef * share)
    leaving: Float[Array, "link state slot"]  # 0 at the point's own state
    staying: Float[Array, "link slot"]
    moved: Float[Array, "link state slot"]  # 1 at the state that took the point, if one did

    @staticmethod
    def _moves(links: Array, paths: Int[Array, "time slot"]) -> tuple[Array, Array, Array]:
        held = jax.nn.one_hot(paths, links.shape[1], dtype=links.dtype, axis=1)
        chances, others = from_own_state(links, held[:-1]), 1 - held[:-1]
        return chances * others, (chances * held[:-1]).sum(axis=1), held[1:] * others

    @classmethod
    def of(cls, course: Course, paths: Int[Array, "time slot"], quadrat: Quadrat) -> "Neighbors":
        assert course.neighborhood is not None
        coef = course.neighborhood.coef.astype(jnp.float32)
        weights = neighbor_weights(course.neighborhood.bandwidth, quadrat.tiles)
        shares = jax.nn.one_hot(paths[:-1], len(coef), dtype=jnp.float32, axis=1) @ weights
        return cls(coef, weights, jnp.exp(coef[:, None] * shares), *cls._moves(course.into[1:], paths))

    def _factor(self, slot: Array, sign: int = 1) -> Float[Array, "state slot"]:
        """By which this point lifts the others' moves to the state that it holds."""
        return jnp.exp(sign * self.coef[:, None] * of(self.weights, slot))

    def _lifted(self, slot: Array, path: Path, sign: int) -> "Neighbors":
        holds = path[:-1, None, None] == jnp.arange(len(self.coef), dtype=path.dtype)[:, None]
        return self._replace(lift=self.lift * jnp.where(holds, self._factor(slot, sign), 1))

    def without(self, slot: Array, path: Path) -> "Neighbors":
        return self._lifted(slot, path, -1)

    def with_(self, slot: Array, path: Path, into: Float[Array, "time to from"]) -> "Neighbors":
        own = zip(
            (self.leaving, self.staying, self.moved), self._moves(into[1:, ..., None], path[:, None]), strict=True
        )
        leaving, staying, moved = (lax.dynamic_update_slice_in_dim(old, new, slot, -1) for old, new in own)
        return self._lifted(slot, path, 1)._replace(leaving=leaving, staying=staying, moved=moved)

    def evidence(self, slot: Array) -> Float[Array, "time state"]:
        """The chance of the others' next moves, for a point that has been taken out."""
        odds = self.leaving * self.lift
        scale = 1 / sum((odds[:, state] for state in range(len(self.coef))), self.staying)
        growth = (1 + odds * scale[:, None] * (self._factor(slot) - 1)).prod(axis=-1)
        logs = self.coef * (self.moved * of(self.weights, slot)).sum(axis=-1) - jnp.log(
            jnp.clip(growth, TINY, 1 / TINY)
        )
        return jnp.exp(jnp.pad(logs - logs.max(axis=1, keepdims=True), ((0, 1), (0, 0))))

    def matrices(self, slot: Array, into: Float[Array, "time to from"]) -> Float[Array, "time to from"]:
        links = into[1:] * jnp.where(jnp.eye(len(self.coef), dtype=bool), 1, of(self.lift, slot, -1)[..., None])
        return jnp.concatenate([into[:1], links / links.sum(axis=1, keepdims=True)])


def _scan_tile(
    levels: Float[Array, "slot time"],
    paths: Int[Array, "slot time"],
    pins: Int[Array, "slot time"] | None,
    into: Float[Array, "cell time to from"],
    readings: Readings,
    neighbors: Neighbors | None,
) -> Int[Array, "slot time"]:
    """`readings` have no point in them yet."""
    states, slots = into.shape[-1], jnp.arange(len(paths), dtype=jnp.uint32)
    draw = draw_path if neighbors is None else one_kernel(draw_path)

    def visit(carry: tuple[Readings, Neighbors | None], slot: Array) -> tuple[tuple[Readings, Neighbors | None], Array]:
        readings, neighbors = carry
        readings = readings.without(slot, of(paths, slot))
        evidence = readings.evidence(slot, states)
        own = matrices = into[0] if len(into) == 1 else of(into, slot)
        if pins is not None:
            evidence = pinned(evidence, of(pins, slot))
        if neighbors is not None:
            neighbors = neighbors.without(slot, of(paths, slot))
            evidence, matrices = jnp.maximum(evidence * neighbors.evidence(slot), TINY), neighbors.matrices(slot, own)
        drawn = draw(of(levels, slot), matrices, evidence)
        return (readings.with_(slot, drawn), neighbors and neighbors.with_(slot, drawn, own)), drawn

    readings = lax.scan(lambda so_far, slot: (so_far.with_(slot, of(paths, slot)), None), readings, slots)[0]
    return lax.scan(visit, (readings, neighbors), slots)[1]


def draw_occupants(key: Array, community: Community, course: Course, quadrat: Quadrat, data: Data) -> Array:
    """Each point's whole history in turn. The community's error rate may be one for each reading."""
    (parameters, occupants), (source_key, path_key), tiles = community, jr.split(key), quadrat.tiles
    if for_gpu() and course.neighborhood is None:
        return draw_occupants_in_rounds(key, community, quadrat, data, course.into).occupants
    if course.into.shape[-1] == 1 and course.neighborhood is None and not parameters.error_rate.ndim:
        return alike.draw_occupants(key, community, quadrat, data, course.into[..., 0]).occupants
    (number, size), kernel = tiles.present.shape, data.kernel_of(parameters)
    pins, shown = parted(source_key, community, quadrat, data)
    totals = jnp.maximum(smooth(tiles, kernel, jnp.ones((number, 1, size), jnp.float32)), 1)
    weights = in_lanes((tile_weights(tiles, kernel) / totals * WHOLE + 0.5).astype(jnp.int32), 0)
    odds = jnp.broadcast_to((WHOLE * (1 / parameters.error_rate - 1)).astype(jnp.float32), shown.shape)
    shown, odds = in_lanes(shown, -1), in_lanes(odds, 0)
    into = jnp.moveaxis(course.into, -1, 0)
    into = into.reshape(number, size, *into.shape[1:]) if len(into) > 1 else jnp.tile(into, (number, 1, 1, 1, 1))
    arrays = uniforms(path_key, (number, size, occupants.shape[1])), occupants.swapaxes(1, 2), pins, into
    readings = Readings(shown, odds, weights, jnp.zeros_like(shown), jnp.zeros_like(odds))
    scan = jax.vmap(_scan_tile, (0, 0, 0, 0, 0, None))
    if course.neighborhood is None:
        return row_major(one_kernel(scan)(*arrays, readings, None).swapaxes(1, 2))
    return row_major(scan(*arrays, readings, Neighbors.of(course, occupants[0], quadrat)).swapaxes(1, 2))
