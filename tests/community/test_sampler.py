"""The sweep against dense computations, the joint distribution, and `models/community`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy.spatial.distance import cdist

import jaxocc
from jaxocc.community import terms
from jaxocc.community.experiment import CommunityExperiment
from jaxocc.community.sampler import factors, information, parameters, sweep
from jaxocc.community.sampler.data import FACTOR, LOADING, log_priors
from jaxocc.sampling.hmc import normal_like
from jaxocc.sampling.indexing import sum_by
from jaxocc.sampling.proposal import Proposal
from jaxocc.spatial import space
from models.community import reference
from tests.community import cases
from tests.monte_carlo import assert_same_posterior, geweke, reference_errors, z_limit

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")]
TRAITS = {"traits": cases.traits(6), "trait_formula": "mass"}
FIRM = dict.fromkeys(["occupancy_sd", "detection_sd"], "LogNormal(-0.5, 0.4)")
FIRM |= dict.fromkeys(["occupancy_mean", "detection_mean"], "Normal(0.3, 0.8)")
MODELS = {
    "independent": ("elev", "effort + (1 | observer)", {"factors": 2, **TRAITS}),
    "no factors": ("elev + rw(season) + (1 | site)", "s(x, k=4)", {}),
    "nngp": ("elev", "1", {"factors": 2, "spatial": "nngp", "neighbors": 3}),
    "knots": ("elev", "1", {"factors": 2, "spatial": "asor", "grid_step": 400, "neighbors": 4}),
    "augmented": ("elev", "1", {"factors": 1, "augment": 3}),
}


def arrays(table, **more):
    sites, unit = np.unique(table["site"], return_index=True, return_inverse=True)[1:]
    columns = [np.column_stack([np.ones(len(each)), each]) for each in (table["elev"][sites], table["effort"])]
    results, xy = table.filter(like="sp").to_numpy(), table[["x", "y"]].to_numpy()[sites]
    traits = cases.traits(results.shape[1])[["mass"]].to_numpy()
    more |= {"distances": cdist(xy, xy), "extent": np.ptp(xy, axis=0).max()} if more.pop("spatial", False) else {}
    return reference.Arrays(*columns, results, unit, np.arange(len(sites)), traits, **more)


@pytest.mark.parametrize("spatial", ["none", "exact"])
def test_the_density_is_that_of_the_reference_though_visits_are_counted_together(spatial, x64, quick_compiles):
    table = cases.visits(15, 6, repeats=6).assign(observer=lambda table: table["observer"] % 2)
    model = cases.model(table, detection="effort + (1 | observer)", factors=2, spatial=spatial, **TRAITS)
    variables, data = model._variables(), model._structure.data
    assert len(data.results.trials) < 0.7 * len(table)
    given = arrays(table, group=table["observer"].to_numpy(), factors=2, spatial=spatial != "none")
    gaps = []
    for rng in map(np.random.default_rng, range(3)):
        ours = {name: rng.normal(size=variables.shape(name)) for name in variables.startable}
        ours |= {
            name: np.exp(each / 3) * 300 ** ("length" in name)
            for name, each in ours.items()
            if name.endswith(("sd", "length"))
        }
        theirs = ours | (
            {} if spatial == "none" else {"factor_effect": ours["factor_knot_effect"][:, data.factor.field.nearest[0]]}
        )
        gaps.append(model.log_density(ours) - log_density(reference.model, (given,), {}, theirs)[0])
    assert np.ptp(gaps) < 2e-3


def test_the_information_is_the_covariance_of_the_scores(x64, quick_compiles):
    data = jax.device_put(cases.model(cases.visits(12, 5), factors=1)._structure.data)
    state = jax.jit(lambda key: information.renew_fisher(key, sweep.init(key, data, {}), data))(jr.key(0))
    at_units = data.at_units(state)

    def score(key):
        results = CommunityExperiment.attach(data, parameters.simulate(key, state, data)).results
        gradient = jax.grad(lambda effects: results.log_density(data.predict(effects, at_units)))(state.effects)
        return jnp.vstack([gradient[name] for name in data.spans])

    scores = jax.jit(jax.vmap(score))(jr.split(jr.key(1), 20_000))
    expected, found = (
        np.einsum("nis,njs->sij", scores, scores) / len(scores),
        information.species_information(at_units, state, data),
    )
    sds = np.sqrt(np.einsum("sii->si", expected))
    np.testing.assert_allclose(*(each / sds[:, None] / sds[..., None] for each in (found, expected)), atol=0.06)


def from_prior(key, data):
    keys, point = iter(jr.split(key, 30)), parameters.usual_point(data)
    for side in data.sides:
        drawn = side.mean_prior.given.distribution().sample(next(keys))
        point.means[side.role] = jnp.linalg.solve(side.mean_prior.to_given, drawn).reshape(len(side.to_user), -1)
        point.log_sds[side.role] = side.sd.unconstrain(
            side.sd.prior.distribution().sample(next(keys), (len(side.to_user),))
        )
    for name, term in data.terms.items():
        point.scales[name] = jnp.hstack(
            [each.unconstrain(each.distribution().sample(next(keys))) for each in term.hyperparameters]
        )
        point.caches[name] = term.cache(point.scales[name])
    white = normal_like(next(keys), {name: jnp.zeros(shape) for name, shape in parameters.white_shapes(data).items()})
    included = jr.bernoulli(next(keys), jr.beta(next(keys), 1 + data.named, 1), (data.species,))
    included = included.at[: data.named].set(True) if data.species > data.named else None
    return replace(parameters.coloured(white, point, data), included=included)


def measure(state, data):
    """Nothing that changes as the factors rotate."""
    small = jnp.concatenate([each.ravel() for each in jax.tree.leaves((state.means, state.log_sds, state.scales))])
    predictors, found = data.predict(state.effects, data.at_units(state)), []
    for side, seen in zip(data.sides, (data.results.found, data.results.detections > 0), strict=True):
        deviations, fitted = data.deviations(side, state), jnp.tanh(predictors[side.role])
        found += [*deviations.mean(axis=1), *(deviations**2).mean(axis=1), (fitted * seen).mean(), (fitted**2).mean()]
    for name, term in data.terms.items():
        values, given = state.factors if name == FACTOR else state.effects, (state.scales[name], state.caches[name])
        zeros = jax.tree.map(jnp.zeros_like, values)
        found.append((log_priors(term, values, *given) - log_priors(term, zeros, *given)).sum())
    if data.factors:
        loadings, at_sites = state.effects[LOADING], data.at_sites(state.factors, state.caches[FACTOR])
        found += [
            *jnp.log(jnp.linalg.eigvalsh(loadings @ loadings.T)),
            *jnp.log(jnp.linalg.eigvalsh(at_sites.T @ at_sites)),
        ]
        found.append(jnp.log((at_sites.mean(axis=0) ** 2).sum()))
    return jnp.concatenate(
        [small, small**2, jnp.stack(found + ([] if state.included is None else [state.included.mean()]))]
    )


def geweke_scores(name, monkeypatch, chains=400):
    monkeypatch.setattr(terms, "_MOST_SMALL_LEVELS", 3)
    monkeypatch.setattr(space, "USUAL_KNOTS", (4, 4))
    table, (occupancy, detection, options) = cases.visits(10, 6, seasons=3 if name == "no factors" else 1), MODELS[name]
    table = table.assign(observer=table["observer"] % 5, elev=2 * table["elev"] + 1).fillna(
        0 if name == "augmented" else np.nan
    )
    data = jax.device_put(cases.model(table, occupancy, detection, priors=FIRM, **options)._structure.data)
    blank = jax.jit(lambda key: information.renew_fisher(key, sweep.init(key, data, {}), data))(jr.key(5))
    for term, drawn in jax.vmap(lambda key: from_prior(key, data).scales)(jr.split(jr.key(6), 50)).items():
        blank.proposals[term] = Proposal(drawn.mean(axis=0), jnp.diag(drawn.var(axis=0)), jnp.array(0.7))

    def observe(key, state):
        tried = jnp.pad(data.tried, ((0, 0), (0, data.species - data.named)), constant_values=True)
        seen = parameters.simulate(key, state, replace(data, named=data.species, tried=tried))
        seen = seen if state.included is None else seen & state.included
        detections = sum_by(seen.astype(jnp.float32), data.visit_row, len(data.results.trials))
        return state, replace(data, results=data.results.with_detections(detections))

    def fresh(key):
        return replace(blank, **vars(from_prior(key, data)))

    return np.abs(geweke(fresh, observe, sweep.SAMPLER.sweep, measure, chains=chains, steps=8))


@pytest.mark.parametrize(
    "name", ["independent", *(pytest.param(name, marks=pytest.mark.slow) for name in list(MODELS)[1:])]
)
def test_the_sweep_keeps_the_joint_distribution(name, monkeypatch, x64, quick_compiles):
    found = geweke_scores(name, monkeypatch)
    assert found.max() < z_limit(len(found)), np.round(found, 1)


@pytest.mark.slow
def test_a_stretch_without_its_jacobian_is_caught(monkeypatch, x64, quick_compiles):
    walk = factors.random_walk
    monkeypatch.setattr(
        factors, "random_walk", lambda key, density, *rest: walk(key, lambda log: density(log) - 4 * log, *rest)
    )
    found = geweke_scores("independent", monkeypatch)
    assert found.max() > z_limit(len(found))


@pytest.mark.slow
@pytest.mark.parametrize("count", [0, 1])
def test_the_posterior_is_that_of_the_reference_in_any_order_of_the_species(count, x64):
    import numpyro

    table, order = cases.visits(40, 6), [3, 0, 5, 1, 4, 2]
    loose = dict.fromkeys(["occupancy_coef", "detection_coef", *["factor_effect"] * count], LocScaleReparam(0))
    kernel = NUTS(numpyro.handlers.reparam(reference.model, loose), target_accept_prob=0.9)
    chains = MCMC(kernel, num_warmup=400, num_samples=1500, num_chains=2, chain_method="sequential", progress_bar=False)
    chains.run(jr.key(0), arrays(table, factors=count))
    model = cases.model(
        table.sample(frac=1, random_state=0), species=[cases.names(6)[each] for each in order], factors=count, **TRAITS
    )
    ours, theirs = model.fit(1, chains=2, draws=4000).posterior.sortby("species"), chains.get_samples(True)
    for name in (name for name in ours if name in theirs):
        assert_same_posterior(ours[name], theirs[name])


@pytest.mark.slow
def test_the_swiss_birds_match_spoccupancy(shared):
    surveys = jaxocc.Surveys(shared / "data/swiss_birds/visits.csv")
    seen = [name for name in surveys._possible_species() if (surveys._results(name) > 0).any()]
    fit = jaxocc.Community(surveys, seen, "elev + forest", "day + duration").fit(1)
    means, sds = reference_errors(fit.posterior, shared / "reference/swiss_birds.json")
    assert fit.converged and means.max() < 0.5 and sds.max() < 0.25
