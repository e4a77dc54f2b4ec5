"""The blocks of a sweep, and the information that shapes them."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.scipy.special import logit

from jaxocc.multistate.arrays import Community, Data, Quadrat
from jaxocc.multistate.density import TINY, Support, support
from jaxocc.multistate.regression import coefficients, occupants, predictor, transitions
from jaxocc.multistate.regression.predictor import Coefficients, moves_of
from jaxocc.multistate.regression.state import Course, Point, State, as_read, courses, error_rates
from jaxocc.multistate.regression.transitions import Neighborhood, by_quadrat, link_matrices
from jaxocc.multistate.sampler.occupants import swap_occupants
from jaxocc.multistate.sampler.reading_error import move_error
from jaxocc.multistate.sampler.sweep import FAST_MOVES, over_quadrats
from jaxocc.sampling.dirichlet import draw_dirichlet
from jaxocc.sampling.hmc import accept
from jaxocc.sampling.indexing import sum_by
from jaxocc.spatial.smoother import Kernel

_BANDWIDTH_STEPS = 3


def _changed(state: State, **fields: object) -> State:
    return state._replace(point=state.point._replace(**fields))  # type: ignore[arg-type]


def _with_parameters(state: State, **fields: Array) -> State:
    parameters, z = state.point.communities
    return _changed(state, communities=Community(parameters._replace(**fields), z))


def draw_occupants(key: Array, state: State, data: Data) -> State:
    def one(keys: Array, community: Community, course: Course, quadrat: Quadrat) -> Array:
        z = occupants.draw_occupants(keys[0], community, course, quadrat, data)
        if not data.crowded:
            return z
        log_prior = partial(course.log_prior, quadrat=quadrat)
        return swap_occupants(keys[1], community._replace(occupants=z), quadrat, data, log_prior).occupants

    point, keys = state.point, jr.split(key, (len(data.quadrats.gaps), 2))
    z = over_quadrats(data, one, keys, as_read(point, data), courses(point, data), data.quadrats)
    return _changed(state, communities=point.communities._replace(occupants=z))


def _support(point: Point, kernel: Kernel, data: Data) -> Support:
    """Of all quadrats, under one kernel."""
    return over_quadrats(
        data, lambda z, quadrat: support(z, kernel, quadrat, data), point.communities.occupants, data.quadrats
    )


def _shared_kernel(point: Point, data: Data) -> Kernel:
    return data.kernel_of(jax.tree.map(lambda leaf: leaf[0], point.communities.parameters))


def update_errors(key: Array, state: State, data: Data) -> State:
    """With a formula, the kernel moves with the rate of an average reading, which is the intercept's."""
    point, (kernel_key, effects_key) = state.point, jr.split(key)
    if (effects := point.error) is None or data.errors is None:
        return _changed(state, communities=FAST_MOVES["update_error"](key, point.communities, data.quadrats, data))
    design, parameters, start = data.errors.design, point.communities.parameters, effects

    def at(rate: Array) -> predictor.Effects:
        return start._replace(values=start.values.at[0, 0].set(logit(rate)))

    def of_rate(rate: Array, found: Support) -> Array:
        log_likelihood = found.log_likelihood(error_rates(at(rate).values, data))
        return log_likelihood + predictor.log_prior(at(rate), design) - jnp.log1p(-rate)

    first = jax.tree.map(lambda leaf: leaf[0], parameters)._replace(error_rate=jax.nn.sigmoid(effects.values[0, 0]))
    moved = move_error(kernel_key, first, lambda kernel: _support(point, kernel, data), of_rate, data)
    found = _support(point, data.kernel_of(moved), data)
    effects, tuning = coefficients.update_effects(
        effects_key,
        at(moved.error_rate),
        state.tuning["error"],
        design,
        lambda values: found.log_likelihood(error_rates(values, data)),
        state.climbing,
    )
    state = _with_parameters(state, kernel=jnp.broadcast_to(moved.kernel, parameters.kernel.shape))
    return _changed(state, error=effects)._replace(tuning=state.tuning | {"error": tuning})


