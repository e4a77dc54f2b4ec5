"""The sampler: its start, its warm-up, and what it records."""

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jax.scipy.special import logit

from jaxocc.engine.sampler import Sampler, Values, Warmup
from jaxocc.multistate import arrays
from jaxocc.multistate.arrays import Community, Data, Design
from jaxocc.multistate.regression import focus, moves, predictor, transitions
from jaxocc.multistate.regression.predictor import Effects
from jaxocc.multistate.regression.state import Point, State, Tuning, error_rates
from jaxocc.multistate.regression.transitions import Neighborhood
from jaxocc.multistate.sampler import rounds
from jaxocc.multistate.sampler import sweep as plain
from jaxocc.sampling.adaptation import StepSize

WARMUP = 500
_CLIMB, _RENEW_EVERY = 10, 10  # sweeps
_ACCEPTANCE = {"transition": (0.8, 0.8), "error": (0.8, 0.8), "neighborhood": (0.8, 0.45)}


def _effects(key: Array, given: Values, intercepts: Array, design: Design) -> Effects:
    """As given, or else scattered."""
    keys, (outcomes, terms) = jr.split(key, 3), design.prior_mean.shape
    coef = (0.2 * jr.normal(keys[0], (outcomes, terms))).at[:, 0].add(intercepts)
    sds = jnp.minimum(design.sd_scales, 1) * jr.uniform(keys[1], (outcomes, len(design.groups)), minval=0.1, maxval=0.5)
    return predictor.from_named(keys[2], given, Effects(coef, sds), design)


def point_at(key: Array, given: Values, data: Data) -> Point:
    """From parameters on the scale of the posterior. Those not given are scattered about what the readings suggest."""
    keys, communities = jr.split(key, 4), plain.init(jr.fold_in(key, 4), data, given).communities
    parameters, transition, error, neighborhood = communities.parameters, None, None, None
    if data.transitions is not None:
        mean = parameters.transition.mean(axis=0)
        log_odds = jnp.log(mean / jnp.diagonal(mean))[predictor.moves_of(data.states)]
        transition = _effects(keys[0], given, log_odds, data.transitions.design)
    if data.errors is not None:
        error = _effects(keys[1], given, logit(parameters.error_rate[:1]), data.errors.design)
        kernel = jnp.broadcast_to(parameters.kernel[0], parameters.kernel.shape)
        communities = communities._replace(parameters=parameters._replace(kernel=kernel))
    if data.neighborhood is not None:
        coef = given.get("neighborhood_coef", jr.uniform(keys[2], (data.states,), minval=-1, maxval=2))
        drawn = data.spacing * jnp.exp(data.neighborhood.bandwidth[0] + jr.uniform(keys[3]) - 0.5)
        neighborhood = Neighborhood(coef, given.get("neighborhood_bandwidth", drawn) / data.spacing)
    return Point(communities, transition, error, neighborhood)


def _information(point: Point, data: Data) -> dict[str, Array]:
    found = {} if point.transition is None else moves.transition_information(point, data)
    return found if point.error is None else found | {"error": moves.error_information(point, data)}


def state_at(point: Point, data: Data) -> State:
    sizes, found = StepSize.start(jnp.full(2, 0.3)), _information(point, data)
    tuning = {name: Tuning(each, sizes, jnp.ones(2)) for name, each in found.items()}
    return State(point, tuning, jnp.bool_(False), focus.start(point, data))


def init(key: Array, data: Data, start: Values) -> State:
    return state_at(point_at(key, start, data), data)


def adapt(state: State, data: Data, warmup: Warmup) -> State:
    """The information is averaged, with more weight on the latest, until the step sizes must settle."""
    done, climb = warmup.iteration, jnp.minimum(_CLIMB, warmup.total // 5)
    old = {name: each.information for name, each in state.tuning.items()}

    def renewed() -> dict[str, Array]:
        weight = jnp.where(done < climb, 0.7, 0.25)
        return jax.tree.map(lambda before, now: before + weight * (now - before), old, _information(state.point, data))

    found = lax.cond(((done < climb) | (done % _RENEW_EVERY == 0)) & (done < 0.8 * warmup.total), renewed, lambda: old)
    tuning = {
        name: each._replace(
            information=found[name],
            step_size=each.step_size.update(each.acceptance, jnp.array(_ACCEPTANCE[name]), done + 1 == warmup.total, 1),
        )
        for name, each in state.tuning.items()
    }
    return state._replace(tuning=tuning, climbing=done + 1 < climb)


def values_at(point: Point, data: Data) -> Values:
    """A quadrat's `transition` and `error_rate` are its means, where a formula gives it many."""
    parameters, occupants = point.communities
    found: Values = {}
    if point.transition is not None and data.transitions is not None:
        found |= predictor.named(point.transition, data.transitions.design)
        mean = transitions.mean_matrices(point.transition.values, point.neighborhood, occupants, data)
        parameters = parameters._replace(transition=mean)
    if point.error is not None and data.errors is not None:
        found |= predictor.named(point.error, data.errors.design)
        rates = error_rates(point.error.values, data).astype(float)
        parameters = parameters._replace(error_rate=rates.mean(axis=(1, 2, 3, 4), where=data.quadrats.readings >= 0))
    if point.neighborhood is not None:
        found["neighborhood_coef"] = point.neighborhood.coef
        found["neighborhood_bandwidth"] = point.neighborhood.bandwidth * data.spacing
    return found | plain.record(arrays.State(Community(parameters, occupants)), data)


def record(state: State, data: Data) -> Values:
    return values_at(state.point, data)


def stats(state: State, data: Data) -> Values:
    return {f"{name}_acceptance": each.acceptance[0] for name, each in state.tuning.items()}


def track(state: State, data: Data) -> Values:
    return plain.track(arrays.State(state.point.communities), data)


def snapshot(state: State, data: Data) -> Values:
    return plain.snapshot(arrays.State(state.point.communities), data)


def working_bytes(data: Data) -> int:
    """For the matrices and their gradient, the mass matrices, and the neighbourhoods' kernels."""
    designs = [each.design for each in (data.transitions, data.errors) if each is not None]
    sizes = [(len(each.prior_mean), len(each.columns) + len(predictor.group_of(each)), each) for each in designs]
    needed = sum(outcomes * (32 * size**2 + 60 * each.columns[0].size) for outcomes, size, each in sizes)
    present, needed = data.quadrats.tiles.present, needed + rounds.working_bytes(data)
    return needed + present.size * (12 * present.shape[-1] + 40 * data.states * (1 + len(data.link)))


_BLOCKS = moves.draw_occupants, moves.update_errors, moves.update_transitions, moves.update_quadrats
SAMPLER = Sampler(
    init, (*_BLOCKS, moves.update_neighborhood, focus.scan_slow_quadrats), record, adapt, stats, track, snapshot
)
