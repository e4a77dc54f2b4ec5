"""Hamiltonian Monte Carlo on all effects at once, with the true states marginalised."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxocc.latent.gram import spans
from jaxocc.latent.term import Effects, Term, single, without
from jaxocc.occupancy.sampler.data import SITE, Data, Point
from jaxocc.occupancy.sampler.fisher import followed_by_site, followed_by_unit
from jaxocc.occupancy.sampler.state import State
from jaxocc.sampling import cholesky
from jaxocc.sampling.cholesky import Factor
from jaxocc.sampling.hmc import GradientFn, HMCInfo, hmc, normal_like
from jaxocc.sampling.indexing import sum_by, take

ARC = 1.9  # a trajectory's mean turn, in radians: a quarter turn forgets the start, if the mass matrix is right
MOST_STEPS = 48

White = tuple[Float[Array, " shared"], Effects]  # a displacement, in coordinates whose mass matrix is the identity


def prior_precision(terms: list[Term], point: Point) -> Float[Array, "value value"]:
    return block_diag(*(point.prior(each).precision() for each in terms))


def own_factors(information: dict[str, Array], point: Point, data: Data) -> dict[str, Factor]:
    """Of the mass matrix's block for each part that `point` holds and that is not shared."""
    return {
        part: prior.factor(information[part])
        for name, term in data.terms.items()
        if name in point.effects and term.hyperparameters
        for part, prior in term.priors(point.scales[name], point.caches[name]).items()
        if part != name or term.block != "shared"
    }


def displaced(effects: Effects, shared: Array, white: Effects, factors: dict[str, Factor], data: Data) -> Effects:
    """`effects`, with `shared` added to the shared terms, and each other part's white noise coloured and added."""
    moved = {name: effects[name] + shared[span] for name, span in spans(data.shared).items()}
    return moved | {part: effects[part] + factors[part].color(each).astype(each.dtype) for part, each in white.items()}


def transition(
    key: Array, gradient_fn: GradientFn, size: int, parts: Effects, state: State, data: Data
) -> tuple[White, HMCInfo]:
    """One trajectory from 0, for `size` shared values and some other parts."""

    def momentum(key: Array, white: White) -> White:
        # A shard draws every site's noise and keeps its own, so the noise is the same however the sites are dealt
        every = {SITE: jax.ShapeDtypeStruct((data.sites,), jnp.float32)} if SITE in parts else {}
        shared, others = normal_like(key, (white[0], white[1] | every))
        return shared, data.own_part(others)

    jitter_key, move_key = jr.split(key)
    jitter = jr.uniform(jitter_key, (2,), minval=0.75, maxval=1.25)
    step_size = state.step_size.size * jitter[0]
    steps = jnp.clip(jnp.round(ARC * jitter[1] / step_size), 1, MOST_STEPS).astype(jnp.int32)
    origin = jnp.zeros(size), jax.tree.map(jnp.zeros_like, parts)
    end = hmc(move_key, gradient_fn, origin, step_size, steps, climbing=state.climbing, noise=momentum)
    return end.position, HMCInfo(end.acceptance, end.diverging)


def _site_pull(effects: Effects, occupancy: Array, state: State, data: Data) -> Float[Array, " site"]:
    """How far the other terms lower the likelihood's gradient in each site's effect, to first order."""
    fisher = state.fisher
    assert fisher.unit is not None and fisher.unit_detection is not None and fisher.site_detection is not None
    pull = fisher.unit * occupancy
    for term in followed_by_unit(data):
        pull += fisher.unit_detection * take(single(effects[term.name]), data.by_cluster[term.name].index)
    others = single(jnp.concatenate([effects[term.name] for term in followed_by_site(data)]))
    return sum_by(pull, data.unit_site, data.shape[1]) + others @ fisher.site_detection


def update_effects(key: Array, state: State, data: Data) -> State:
    """See models/occupancy, "All effects at once". The mass matrix is the Fisher information plus the prior precision.

    The site effects, or else the bordered term, follow the others by their conditional mean.
    """
    start, fisher, bordered = state.effects, state.fisher, data.bordered
    factors, precision = own_factors(fisher.own, state, data), fisher.shared + prior_precision(data.shared, state)
    if bordered is not None and fisher.border is not None:
        follows = jax.vmap(factors[bordered.name].solve, 1, 1)(fisher.border)
        precision -= fisher.border.T @ follows
    color = cholesky.dense(precision).color
    if data.eliminates_sites:
        first_pull = _site_pull(start, data.occupancy(without(start, SITE), state.caches), state, data)

    def place(white: White) -> tuple[Effects, Array]:
        effects = start | displaced(start, shared := color(white[0]), white[1], factors, data)
        if bordered is not None:
            effects[bordered.name] -= follows @ shared
        if not data.eliminates_sites:
            return effects, data.occupancy(effects, state.caches)
        occupancy = data.occupancy(without(effects, SITE), state.caches)
        effects[SITE] -= factors[SITE].solve(_site_pull(effects, occupancy, state, data) - first_pull)
        return effects, occupancy + take(effects[SITE], data.unit_site)

    def predict(white: White) -> tuple[dict[str, Array], Array]:
        effects, occupancy = place(white)
        predictors = {each.role: each(effects, state.caches) for each in data.predictors[1:]}
        return predictors | {data.occupancy.role: occupancy}, data.effects_log_prior(replace(state, effects=effects))

    def gradient_fn(white: White) -> tuple[White, Callable[[], Array]]:
        (predictors, log_prior), back = jax.vjp(predict, white)
        gradient, log_likelihood = data.likelihood.gradient_and_value(predictors)
        return back((gradient, jnp.ones(())))[0], lambda: log_likelihood() + log_prior

    moving = {part: start[part] for part in factors if part != SITE or not data.holds_sites}
    white, info = transition(key, gradient_fn, len(precision), moving, state, data)
    effects = place(white)[0]
    if (margin := data.likelihood.margin(predict(white)[0])) is not None:
        # Rejected here, and not by the density, since a shorter step would make it no rarer
        effects = jax.tree.map(lambda old, new: jnp.where(margin <= 0, old, new), start, effects)
    return replace(state, effects=effects, info=info)