def error_information(point: Point, data: Data) -> Array:
    """Each reading's squared score."""
    assert point.error is not None and data.errors is not None
    found, rates = _support(point, _shared_kernel(point, data), data), error_rates(point.error.values, data)
    scores = rates * (1 - rates) * (found.share - found.correct) / jnp.maximum(found.likelihood(rates), TINY)
    rows = coefficients.mean_rows(data.errors.design, jnp.ones(1, jnp.float32))
    return coefficients.gram(rows, sum_by(scores**2, data.errors.cell, len(rows))[None])


def _lift(neighborhood: Neighborhood, held: Array, data: Data) -> Array:
    share = transitions.shares(neighborhood.bandwidth, held[:-1], data)
    return transitions.log_lift(neighborhood.coef, share, held[:-1])


def _likelihood(point: Point, data: Data) -> Callable[[Coefficients], Array]:
    """Each cell's log likelihood of its true states. Those in skipped years are marginalised, but for neighbours."""
    assert data.transitions is not None
    held = transitions.indicators(point.communities.occupants, data)
    counts = transitions.count_moves(held, data.transitions.active.shape[1])
    lift = point.neighborhood and _lift(point.neighborhood, held, data)

    def by_cell(values: Coefficients) -> Array:
        if lift is None:
            return (counts * jnp.log(jnp.maximum(link_matrices(values, data), TINY))).sum(axis=(0, 1, 2))
        logs = transitions.log_chances(by_quadrat(link_matrices(values, data), data), held, lift)
        return logs.sum(axis=0).reshape(counts.shape[-1], -1).sum(axis=1)

    return by_cell


def update_transitions(key: Array, state: State, data: Data) -> State:
    point, (effects_key, initial_key) = state.point, jr.split(key)
    if point.transition is None or data.transitions is None:
        return _changed(state, communities=FAST_MOVES["draw_dynamics"](key, point.communities, data.quadrats, data))
    design, tuning, by_cell = data.transitions.design, state.tuning["transition"], _likelihood(point, data)
    effects, tuning = coefficients.update_effects(
        effects_key, point.transition, tuning, design, lambda values: by_cell(values).sum(dtype=float), state.climbing
    )
    first = transitions.indicators(point.communities.occupants, data)[0].sum(axis=-1)
    state = _with_parameters(state, initial=draw_dirichlet(initial_key, first + data.initial_prior[:, None]).T)
    return _changed(state, transition=effects)._replace(tuning=state.tuning | {"transition": tuning})


def update_quadrats(key: Array, state: State, data: Data) -> State:
    """The effects that belong to one quadrat alone."""
    if (effects := state.point.transition) is None or data.transitions is None:
        return state
    given = state.tuning["transition"], data.transitions.design, _likelihood(state.point, data)
    for group, level in data.transitions.cell_levels.items():
        effects = coefficients.update_levels(jr.fold_in(key, group), effects, *given, group, level)
    return _changed(state, transition=effects)


def transition_information(point: Point, data: Data) -> dict[str, Array]:
    """Each move's, as if it were binomial and a run of skipped years were one step.

    The neighbourhood's has the products of its shares with the values' columns, and last their squares.
    """
    assert point.transition is not None and data.transitions is not None
    design, held = data.transitions.design, transitions.indicators(point.communities.occupants, data)
    (to, start), cells, before = moves_of(data.states), data.transitions.active.shape[1], held[:-1]
    links = by_quadrat(link_matrices(point.transition.values, data), data)
    share = point.neighborhood and transitions.shares(point.neighborhood.bandwidth, before, data)
    chances = transitions.next_chances(links, before, point.neighborhood and _lift(point.neighborhood, held, data))

    def add(sums: dict[str, Array], link: Array) -> tuple[dict[str, Array], None]:
        def by_cell(values: Array) -> Array:
            return (values[to] * before[link][start]).reshape(len(to), cells, -1).sum(axis=-1)

        steps = (data.link == link).astype(jnp.float32)
        rows, weights = coefficients.mean_rows(design, steps / steps.sum()), chances[link] * (1 - chances[link])
        found = {"transition": coefficients.gram(rows, by_cell(weights))}
        if share is not None:
            squares = by_cell(weights * share[link] ** 2).sum(axis=1)
            found["neighborhood"] = jnp.column_stack([by_cell(weights * share[link]) @ rows, squares])
        return {name: sums.get(name, 0) + each.astype(float) for name, each in found.items()}, None

    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape), jax.eval_shape(add, {}, 0)[0])
    return lax.scan(add, zeros, jnp.arange(len(before)))[0]


