"""The approximation as a `Sampler`: each warm-up sweep is a step of the search, and later ones only draw."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.community.sampler.data import Data, Point
from jaxocc.community.sampler.laplace.expansion import (
    Expansion,
    Normal,
    Tilt,
    effects_of,
    expanded,
    hyperparameters,
    log_weights,
    normal,
    placed,
    sizes,
    tilt_at,
    vectors_of,
    with_hyperparameters,
)
from jaxocc.community.sampler.sweep import WITHOUT_MOVES, scattered_start
from jaxocc.engine.sampler import Values, Warmup
from jaxocc.errors import InputError
from jaxocc.sampling.hmc import accept, normal_like
from jaxocc.sampling.newton import Stencil
from jaxocc.sampling.proposal import Proposal
from jaxocc.sampling.pytree import pytree

MOST_VALUES = 100  # of a species
_FIRST_SD, _LONGEST_STEP = 0.2, 1.0  # in logits
_WEIGHTS, _SLOWING = (0.05, 0.6), 0.6
_SETTLED, _REACH, _FAR = 0.1, 4.0, 1e9  # in sds


@pytree
class State(Point):
    """In the warm-up its point is the centre of the expansion, and afterwards a draw.

    Attributes:
        tilted: whether the `tilt` has been found, which is done once, when the search has nearly settled.
        weights: of each species' fresh expansion against its last. One falls if that species' `steps` grow.
        distance: the length of the last step of the whole search, in sds.
        drawing: whether the next sweep draws. The warm-up holds it back.
        log_weights: of each species' likelihood over its expansion, at this draw.
    """

    expansion: Expansion
    tilt: Tilt
    tilted: Array
    normal: Normal
    proposal: Proposal
    weights: Array
    steps: Array
    distance: Array
    drawing: Array
    log_weights: Array

    @property
    def settled(self) -> Array:
        return self.tilted & (self.distance < _SETTLED)


def require_suited(data: Data) -> None:
    instead = 'leave out method="laplace".'
    if data.factors:
        raise InputError(f"Factors can rotate, so their posterior is far from normal. Set factors=0, or {instead}")
    if (count := sum(sizes(data).values())) > MOST_VALUES:
        raise InputError(
            f"Each species has {count:,} effects, and with over {MOST_VALUES} a normal distribution would be slower "
            f"than sampling. Use groups with fewer levels, or {instead}"
        )


def working_bytes(data: Data) -> int:
    return 160 * data.species * sum(sizes(data).values()) ** 2


def init(key: Array, data: Data, start: Values) -> State:
    point = scattered_start(key, data, start)
    center, means = vectors_of(point.effects, data), sum(each.size for each in point.means.values())
    identity = jnp.tile(jnp.eye(center.shape[1]), (data.species, 1, 1))
    return State(
        **vars(point) | {"effects": effects_of(center, data)},
        expansion=Expansion(0 * identity, 0 * center),
        tilt=Tilt(jnp.zeros(means), 0 * hyperparameters(point)),
        tilted=jnp.bool_(False),
        normal=Normal(jnp.zeros(means), jnp.eye(means), _FIRST_SD * identity, jnp.zeros(())),
        proposal=Proposal.start(hyperparameters(point)),
        weights=jnp.ones(data.species),
        steps=jnp.full(data.species, _FAR),
        distance=jnp.full((), _FAR),
        drawing=jnp.bool_(False),
        log_weights=jnp.zeros(data.species),
    )


def _search_step(state: State, data: Data) -> State:
    """The sds wait until the species are near their places."""
    center, here, near = vectors_of(state.effects, data), hyperparameters(state), state.distance < _FAR
    fresh = expanded(center, state.normal.axes, data)
    expansion = jax.tree.map(lambda was, new: was + (state.weights * (new - was).T).T, state.expansion, fresh)

    stencil = Stencil(state.proposal.covariance, [])
    points = here + stencil.offsets
    step = stencil.step(
        lax.map(
            lambda at: normal(expansion, state.tilt, with_hyperparameters(at, state, data), data).log_marginal, points
        )
    )
    moved = with_hyperparameters(mode := here + near * step.change, state, data)

    given = normal(expansion, state.tilt, moved, data)
    means, vectors = placed((0 * given.mean, 0 * center), given, expansion, moved, data)
    longest = jnp.abs(change := vectors - center).max(axis=1, keepdims=True)
    steps = jnp.abs(change / jnp.linalg.norm(given.axes, axis=1)).max(axis=1)
    slower = (steps > state.steps) & (steps > _SETTLED / 2)
    return replace(
        moved,
        effects=effects_of(center + change / jnp.maximum(longest / _LONGEST_STEP, 1), data),
        means=means,
        expansion=expansion,
        normal=given,
        proposal=Proposal(mode, jnp.where(near, step.covariance, state.proposal.covariance), jnp.ones(())),
        distance=jnp.where(near | (longest.max() < _LONGEST_STEP), jnp.maximum(2 * steps.max(), step.sds), _FAR),
        weights=jnp.where(near, jnp.clip(state.weights * jnp.where(slower, _SLOWING, 1), *_WEIGHTS), 1),
        steps=steps,
    )


def optimise(state: State, data: Data, warmup: Warmup) -> State:
    def tilted() -> State:
        return replace(state, tilt=tilt_at(state, state.normal, state.expansion, data), tilted=jnp.bool_(True))

    due = ~state.tilted & (state.distance < 3 * _SETTLED)
    state = lax.cond(due, tilted, lambda: state)
    state = lax.cond(state.settled & ~due, lambda: state, lambda: _search_step(state, data))
    return replace(state, drawing=warmup.iteration + 1 >= warmup.total)


def _draw(key: Array, state: State, data: Data) -> State:
    """The sds take a Metropolis step. The expansion holds only near its centre, so none may grow far."""
    (draw_key, coin_key, noise_key), proposal, here = jr.split(key, 3), state.proposal, hyperparameters(state)
    moved = with_hyperparameters(drawn := proposal.draw(draw_key, here), state, data)
    moved = replace(moved, normal=normal(state.expansion, state.tilt, moved, data))
    log_ratio = moved.normal.log_marginal - state.normal.log_marginal
    log_ratio += proposal.log_reference(here) - proposal.log_reference(drawn)
    trusted = (drawn - proposal.center < _REACH * jnp.sqrt(jnp.diagonal(proposal.covariance))).all()
    state = lax.cond(trusted & accept(coin_key, log_ratio), lambda: moved, lambda: state)

    noise = normal_like(noise_key, (state.normal.mean, state.expansion.shift))
    means, vectors = placed(noise, state.normal, state.expansion, state, data)
    return replace(
        state, effects=effects_of(vectors, data), means=means, log_weights=log_weights(vectors, state.expansion, data)
    )


def draw(key: Array, state: State, data: Data) -> State:
    return lax.cond(state.drawing, lambda: _draw(key, state, data), lambda: replace(state, drawing=jnp.bool_(True)))


def stats(state: State, data: Data) -> Values:
    return {"settled": state.settled, "log_weight": state.log_weights}


SAMPLER = replace(WITHOUT_MOVES, init=init, blocks=(draw,), adapt=optimise, stats=stats)
