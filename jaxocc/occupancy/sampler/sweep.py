"""The sweep, its start and its warm-up."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array

from jaxocc.engine.sampler import Sampler, Values, Warmup
from jaxocc.latent import naming
from jaxocc.latent.fixed import Coefficients
from jaxocc.latent.term import Effects
from jaxocc.occupancy.sampler import parameters
from jaxocc.occupancy.sampler.data import Data, Point
from jaxocc.occupancy.sampler.fisher import fisher_information, renew_fisher
from jaxocc.occupancy.sampler.hamiltonian import update_effects
from jaxocc.occupancy.sampler.recentring import recentre_groups
from jaxocc.occupancy.sampler.scales import level, update_scales
from jaxocc.occupancy.sampler.site_effects import update_site_effects
from jaxocc.occupancy.sampler.state import STORED_NAMES, MetropolisState, State, upgrade
from jaxocc.occupancy.sampler.stretch import stretch
from jaxocc.sampling.adaptation import StepSize
from jaxocc.sampling.hmc import HMCInfo
from jaxocc.sampling.proposal import Proposal

_ACCEPTANCE = 0.8
_RENEW_EVERY = 10
_CLIMB, _SEARCH = 12, 10  # sweeps
_SEARCH_WORTH = 30  # the sweeps of learning that the proposals from a search count as
_MANY_FOUND = 20_000  # units with a detection
_FIRST_MARGIN = 1.5
M = TypeVar("M", bound=MetropolisState)
S = TypeVar("S", bound=State)
T = TypeVar("T")


def _within_margin(given: Effects, own: Point, data: Data) -> Effects:
    """The user's start, unless it makes false detections likelier than true ones; or else ours, with those rarer."""
    if (margin := data.likelihood.margin(data.predict(replace(own, effects=given)))) is None:
        return given
    false = next(each for each in data.others if each.role == "false_positive")
    values = {term.name: own.effects[term.name] for term in false.terms if isinstance(term, Coefficients)}

    def margins(some: Effects) -> Array:
        return jnp.asarray(data.likelihood.margins(data.predict(replace(own, effects=own.effects | some))))

    # Each source's margin is linear in its own coefficients, and its gradient lowers the intercept
    slopes = jax.jacrev(margins)(values)
    squares = jnp.maximum(sum((each**2).sum(axis=1) for each in slopes.values()), 1e-3)
    steps = jnp.maximum(_FIRST_MARGIN - margins(values), 0) / squares
    lowered = own.effects | {name: each + steps @ slopes[name] for name, each in values.items()}
    return jax.tree.map(lambda theirs, other: jnp.where(margin > 0, theirs, other), given, lowered)


def scattered_start(key: Array, data: Data, start: Values) -> MetropolisState:
    """Intercepts near what the raw detections suggest, and moderate scales, all scattered."""
    scatter_key, terms_key = jr.split(key)
    scales = naming.first_scales(data.terms)
    coefficients = [term for term in data.terms.values() if isinstance(term, Coefficients)]
    sizes = [*map(len, scales.values()), *(each.size for each in coefficients)]
    noise, scatter = jr.uniform(scatter_key, (sum(sizes),), minval=-0.5, maxval=0.5), []
    for size in sizes:
        scatter.append(noise[:size])
        noise = noise[size:]

    scales = naming.given_scales(start, {name: each + scatter.pop(0) for name, each in scales.items()}, data.terms)
    moving = {name: scale[: data.terms[name].scalars] for name, scale in scales.items() if data.terms[name].scalars}
    caches = data.caches(scales)
    effects = parameters.draw_effects(terms_key, scales, caches, data)
    for fixed in coefficients:
        naive = data.likelihood.naive(data.predictor_of(fixed).role)
        effects[fixed.name] = scatter.pop(0).at[0].add(fixed.intercept * naive)
    given = effects | naming.given_effects(start, caches, data.terms)
    return MetropolisState(
        effects=_within_margin(given, Point(effects=effects, scales=scales, caches=caches), data),
        scales=scales,
        caches=caches,
        proposals={name: Proposal.start(scale) for name, scale in moving.items()},
        acceptances={name: jnp.zeros(()) for name in moving},
    )


def _levels(point: Point, data: Data) -> dict[str, Array]:
    return {role: level(predictor, role, data) for role, predictor in data.predict(point).items()}


def blank(function: Callable[[], T]) -> T:
    """Zeros in the shape of a function's result."""
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(function))