def neighborhood_log_prior(neighborhood: Neighborhood, data: Data) -> Array:
    """Of its coefficients and the log of its bandwidth."""
    assert data.neighborhood is not None
    pairs = zip((neighborhood.coef, jnp.log(neighborhood.bandwidth)), data.neighborhood, strict=True)
    return jnp.stack([-(((value - mean) / sd) ** 2).sum() / 2 for value, (mean, sd) in pairs]).sum()


def update_neighborhood(key: Array, state: State, data: Data) -> State:
    """Its coefficients move with the values that would make up for them, which is a shear. Then its bandwidth."""
    point, (coef_key, bandwidth_key) = state.point, jr.split(key)
    if (start := point.neighborhood) is None:
        return state
    assert point.transition is not None and data.transitions is not None and data.neighborhood is not None
    effects, design, tuning = point.transition, data.transitions.design, state.tuning["neighborhood"]
    held, to = transitions.indicators(point.communities.occupants, data), moves_of(data.states)[0]
    share = transitions.shares(start.bandwidth, held[:-1], data)
    cross, squares = tuning.information[:, :-1], tuning.information[:, -1]
    roots = coefficients.mass_roots(effects, state.tuning["transition"], design)
    shear = cho_solve((roots, True), cross[..., None])[..., 0]
    precision = sum_by(jnp.maximum(squares - (cross * shear).sum(axis=1), 0), jnp.asarray(to), data.states)
    spread = lax.rsqrt(precision + data.neighborhood.coef[1] ** -2)

    def sheared(coef: Array) -> predictor.Effects:
        return effects._replace(values=effects.values - shear * (coef - start.coef)[to, None])

    def of_coef(coef: Array) -> Array:
        links = by_quadrat(link_matrices(sheared(coef).values, data), data)
        prior = predictor.log_prior(sheared(coef), design) + neighborhood_log_prior(start._replace(coef=coef), data)
        return transitions.log_likelihood(links, held, transitions.log_lift(coef, share, held[:-1])) + prior

    sizes = tuning.step_size.size
    moved = coefficients.trajectory(
        coef_key, of_coef, start.coef, lambda white: spread * white, sizes[0], state.climbing
    )
    links = by_quadrat(link_matrices(sheared(moved.position).values, data), data)

    def of_bandwidth(bandwidth: Array) -> Array:
        each = Neighborhood(moved.position, bandwidth)
        return transitions.log_likelihood(links, held, _lift(each, held, data)) + neighborhood_log_prior(each, data)

    def step(now: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], Array]:
        stride_key, coin_key = jr.split(key)
        proposal = now[0] * jnp.exp(sizes[1] * jr.normal(stride_key))
        taken = accept(coin_key, (log_density := of_bandwidth(proposal)) - now[1])
        return (jnp.where(taken, proposal, now[0]), jnp.where(taken, log_density, now[1])), taken

    first = start.bandwidth, of_bandwidth(start.bandwidth)
    (bandwidth, _), taken = lax.scan(step, first, jr.split(bandwidth_key, _BANDWIDTH_STEPS))
    tuning = tuning._replace(acceptance=jnp.stack([moved.acceptance, taken.mean(dtype=float)]))
    state = _changed(state, transition=sheared(moved.position), neighborhood=Neighborhood(moved.position, bandwidth))
    return state._replace(tuning=state.tuning | {"neighborhood": tuning})
