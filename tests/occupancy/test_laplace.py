"""The Laplace approximation: its parts against dense computations, and the whole against the exact sampler."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

import jaxocc
from jaxocc.occupancy.sampler.laplace import expansion, limits, search, sites
from jaxocc.occupancy.sampler.laplace.latent import Latent
from jaxocc.occupancy.sampler.sweep import scattered_start
from jaxocc.results.assess import importance
from tests.fastocc import scheme
from tests.occupancy import cases, kinds
from tests.trend import scheme as recorded

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
slow = pytest.mark.slow
MORE = 150, 4000  # sites and visits
MODELS = {
    "coefficients": lambda: cases.model(cases.visits(*MORE), "habitat", "effort"),
    "terms": lambda: cases.model(
        cases.visits(*MORE), "s(habitat) + (1 | site) + rw(season)", "effort + (1 | observer)"
    ),
    "fields": lambda: cases.named("slopes", cases.visits(*MORE)),
    "fastocc": lambda: scheme.build(scheme.visits(*MORE), "asor"),
    "dynamic": lambda: kinds.named("dynamic", kinds.visits(*MORE)),
    "abundance": lambda: kinds.named("abundance", kinds.visits(*MORE)),
    "trend": lambda: jaxocc.Trend(recorded.surveys(), recorded.RISING),
}


def placed(predictors, log_sds, data):
    placement = sites.Placement(*jnp.zeros((2, len(log_sds), data.shape[1])))
    for _ in range(6):
        grid = sites.grid(predictors, log_sds, placement, sites.even_offsets(placement), data)
        placement = sites.fitted(grid, placement, log_sds)
    return placement


@pytest.mark.parametrize("sds", [[0.3], [2.0], [1.5, 0.7]])
def test_the_grid_integrates_and_draws_a_sites_effects(sds, x64):
    data, rng = cases.model(cases.visits(), "(1 | site)")._structure.data, np.random.default_rng(0)
    results, log_sds = data.static, jnp.log(jnp.array(sds))
    predictors = {"occupancy": rng.normal(size=len(results.found)), "detection": rng.normal(size=len(results.seen))}

    white = np.linspace(-6, 6, 121)
    first, second = sds[0] * white[:, None], sds[1] * white if len(sds) > 1 else np.zeros(1)
    joint = np.tile(norm.pdf(white)[:, None] * 0.1 * (norm.pdf(white) * 0.1 if len(sds) > 1 else 1), (30, 1, 1))
    for unit, site in enumerate(data.unit_site):
        psi, own = expit(predictors["occupancy"][unit] + first), results.visit_unit == unit
        p = expit(predictors["detection"][own, None] + second)
        joint[site] *= psi * np.where(results.seen[own, None], p, 1 - p).prod(axis=0) + (1 - psi) * ~results.found[unit]
    mass = joint.sum(axis=(1, 2))

    single = jax.tree.map(np.float32, predictors)
    placement = jax.jit(placed)(single, log_sds, data)

    def one(uniforms):
        grid = sites.grid(single, log_sds, placement, uniforms[1:], data)
        return grid.log_likelihood, grid.chosen(uniforms[0])

    values, drawn = jax.jit(jax.vmap(one))(rng.random((4000, 1 + len(sds), 30)))
    assert abs(values.mean() - np.log(mass).sum()) < 0.15 and values.std() < 0.15
    for each, nodes in zip(drawn, (first, second), strict=False):
        mean, square = ((joint * nodes**power).sum(axis=(1, 2)) / mass for power in (1, 2))
        sd = np.sqrt(square - mean**2)
        assert (np.abs(each.mean(axis=0) - mean) < 0.08 * sd).all()
        np.testing.assert_allclose(each.std(axis=0), sd, rtol=0.06)


def differences(gradients, values, step=0.02):
    steps = step * jnp.eye(len(values))
    return (gradients(values + steps) - gradients(values - steps)) / (2 * step)


@pytest.mark.parametrize(
    "build",
    [
        lambda: cases.model(cases.visits(), "habitat + gp(x, y, grid_step=40) + (1 | zone)", "effort"),
        lambda: cases.named("regions", cases.visits()),
        pytest.param(lambda: cases.model(cases.visits(), "gp(x, y, season, method=nngp, neighbors=4)"), marks=slow),
        pytest.param(lambda: kinds.named("dynamic", kinds.visits()), marks=slow),
        pytest.param(lambda: kinds.named("false positives", kinds.visits()), marks=slow),
    ],
)
def test_the_expansion_is_that_of_the_samplers_density(build, x64, quick_compiles):
    data = build()._structure.data
    point = jax.jit(scattered_start)(jax.random.key(0), data, {})

    @jax.jit
    def both(data):
        latent, nowhere = Latent(data), sites.Placement(*jnp.zeros((2, 0, 0)))
        values = latent.vector(point)

        def density(values):
            moved = jax.tree.map(lambda same: same, point)
            moved.effects.update(latent.placed(values, point)[0])
            predictors = {role: each.astype(float) for role, each in data.predict(moved).items()}
            return data.likelihood.log_density(predictors) + data.effects_log_prior(moved)

        levels = latent.levels(values, point.caches)
        information = expansion.information_at(levels, nowhere, latent)
        shift = jax.tree.map(jnp.add, jax.grad(latent.log_likelihood)(levels, nowhere), information.times(levels))
        (matrix, vector), (mean, precision, _) = (
            expansion._projected(information, shift, point.caches, latent),
            latent.prior(point),
        )
        ours = vector + precision @ mean - (matrix + precision) @ values, -(matrix + precision)
        return ours, (jax.grad(density)(values), differences(jax.vmap(jax.grad(density)), values))

    for ours, dense in zip(*both(data), strict=True):
        np.testing.assert_allclose(ours, dense, atol=5e-3, rtol=1e-3)


@pytest.mark.parametrize(("wanted", "taken"), [(-4, -0.5), (4, 0.5), (0.2, 0.2)])
def test_a_step_in_the_sites_sd_is_clipped_and_the_rest_is_best_given_it(wanted, taken, x64):
    latent, rng = Latent(cases.model(cases.visits(), "habitat + (1 | site)")._structure.data), np.random.default_rng(0)
    place, whole = latent.spans["site"].start, rng.normal(0, 0.3, latent.size)
    whole[place], precision = wanted, np.cov(rng.normal(size=(latent.size, 20)))
    given = expansion.Normal(whole, np.linalg.cholesky(precision), 0)
    step = np.asarray(search._trusted(jnp.array(whole), given, latent))
    assert step[place] == pytest.approx(taken)
    np.testing.assert_allclose(np.delete(precision @ (step - whole), place), 0, atol=1e-12)


@cache
def approximated(name):
    return MODELS[name]().fit(1, method="laplace")


@pytest.mark.parametrize("name", ["coefficients", *(pytest.param(name, marks=slow) for name in list(MODELS)[1:])])
def test_it_is_near_the_posterior(name):
    fit = approximated(name)
    ours, exact = fit.summary(), fit.model.fit(2, chains=1, draws=1500).summary()
    errors, ratios = (ours["mean"] - exact["mean"]) / exact["sd"], ours["sd"] / exact["sd"]
    scales = ours.index.str.contains("_sd|_length|_corr")
    assert fit.converged and errors[~scales].abs().max() < 0.4
    assert (errors - ours["error"]).abs().max() < 0.4  # an sd may be further off, but the fit must know it
    tailed = ours.index.str.contains("ar1_season_effect")  # their tails are cut short, as docs/laplace.md warns
    assert ratios[~scales & ~tailed].between(0.75, 1.3).all() and ratios[tailed].between(0.5, 1.3).all()


def test_it_says_what_it_is_and_is_a_whole_fit(tmp_path):
    approximated("coefficients").save(tmp_path / "fit.nc")
    fit = jaxocc.load(tmp_path / "fit.nc")
    assert fit.approximate and fit.method == "laplace" and "By importance sampling" in repr(fit)
    assert fit.summary()["error"].abs().max() < 0.2 and fit.summary()["r_hat"].isna().all()
    with pytest.warns(jaxocc.JaxoccWarning, match="APPROXIMATE"):
        assert fit.extend(draws=10).posterior.sizes["draw"] == 1010
    assert "Laplace" in fit.report(tmp_path / "report.html").read_text()
    assert "did NOT settle" in repr(fit.model.fit(1, method="laplace", warmup=1))


@pytest.mark.parametrize(("dimensions", "reliable"), [(1, True), (300, False)])
def test_the_error_of_a_shifted_normal_is_measured(dimensions, reliable):
    draws = np.random.default_rng(0).normal(size=(dimensions, 2, 4000))
    log_weights = -0.3 * draws.sum(axis=0) + [[0], [50]]
    error = importance.measure([f"x{n}" for n in range(dimensions)], draws, log_weights)
    assert (error.pareto_k <= importance.RELIABLE) == reliable == ("unreliable" not in str(error))
    assert abs(error.by_parameter.mean() - 0.3) < 0.03


def test_chains_at_different_modes_are_not_trusted():
    draws = np.random.default_rng(0).normal(size=(2, 2, 1000))
    assert importance.measure(["a", "b"], draws, draws[0]).disputed is None
    draws[1, 1] += 2
    assert "different modes, as of b" in str(importance.measure(["a", "b"], draws, draws[0]))


def test_a_search_that_runs_out_of_time_says_so_and_carries_on():
    fit = MODELS["coefficients"]().fit(1, method="laplace", max_minutes=1e-9)
    assert "raise `max_minutes`" in repr(fit) and (fit.summary()["sd"] > 0).all()
    np.testing.assert_allclose(fit.extend().summary()["mean"], approximated("coefficients").summary()["mean"])


def test_the_search_promises_no_time_but_the_draws_do(monkeypatch, capsys):
    monkeypatch.setattr("jaxocc.engine.progress.LOG_SECONDS", 0)
    MODELS["coefficients"]().fit(1, method="laplace", progress=True)
    searching, drawing = capsys.readouterr().err.split("Sampling", 1)
    assert "Searching: 60 sweeps" in searching and "left" not in searching and "of 1,060 sweeps" in drawing


def test_no_draw_has_false_detections_likelier_than_true_ones():
    table = cases.visits(100, 1500)
    table["moth"] = (np.random.default_rng(1).random(len(table)) < 0.3).astype(int)  # so that the two are alike
    fit = cases.model(table, false_positive="1").fit(1, method="laplace")
    gaps = fit.posterior["detection_coef"].to_numpy() - fit.posterior["false_positive_coef"].to_numpy()
    assert 0 < gaps.min() < 0.05


def test_what_a_normal_cannot_serve_is_refused(monkeypatch):
    with pytest.raises(jaxocc.InputError, match="horseshoe"):
        cases.named("horseshoe", cases.visits()).fit(method="laplace")
    monkeypatch.setattr(limits, "MOST_VALUES", 20)
    with pytest.raises(jaxocc.InputError, match="too many.*detection_group_effect"):
        cases.model(cases.visits(), detection="(1 | site:season)").fit(method="laplace")


def test_candidate_formulas_are_fitted_and_ranked():
    model, options = MODELS["coefficients"](), {"seed": 1, "method": "laplace"}
    table = jaxocc.compare(model, ["1", "habitat", {"occupancy": "1", "detection": "1"}], fit=options)
    assert list(table.index) == ["habitat", "1", "occupancy = 1; detection = 1"]
    assert table.loc["habitat", "elpd"] == pytest.approx(approximated("coefficients").loo().elpd)
    assert table["warning"].str.contains("approximation").all()
    for candidates, complaint in ((["1", "1"], "twice"), (["1", {"detecton": "1"}], "detection"), (["1", 2], "not 2")):
        with pytest.raises(jaxocc.InputError, match=complaint):
            jaxocc.compare(model, candidates)
