"""Between a `Point` and the parameters as the user knows them: by name, and on the scale of their data."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array
from jaxtyping import Bool, Float

from jaxocc.community.sampler.data import FACTOR, LOADING, Data, Point, Side, by_column
from jaxocc.engine.sampler import Values
from jaxocc.latent import naming
from jaxocc.latent.term import Effects, Term, single
from jaxocc.sampling.hmc import normal_like
from jaxocc.sampling.indexing import take


def _exported(point: Point, data: Data, long: bool) -> Values:
    """The terms' values, with the named species first."""
    own = {name: point.effects[name][:, : data.named] for name in data.own_terms}

    def one(effects: Effects) -> Values:
        return naming.gathered(naming.exported(effects, point.caches, data.own_terms, long))

    return jax.vmap(one, 1)(own) if own else {}


def _invariants(loadings: Float[Array, "factor species"]) -> Values:
    """What does not change as the factors rotate."""
    sds = jnp.linalg.norm(loadings, axis=0)
    directions, variances = loadings / sds, jnp.linalg.eigvalsh(loadings @ loadings.T)[::-1] / len(sds)
    typical = (directions.sum(axis=1) @ directions - 1) / (len(sds) - 1)
    return {"residual_sd": sds, "residual_mean_corr": typical, "factor_variance": variances}


def record(point: Point, data: Data) -> Values:
    """What is kept at every draw."""
    values = naming.gathered(naming.hyperparameters(point.scales, data.terms)) | _exported(point, data, False)
    for side in data.sides:
        means = side.to_user @ point.means[side.role] @ data.trait_to_user.T
        values[side.coef] = single(side.to_user @ point.effects[side.coef][:, : data.named]).T
        values[f"{side.role}_mean"] = means[:, 0]
        values[f"{side.role}_sd"] = side.sd.constrain(point.log_sds[side.role])
        values |= {f"{side.role}_trait": means[:, 1:].T} if len(data.traits) > 1 else {}
    if data.factors:
        values |= _invariants(point.effects[LOADING][:, : data.named] * jnp.exp(point.scales[FACTOR][0]))
    return values | ({} if point.included is None else {"species_count": point.included.sum(dtype=float)})


def snapshot(point: Point, data: Data) -> Values:
    """The groups' effects, and what changes as the factors rotate, which are kept at a few draws."""
    if (term := data.factor) is None:
        return _exported(point, data, True)
    factors = jax.vmap(lambda one: single(term.export(one, point.caches[FACTOR])), 1)(point.factors)
    loadings = single(point.effects[LOADING][:, : data.named].T)
    return _exported(point, data, True) | {term.naming.values: factors, LOADING: loadings}


def with_hyperparameters(given: Values, point: Point, data: Data) -> Point:
    """With any of the community's means and sds, and the terms' hyperparameters, that are given."""
    means, log_sds = dict(point.means), dict(point.log_sds)
    for side in data.sides:
        shown = side.to_user @ means[side.role] @ data.trait_to_user.T
        first, others = given.get(f"{side.role}_mean", shown[:, 0]), given.get(f"{side.role}_trait", shown[:, 1:].T)
        shown = jnp.linalg.solve(data.trait_to_user, jnp.vstack([first, others]))
        means[side.role] = jnp.linalg.solve(side.to_user, shown.T)
        if (sds := given.get(f"{side.role}_sd")) is not None:
            log_sds[side.role] = side.sd.unconstrain(sds)
    scales = naming.given_scales(given, point.scales, data.terms)
    caches = {name: data.terms[name].cache(scale) for name, scale in scales.items()}
    return replace(point, means=means, log_sds=log_sds, scales=scales, caches=caches)


def with_effects(given: Values, point: Point, data: Data) -> Point:
    """With any of the named species' values, and the factors, that are given."""

    def restored(terms: dict[str, Term]) -> Effects:
        stored = {
            term.naming.values: given[term.naming.values] for term in terms.values() if term.naming.values in given
        }
        return jax.vmap(lambda one: naming.given_effects(one, point.caches, terms), 0, 1)(stored) if stored else {}

    named = {side.coef: jnp.linalg.solve(side.to_user, given[side.coef].T) for side in data.sides if side.coef in given}
    named |= restored(data.own_terms) | ({LOADING: given[LOADING].T} if LOADING in given else {})
    effects = {name: point.effects[name].at[:, : data.named].set(each) for name, each in named.items()}
    factors = {} if data.factor is None else restored({FACTOR: data.factor})
    return replace(point, effects=point.effects | effects, factors=point.factors | factors)


def white_shapes(data: Data) -> dict[str, tuple[int, int]]:
    own = {name: span.stop - span.start for name, span in data.spans.items()}
    own |= {name: term.size for name, term in data.own_terms.items()}
    factors = {} if data.factor is None else {part: (size, data.factors) for part, size in data.factor.parts.items()}
    return {name: (size, data.species) for name, size in own.items()} | factors


def coloured(white: Effects, point: Point, data: Data) -> Point:
    """With the species' values and the factors that the priors make of some white noise."""

    def drawn(term: Term) -> Effects:
        priors = term.priors(point.scales[term.name], point.caches[term.name]).items()
        return term.typed({part: by_column(each.factor, 0 * white[part]).color(white[part]) for part, each in priors})

    def coefficients(side: Side) -> Array:
        return point.means[side.role] @ data.traits + jnp.exp(point.log_sds[side.role])[:, None] * white[side.coef]

    effects = {side.coef: coefficients(side) for side in data.sides} | (
        {LOADING: white[LOADING]} if data.factors else {}
    )
    effects |= {name: drawn(term)[name] for name, term in data.own_terms.items()}
    return replace(point, effects=effects, factors={} if data.factor is None else drawn(data.factor))


def usual_point(data: Data) -> Point:
    """It has only hyperparameters."""
    means = {side.role: jnp.zeros((len(side.to_user), len(data.traits))) for side in data.sides}
    log_sds = {side.role: jnp.zeros(len(side.to_user)) for side in data.sides}
    return Point(
        effects={}, factors={}, means=means, log_sds=log_sds, scales=naming.first_scales(data.terms), caches={}
    )


def point_at(given: Values, data: Data, key: Array | None = None) -> Point:
    """Whatever is not given is drawn from its prior; or without a key, is at its mean."""
    shapes, point = white_shapes(data), with_hyperparameters(given, usual_point(data), data)
    white = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    return with_effects(given, coloured(white if key is None else normal_like(key, white), point, data), data)


def simulate(key: Array, point: Point, data: Data) -> Bool[Array, "visit species"]:
    (states_key, results_key), predictors = jr.split(key), data.predict(point.effects, data.at_units(point))
    present = data.results.to_rows(single(jr.bernoulli(states_key, jax.nn.sigmoid(predictors["occupancy"]))))
    chance = take(present * jax.nn.sigmoid(predictors["detection"]), data.visit_row)
    return jr.bernoulli(results_key, chance[:, : data.named]) & data.tried
