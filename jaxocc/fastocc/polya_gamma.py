"""The paper's Gibbs sweep: given the occupancy states and Pólya-Gamma variables, every term is normal."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxocc.latent.gram import Gram, Placed, spans
from jaxocc.latent.predictor import Predictor
from jaxocc.latent.scale_move import Conditional, Effort
from jaxocc.latent.spatial import SpatialProcess
from jaxocc.latent.term import Cache, Effects, Scale, Term, single, without
from jaxocc.occupancy.sampler import sweep
from jaxocc.occupancy.sampler.data import Data
from jaxocc.occupancy.sampler.hamiltonian import prior_precision
from jaxocc.occupancy.sampler.recentring import if_prior_allows
from jaxocc.occupancy.sampler.scales import move
from jaxocc.occupancy.sampler.state import MetropolisState
from jaxocc.sampling import polya_gamma
from jaxocc.sampling.gaussian import draw_normal
from jaxocc.sampling.indexing import sum_by, take

Weights = tuple[Array, Array]  # omega and kappa, for each row


def draw_shared(key: Array, weights: Weights, predictor: Predictor, state: MetropolisState, data: Data) -> Effects:
    """The coefficients, the seasons and any spatial anchors together, since their means are confounded."""
    (omega, kappa), fixed = weights, predictor.coefficients
    terms = [term for term in data.shared if term.name in predictor.designs]
    placed = [Placed(term, {"rows": predictor.design(term.name)}, state.caches.get(term.name)) for term in terms]

    def apart(joined: Array) -> Effects:
        return {name: joined[span] for name, span in spans(terms).items()}

    present, prior = jnp.concatenate([state.effects[term.name] for term in terms]), prior_precision(terms, state)
    logit, back = jax.vjp(lambda joined: predictor(state.effects | apart(joined), state.caches), present)
    gradient = back(kappa - omega * logit)[0] - prior @ present.at[: fixed.size].add(-fixed.mean)
    draw_key, coin_key = jr.split(key)
    step = draw_normal(draw_key, Gram({"rows": omega.astype(float)}).matrix(placed) + prior, gradient)
    return if_prior_allows(coin_key, apart(present + step), fixed, state)


def draw_independent(key: Array, term: Term, weights: Weights, predictor: Predictor, state: MetropolisState) -> Effects:
    """The sites' effects, or a group's."""
    (omega, kappa), index = weights, predictor.design(term.name).index
    rest = predictor(without(state.effects, term.name), state.caches)
    precision = sum_by(omega.astype(float), index, term.size) + jnp.exp(-2 * state.scales[term.name][0])
    shift = sum_by((kappa - omega * rest).astype(float), index, term.size)
    return {term.name: single(shift / precision + jr.normal(key, (term.size,), jnp.float32) / jnp.sqrt(precision))}


def draw_innovations(key: Array, term: SpatialProcess, weights: Weights, state: MetropolisState, data: Data) -> Effects:
    """An NNGP's, by solving a randomly perturbed system with conjugate gradients."""
    (omega, kappa), basis, sites, size = weights, state.caches[term.name], data.shape[1], term.field.sizes[1]
    sd = jnp.exp(state.scales[term.name][0]) * basis.fine_sd
    rest = data.occupancy(without(state.effects, term.innovations), state.caches)
    weight, shift = (sum_by(each.astype(float), data.unit_site, sites) for each in (omega, kappa - omega * rest))

    def forward(white: Array) -> Array:
        return term.field.at_sites(basis, jnp.zeros(term.size), sd * white)

    back: Callable[[Array], tuple[Array]] = jax.vjp(forward, jnp.zeros(size))[1]
    noise = jr.normal(key, (sites + size,))
    target = back(shift + jnp.sqrt(weight) * noise[:sites])[0] + noise[sites:]
    white = cg(lambda white: white + back(weight * forward(white))[0], target, tol=1e-7)[0]
    return {term.innovations: single(sd * white)}


def regress(
    key: Array, outcome: Array, counted: Array, predictor: Predictor, state: MetropolisState, data: Data
) -> MetropolisState:
    """One scan of a logistic regression of `outcome` on a predictor's terms, over the rows that are `counted`."""
    independent = [term for term in predictor.terms if term.block == "diagonal"]
    omega_key, shared_key, innovations_key, *keys = jr.split(key, 3 + len(independent))
    omega = jnp.where(counted, polya_gamma(omega_key, predictor(state.effects, state.caches)), 0)
    weights = omega, jnp.where(counted, single(outcome) - 0.5, 0)
    state = replace(state, effects=draw_shared(shared_key, weights, predictor, state, data))
    for term in predictor.terms:
        if isinstance(term, SpatialProcess) and term.innovations in term.parts:
            state = replace(
                state, effects=state.effects | draw_innovations(innovations_key, term, weights, state, data)
            )
    for term, each in zip(independent, keys, strict=True):
        state = replace(state, effects=state.effects | draw_independent(each, term, weights, predictor, state))
    return state


def draw_effects(key: Array, state: MetropolisState, data: Data) -> MetropolisState:
    """The occupancy states; then occupancy's terms given them; then detection's, from the occupied units' visits."""
    keys, results = jr.split(key, 3), data.static
    occupied = results.draw_states(keys[0], data.predict(state))
    state = regress(keys[1], occupied, jnp.ones_like(occupied), data.occupancy, state, data)
    return regress(keys[2], results.seen, take(occupied, results.visit_unit), data.detection, state, data)


def draw_scale(key: Array, term: Term, state: MetropolisState, data: Data) -> MetropolisState:
    """Metropolis, given the term's values. A field's are those at its points, so an NNGP's innovations change."""
    present, moving = state.effects, [part for part in term.parts if part != term.name]

    def log_density(placed: Effects, scale: Scale, cache: Cache) -> tuple[Array, Effects]:
        if not isinstance(term, SpatialProcess):
            return term.log_prior(present, scale, cache), {}
        moved = term.holding_values(present, state.caches[term.name], cache)
        occupancy = data.occupancy(present | moved, state.caches | {term.name: cache})  # its weights follow the length
        log_likelihood = data.static.conditional("occupancy", data.predict(state))(occupancy)
        return log_likelihood + term.log_prior(present | moved, scale, cache), moved

    effort = Effort(state.proposals[term.name], 1 if term.projected else 5)
    return move(key, term, Conditional({}, None, log_density), moving, effort, state)


def draw_scales(key: Array, state: MetropolisState, data: Data) -> MetropolisState:
    for number, name in enumerate(sorted(state.scales)):
        state = draw_scale(jr.fold_in(key, number), data.terms[name], state, data)
    return state


SAMPLER = replace(sweep.WITHOUT_MOVES, blocks=(draw_effects, draw_scales), adapt=sweep.adapt_proposals)
