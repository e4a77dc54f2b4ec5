"""The Laplace approximation of a community, against a dense computation and the exact posterior."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxocc
from jaxocc.community.sampler.laplace import expansion, sweep
from jaxocc.results.assess import importance
from tests.community import cases

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"), pytest.mark.usefixtures("quick_compiles")]
TABLE = cases.visits(100, 8, seasons=3)


def with_everything():
    return cases.model(TABLE, "elev + ar1(season)", "effort", traits=cases.traits(8), trait_formula="mass")


def test_the_normal_is_that_of_the_whole_density_with_each_likelihood_quadratic(x64):
    data = jax.device_put(with_everything()._sampling().data)
    state, rng = jax.jit(sweep.init)(jr.key(0), data, {}), np.random.default_rng(0)
    roots = rng.normal(size=state.expansion.information.shape)
    quadratic = jax.device_put(expansion.Expansion(roots @ roots.mT, rng.normal(size=roots.shape[:2])))
    start, unravel = ravel_pytree((state.means, quadratic.shift))

    @jax.jit
    def both(free):
        point = expansion.with_hyperparameters(free, state, data)

        def log_density(flat):
            means, vectors = unravel(flat)
            at = replace(point, means=means, effects=expansion.effects_of(vectors, data))
            scales = sum(term.scale_log_prior(at.scales[name]) for name, term in data.terms.items())
            priors = data.species_log_prior(at).sum() + data.community_log_prior(at) + scales
            return quadratic.value(vectors).sum() + priors

        precision = -jax.hessian(log_density)(0 * start)
        mode = jnp.linalg.solve(precision, jax.grad(log_density)(0 * start))
        given = expansion.normal(quadratic, state.tilt, point, data)

        def placed(noise):
            split = noise[: len(given.mean)], noise[len(given.mean) :].reshape(quadratic.shift.shape)
            return ravel_pytree(expansion.placed(split, given, quadratic, point, data))[0]

        axes = jax.jacobian(placed)(0 * start)
        gap = log_density(mode) - jnp.linalg.slogdet(precision)[1] / 2 - given.log_marginal
        return gap, placed(0 * start) - mode, axes.T @ precision @ axes - jnp.eye(len(start))

    here = expansion.hyperparameters(state)
    (gap, *errors), (other, *_) = both(here), both(here + rng.normal(0, 0.5, len(here)))
    assert abs(gap - other) < 1e-5 and max(np.abs(each).max() for each in errors) < 1e-5


def test_it_gives_a_fit_that_measures_each_species_error(tmp_path):
    model = cases.model(TABLE)
    fit = model.fit(1, method="laplace")
    errors = fit.summary(["occupancy_coef", "occupancy_sd"])["error"]
    assert fit.converged and fit.approximate and "importance sampling of each species" in repr(fit)
    assert errors.filter(like="coef").abs().between(1e-6, 0.3).all() and errors.filter(like="_sd").isna().all()
    slopes = fit.posterior["occupancy_coef"].sel(occupancy_term="elev").mean(["chain", "draw"])
    assert np.corrcoef(slopes, cases.traits(8)["mass"])[0, 1] > 0.9
    fit.save(tmp_path / "fit.nc")
    assert jaxocc.load(tmp_path / "fit.nc").extend(10).posterior.sizes["draw"] == 1010


def test_a_species_error_comes_from_its_own_weights():
    draws = np.random.default_rng(0).normal(size=(3, 1, 8000))
    log_weights = np.stack([0.4 * draws[0], -0.2 * draws[1]], axis=-1)  # those of normals with these means
    found = importance.measure_species(list("abc"), draws, np.array([0, 1, -1]), log_weights)
    np.testing.assert_allclose(found.by_parameter, [-0.4, 0.2, np.nan], atol=0.03)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [({"factors": 1}, "Set factors=0"), ({"augment": 3}, "augment"), ({"occupancy": "(1 | site)"}, "fewer levels")],
)
def test_it_refuses_what_is_far_from_normal_or_too_large(options, complaint):
    with pytest.raises(jaxocc.InputError, match=complaint):
        cases.model(TABLE, **options).fit(method="laplace")


@pytest.mark.slow
@pytest.mark.parametrize("build", [with_everything, lambda: cases.model(TABLE, "elev", "effort + (1 | observer)")])
def test_it_is_near_the_posterior(build):
    near, exact = build().fit(1, method="laplace"), build().fit(1, chains=2, draws=6000).summary()
    found = near.summary()
    assert near.converged and ((found["mean"] - exact["mean"]) / exact["sd"]).abs().max() < 0.4
    assert (found["sd"] / exact["sd"]).between(0.65, 1.3).all()