def untuned(key: Array, data: Data, start: Values) -> dict[str, Any]:
    """The fields of a first `State`, with None for the Fisher information."""
    first, one = scattered_start(key, data, start), jnp.ones(())
    return vars(first) | {
        "fisher": None,
        "renewal": one,
        "typical": first.effects,
        "levels": _levels(first, data),
        "yields": dict.fromkeys(first.proposals, one / 2),
        "step_size": StepSize.start(0.25),
        "climbing": jnp.bool_(False),
        "info": HMCInfo(one, jnp.bool_(False)),
    }


def init(key: Array, data: Data, start: Values) -> State:
    state = State(**untuned(key, data, start))
    return replace(state, fisher=blank(lambda: fisher_information(key, state, data)))


def _renewal(done: Array, total: Array) -> Array:
    """The information follows the first sweeps closely, and then becomes an average over the later ones."""
    due = (done < _RENEW_EVERY) | (done % _RENEW_EVERY == 0)
    return jnp.where(due, jnp.minimum(3 / (done / _RENEW_EVERY + 3), 0.7), 0)


def adapt_proposals(state: M, data: Data, warmup: Warmup) -> M:
    proposals = {
        name: each.learn(
            state.scales[name][: len(each.center)], state.acceptances[name], warmup.iteration.astype(float)
        )
        for name, each in state.proposals.items()
    }
    return replace(state, proposals=proposals)


def adapt(
    state: S,
    data: Data,
    warmup: Warmup,
    renewal: Callable[[Array, Array], Array] = _renewal,
    acceptance: float = _ACCEPTANCE,
    may_search: bool = True,
) -> S:
    """`renewal` is the weight of fresh information, after so many sweeps of so many. `acceptance` is HMC's aim."""
    done, climb = warmup.iteration.astype(float), jnp.minimum(_CLIMB, warmup.total / 10)
    if data.holds_sites and may_search:
        learnt = adapt_proposals(state, data, warmup._replace(iteration=warmup.iteration + _SEARCH_WORTH)).proposals
        state = replace(state, proposals=jax.tree.map(partial(jnp.where, state.climbing), state.proposals, learnt))
        climb = jnp.minimum(_SEARCH, warmup.total / 3)
    else:
        state = adapt_proposals(state, data, warmup)

    def averaged(old: Array, new: Array) -> Array:
        return old + (4 / (done + 4)).astype(old.dtype) * (new - old)

    worth = {name: 0.01 + state.acceptances[name] * each.stride**2 for name, each in state.proposals.items()}
    return replace(
        state,
        renewal=jnp.where(done + 1 < 0.9 * warmup.total, renewal(done, warmup.total), 0),
        typical=jax.tree.map(averaged, state.typical, state.effects),
        levels=jax.tree.map(averaged, state.levels, _levels(state, data)),
        yields=jax.tree.map(averaged, state.yields, worth),
        step_size=state.step_size.update(state.info.acceptance, acceptance, done + 1 == warmup.total, largest=1),
        climbing=done + 1 < climb,
    )


def usual_warmup(data: Data) -> int:
    """Many visits leave the information little to vary. A search finds the scales, if they are nearly normal."""
    warmup = 150 if len(data.likelihood.seen) > 500_000 else 250
    normal = data.likelihood.found.sum() >= _MANY_FOUND and all(len(term.parts) == 1 for term in data.terms.values())
    return warmup // 3 if data.holds_sites and normal else warmup


def update_sites_and_scales(key: Array, state: State, data: Data) -> State:
    return update_scales(key, update_site_effects(jr.fold_in(key, len(data.terms) + 1), state, data), data)


def stats(state: State, data: Data) -> Values:
    hamiltonian = {"diverging": state.info.diverging, "acceptance_rate": state.info.acceptance}
    scales = {f"{name}_acceptance": value for name, value in state.acceptances.items()}
    return hamiltonian | {"step_size": state.step_size.size} | scales


WITHOUT_MOVES = Sampler(  # how any sampler of these models starts, and what it keeps
    init=scattered_start,
    blocks=(),
    record=parameters.record,
    track=parameters.track,
    snapshot=parameters.snapshot,
    most_snapshots=256,
    stored_names=STORED_NAMES,
    upgrade=upgrade,
)
_BLOCKS = renew_fisher, update_effects, recentre_groups, update_sites_and_scales, stretch
SAMPLER = replace(WITHOUT_MOVES, init=init, blocks=_BLOCKS, adapt=adapt, stats=stats)
