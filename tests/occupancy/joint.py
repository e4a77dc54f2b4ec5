"""Geweke's joint-distribution test of any model that is made of terms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr

from jaxocc.engine.runtime import precision
from jaxocc.latent.fixed import Coefficients, Fixed
from jaxocc.occupancy.sampler import parameters
from jaxocc.occupancy.sampler.data import SITE, Point
from jaxocc.occupancy.sampler.lattice.processes import field_rotation
from jaxocc.sampling.proposal import Proposal
from tests.monte_carlo import geweke


def prior_scales(key, data):
    keys = iter(jr.split(key, 99))
    return {
        name: jnp.hstack(
            [
                jnp.log(each.start) if each.known else each.unconstrain(each.distribution().sample(next(keys)))
                for each in term.hyperparameters
            ]
        )
        for name, term in data.terms.items()
        if term.hyperparameters
    }


def coefficients(data):
    return [term for term in data.terms.values() if isinstance(term, Coefficients)]


def _untruncated(key, data):
    keys = iter(jr.split(key, 19))
    scales = prior_scales(next(keys), data)
    point = Point(effects={}, scales=scales, caches=data.caches(scales))
    effects = parameters.draw_effects(next(keys), scales, point.caches, data)
    for term in coefficients(data):
        if isinstance(term, Fixed):
            as_given = term.stated.given.distribution().expand([term.size]).sample(next(keys))
            effects[term.name] = jnp.linalg.solve(term.stated.to_given, as_given)
        else:
            effects[term.name] = point.prior(term).draw(jr.normal(next(keys), (term.size,)))
    return replace(point, effects=effects)


def from_prior(key, data):
    def allowed(number):
        margin = data.likelihood.margin(data.predict(_untruncated(jr.fold_in(key, number), data)))
        return jnp.bool_(True) if margin is None else margin > 0

    return _untruncated(jr.fold_in(key, jax.lax.while_loop(lambda n: ~allowed(n), lambda n: n + 1, 0)), data)


def measure(state, data):
    state = jax.tree.map(lambda leaf: leaf, state)  # puts every dict in one order
    unknown = [
        free.ravel()
        for name, scale in state.scales.items()
        for each, free in data.terms[name].split(scale)
        if not each.known
    ]
    small = jnp.concatenate([*unknown, *(state.effects[each.name] for each in coefficients(data))])
    spreads = [jnp.log(values.var()) for values in state.effects.values() if len(values) > 2]
    fits = [
        ((data.likelihood.detected(role) - 0.5) * jnp.tanh(each)).mean() for role, each in data.predict(state).items()
    ]
    standard = [
        prior.log_prob(state.effects[part]) - prior.log_prob(0 * state.effects[part])
        for name, scale in state.scales.items()
        for part, prior in data.terms[name].priors(scale, state.caches[name]).items()
    ]
    means = [values.mean() for values in state.effects.values()]
    means += [] if (margin := data.likelihood.margin(data.predict(state))) is None else [jnp.tanh(margin)]
    return jnp.concatenate([small, small**2, jnp.stack([*spreads, *fits, *standard, *means])])


def geweke_scores(model, accelerate=True, chains=250):
    sampler = model._sampling(accelerate).sampler

    def prepare(key):
        state = sampler.init(key, data, {})
        # Proposals as wide as the priors, or a scale would hardly move in a few sweeps, and its errors would not show
        for name, drawn in jax.vmap(lambda key: prior_scales(key, data))(jr.split(key, 50)).items():
            if (drawn := drawn[:, : data.terms[name].scalars]).size:
                state.proposals[name] = Proposal(drawn.mean(axis=0), jnp.diag(drawn.var(axis=0)), jnp.array(0.7))
        if model._on_lattice:  # so that the other effects follow the sites' sd by a good part
            state.proposals[SITE] = state.proposals[SITE]._replace(center=jnp.array([0.5]))
        state = sampler.blocks[0](key, state, data) if accelerate else state
        if model._on_lattice and state.rotation is not None:
            state = replace(state, rotation=field_rotation(data.shared[-1], state, data))
        return state

    with precision():
        data = jax.device_put(model._structure.data)
        # The rest of the tuning is whatever a chain starts with, which is poor
        blank = jax.jit(prepare)(jr.key(5))

    def with_results(key, state):
        return state, replace(data, likelihood=data.likelihood.simulate(key, data.predict(state)))

    def fresh(key):
        return replace(blank, **vars(from_prior(key, data)))

    return geweke(fresh, with_results, sampler.sweep, measure, chains=chains, steps=8)
