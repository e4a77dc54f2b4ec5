"""The model as a differentiable function: its density on the user's scale, and a non-centred NumPyro model."""

import jax.numpy as jnp
from jax import Array

from jaxocc.engine.methods.program import Program
from jaxocc.engine.sampler import Values
from jaxocc.latent.fixed import Fixed
from jaxocc.likelihoods.likelihood import Predictors
from jaxocc.occupancy.sampler import parameters
from jaxocc.occupancy.sampler.data import Data, Point
from jaxocc.occupancy.sampler.sweep import WITHOUT_MOVES
from jaxocc.sampling.cholesky import Factor

_WALL = 1e4  # the slope that stands in for a truncation, so that an optimiser beyond it finds its way back


def log_likelihood(predictors: Predictors, data: Data) -> Array:
    margin, value = data.likelihood.margin(predictors), data.likelihood.log_density(predictors)
    return value if margin is None else value + _WALL * jnp.minimum(margin, 0)


def log_density(params: Values, data: Data) -> Array:
    point = parameters.point_at(params, data)
    total = log_likelihood(data.predict(point), data) + data.effects_log_prior(point)
    for name, scale in point.scales.items():
        term = data.terms[name]
        log_jacobian = sum(each.log_jacobian(free).sum() for each, free in term.split(scale))
        total += term.scale_log_prior(scale) - log_jacobian - term.padding_log_prior(scale)
    return total


def _prior_factors(name: str, point: Point, data: Data) -> dict[str, Factor]:
    term = data.terms[name]
    priors = term.priors(point.scales[name], point.caches[name])
    return {part: prior.factor(jnp.zeros(term.parts[part])) for part, prior in priors.items()}


def model(data: Data) -> Point:
    import numpyro
    import numpyro.distributions as dist

    effects: Values = {}
    scales: Values = {}
    for name, term in data.terms.items():
        if isinstance(term, Fixed):
            anywhere = dist.ImproperUniform(dist.constraints.real_vector, (), (term.size,))
            effects[name] = numpyro.sample(f"{name}_scaled", anywhere)
            numpyro.factor(f"{name}_prior", term.stated.log_prob(effects[name]))
    for name, term in sorted(data.terms.items()):
        drawn = [
            jnp.log(each.start)
            if each.known
            else each.unconstrain(numpyro.sample(f"{name}_{each.label}", each.distribution()))
            for each in term.hyperparameters
        ]
        scales |= {name: jnp.hstack(drawn)} if drawn else {}
    point = Point(effects=effects, scales=scales, caches=data.caches(scales))
    for name in scales:
        for part, factor in _prior_factors(name, point, data).items():
            noise = numpyro.sample(f"{part}_noise", dist.Normal().expand([data.terms[name].parts[part]]).to_event())
            effects |= data.terms[name].typed({part: factor.color(noise)})
    numpyro.factor("results", log_likelihood(data.predict(point), data))
    return point


def sites(point: Point, data: Data) -> Values:
    values = {f"{name}_scaled": point.effects[name] for name, term in data.terms.items() if isinstance(term, Fixed)}
    for name, scale in point.scales.items():
        pairs = data.terms[name].split(scale)
        values |= {f"{name}_{each.label}": each.constrain(free) for each, free in pairs if not each.known}
        factors = _prior_factors(name, point, data)
        values |= {f"{part}_noise": factor.whiten(point.effects[part]) for part, factor in factors.items()}
    return values


PROGRAM = Program(model, sites, WITHOUT_MOVES)
