"""The model as a differentiable function: its density on the user's scale, and a non-centred NumPyro model."""

from dataclasses import replace

from jax import Array

from jaxocc.community.sampler import parameters
from jaxocc.community.sampler.data import FACTOR, LOADING, Data, Point, by_column, log_priors
from jaxocc.community.sampler.sweep import WITHOUT_MOVES
from jaxocc.engine.methods.program import Program
from jaxocc.engine.sampler import Values


def _log_likelihood(point: Point, data: Data) -> Array:
    return data.results.log_density(data.predict(point.effects, data.at_units(point)))


def _hyperprior(point: Point, data: Data) -> Array:
    """Of the unconstrained values."""
    scales = (term.scale_log_prior(point.scales[name]) for name, term in data.terms.items())
    return data.community_log_prior(point) + sum(scales)


def log_density(params: Values, data: Data) -> Array:
    point = parameters.point_at(params, data)
    total = _log_likelihood(point, data) + data.species_log_prior(point).sum() + _hyperprior(point, data)
    if (term := data.factor) is not None:
        scale = point.scales[FACTOR]
        total += (log_priors(term, point.factors, scale, point.caches[FACTOR]) - term.padding_log_prior(scale)).sum()
    pairs = (pair for name, scale in point.scales.items() for pair in data.terms[name].split(scale))
    log_jacobian = sum(each.log_jacobian(free).sum() for each, free in pairs)
    return total - log_jacobian - sum(each.sum() for each in point.log_sds.values())


def _hyperparameters(point: Point) -> dict[str, dict[str, Array]]:
    return {"means": point.means, "log_sds": point.log_sds, "scales": point.scales}


def model(data: Data) -> Point:
    import numpyro
    import numpyro.distributions as dist

    point = parameters.usual_point(data)
    for kind, usual in _hyperparameters(point).items():
        for name, like in usual.items():
            anywhere = dist.ImproperUniform(dist.constraints.real, (), like.shape)
            usual[name] = numpyro.sample(f"{name}_{kind}", anywhere)
    numpyro.factor("hyperprior", _hyperprior(point, data))
    caches = {name: data.terms[name].cache(each) for name, each in point.scales.items()}
    noises = {name: dist.Normal().expand(shape).to_event() for name, shape in parameters.white_shapes(data).items()}
    white = {name: numpyro.sample(f"{name}_noise", noise) for name, noise in noises.items()}
    point = parameters.coloured(white, replace(point, caches=caches), data)
    numpyro.factor("results", _log_likelihood(point, data))
    return point


def sites(point: Point, data: Data) -> Values:
    white = {side.coef: data.deviations(side, point) for side in data.sides}
    white |= {LOADING: point.effects[LOADING]} if data.factors else {}
    for name, term in data.terms.items():
        for part, prior in term.priors(point.scales[name], point.caches[name]).items():
            values = (point.effects | point.factors)[part]
            white[part] = by_column(prior.factor, 0 * values).whiten(values)
    found = {f"{name}_{kind}": each for kind, some in _hyperparameters(point).items() for name, each in some.items()}
    return found | {f"{name}_noise": each for name, each in white.items()}


PROGRAM = Program(model, sites, WITHOUT_MOVES)
