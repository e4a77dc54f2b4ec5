"""Whole samplers against enumeration, Geweke's test, the references and known truths."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import gammaln

from jaxocc import Census, Multistate
from jaxocc.multistate import sweep
from jaxocc.multistate.arrays import Community, Parameters, State
from jaxocc.multistate.density import misread
from jaxocc.multistate.simulate import simulate_occupants, simulate_readings
from jaxocc.sampling.dirichlet import draw_dirichlet
from models.multistate import jags, single_site
from tests.monte_carlo import assert_same_posterior, geweke, reference_errors, z_limit
from tests.multistate import cases

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")]
XY = np.array([[0, 0], [1, 0], [0.3, 0.9], [1.2, 1.4], [2.1, 0.4]])


def exact_means(y, xy, kernel, most):
    """Sum over every history, with the Dirichlets integrated exactly and (e, sigma) on a grid. There are 2 states."""
    z = cases.histories(*y.shape[:2], 2)
    held = np.eye(2)[z]
    counts = 1 + np.concatenate(
        [np.einsum("htpj,htpk->hjk", held[:, 1:], held[:, :-1]), held[:, 0].sum(1)[..., None]], 2
    )
    prior = np.exp((gammaln(counts).sum(axis=1) - gammaln(counts.sum(axis=1))).sum(axis=1))
    nodes, weights = np.polynomial.legendre.leggauss(24)
    e, sigma = (each.ravel() for each in np.meshgrid((nodes + 1) / 2, most * (nodes + 1) / 2))
    logs = [cases.dense_log_likelihood(y, z, xy, 2, kernel, a, [b, b], 0) for a, b in zip(e, sigma, strict=True)]
    joint = np.exp(logs) * prior * np.outer(weights, weights).reshape(-1, 1)
    by_node, by_history = joint.sum(axis=1) / joint.sum(), joint.sum(axis=0) / joint.sum()
    means = np.tensordot(by_history, counts / counts.sum(axis=1, keepdims=True), 1)
    return {"transition": means[:, :2], "initial": means[:, 2], "error_rate": by_node @ e, "bandwidth": by_node @ sigma}


def assert_exact(posterior, exact):
    for name, mean in exact.items():
        draws = np.moveaxis(posterior[name].to_numpy(), (0, 1), (-2, -1))
        scores = (draws.mean(axis=(-2, -1)) - mean) / array_stats.mcse(draws)
        assert np.abs(scores).max() < z_limit(60), (name, scores)


def test_tiny_quadrats_of_different_sizes_each_equal_exact_enumeration():
    """They are swept in groups. One starts late, one ends early, one skips a survey, and all skip a step."""
    rng, parts = np.random.default_rng(3), {}
    for name, (size, times) in enumerate([(3, [0, 1, 3]), (2, [0, 1, 3, 4]), (3, [1, 3]), (3, [0, 1]), (2, [0, 4])]):
        readings = rng.integers(2, size=(len(times), size, 2))
        readings[-1, 0, 1] = -1
        parts[name] = cases.table(XY[name % 2 :][:size], times, readings).assign(quadrat=name)
    model = Multistate(Census(pd.concat(parts.values())), "isotropic", max_bandwidth=2)
    fit = model.fit(seed=1, chains=2, draws=3000)
    assert model._parts() is not None
    assert list(fit.true_states(quadrat=2)["time"].unique()) == [1, 3]
    assert "transition[from a]" in set(fit.unidentified().query("quadrat == 4")["parameter"])
    for name, part in parts.items():
        alone = Census(part)
        assert_exact(fit.posterior.sel(quadrat=name), exact_means(cases.as_array(alone), alone._xy, "isotropic", 2))


def geweke_scores(model, step):
    """For a model of two quadrats that share a matrix over two states."""
    data = jax.tree.map(jnp.asarray, model._data)
    each = (0, 0, 0, None)

    def from_prior(key):
        keys = jr.split(key, 4)
        matrix = jnp.broadcast_to(draw_dirichlet(keys[0], data.transition_prior), (2, 2, 2))
        initial, uniform = draw_dirichlet(keys[1], jnp.ones((2, 2))).T, jr.uniform(keys[2], (2, 4))
        widths = data.max_bandwidth * uniform[:, [1, 1 if data.kernel == "isotropic" else 2]]
        kernel = jnp.column_stack([widths, (2 * uniform[:, 3] - 1) * (data.kernel == "full")])
        parameters = Parameters(matrix, initial, uniform[:, 0], kernel)
        occupants = jax.vmap(simulate_occupants, each)(jr.split(keys[3]), parameters, data.quadrats, data)
        return State(Community(parameters, occupants))

    def observe(key, state):
        readings = jax.vmap(simulate_readings, each)(jr.split(key), state.communities, data.quadrats, data)
        return state, dataclasses.replace(data, quadrats=data.quadrats._replace(readings=readings))

    def measure(state, seen):
        (matrix, initial, rate, kernel), z = state.communities
        present = data.quadrats.tiles.present[:, :, None]
        wrong = jax.vmap(misread)(z, seen.quadrats).sum(axis=(1, 2, 3, 4))
        stays = ((z[:, :, 1:] == z[:, :, :-1]) & present).sum(axis=(1, 2, 3))
        first = ((z[:, :, :1] == 0) & present).sum(axis=(1, 2, 3))
        kernel = kernel[:, : {"none": 0, "isotropic": 1, "diagonal": 2, "full": 3}[data.kernel]]
        values = jnp.column_stack([matrix[:, 0], initial[:, 0], rate, wrong, stays, kernel])
        links = [wrong * rate, stays * matrix[:, 0, 0], first * initial[:, 0], wrong[:, None] * kernel]
        return jnp.column_stack([values, values**2, *links]).ravel()

    return geweke(from_prior, observe, step, measure, chains=400, steps=40)


def ragged(monkeypatch, kernel, size, xy=XY):
    parts = [cases.design(xy, [0, 1, 3], 2, 2).iloc[1:].assign(quadrat=1), cases.design(xy[:4], [1, 3], 2)]
    points = pd.concat(parts).fillna({"quadrat": 2})
    options = {"max_bandwidth": 2, "shared_transition": True, "priors": {"transition": "Dirichlet([[3, 1], [2, 4]])"}}
    return cases.retiled(points, size, monkeypatch, kernel=kernel, **options)


@pytest.mark.parametrize(
    ("kernel", "size", "accelerate"),
    [("none", 3, True), ("isotropic", 5, True), ("diagonal", 5, True), ("full", 3, True), ("full", 3, False)],
)
def test_geweke(kernel, size, accelerate, monkeypatch, x64):
    model = ragged(monkeypatch, kernel, size)
    scores = geweke_scores(model, model._sampler(accelerate).sweep)
    assert np.abs(scores).max() < z_limit(len(scores)), scores.round(1)


@pytest.mark.parametrize("accelerate", [True, False])
def test_geweke_on_a_grid_of_several_tiles(accelerate, monkeypatch, x64):
    model = ragged(monkeypatch, "diagonal", 2, np.array([[0, 0], [1, 0], [0, 0.8], [1, 0.8], [2.3, 0]]))
    assert model._data.quadrats.tiles.grid is not None
    scores = geweke_scores(model, model._sampler(accelerate).sweep)
    assert np.abs(scores).max() < z_limit(len(scores)), scores.round(1)


def test_geweke_catches_a_sweep_whose_kernel_is_a_quarter_too_wide(monkeypatch, x64):
    model = ragged(monkeypatch, "isotropic", 5)

    def wrong(key, state, data):
        tiles = data.quadrats.tiles._replace(xy=data.quadrats.tiles.xy * 0.8)
        return sweep.FAST.sweep(key, state, dataclasses.replace(data, quadrats=data.quadrats._replace(tiles=tiles)))

    scores = geweke_scores(model, wrong)
    assert np.abs(scores).max() > z_limit(len(scores))


@pytest.mark.parametrize("kernel", ["none", "isotropic", "diagonal", "full"])
def test_the_posterior_equals_both_references(kernel):
    truth = {"transition": [[0.85, 0.3], [0.15, 0.7]], "initial": [0.5, 0.5], "error_rate": 0.6, "bandwidth": 0.9}
    census = Census(cases.simulated(XY, [0, 1, 3], truth, replicates=3, seed=2).iloc[1:])
    ours = Multistate(census, kernel, max_bandwidth=2).fit(seed=1, chains=2, draws=5000).posterior
    for reference, draws in ((single_site, 9000), (jags, 9000)):
        theirs = reference.sample(cases.as_array(census), census._xy, 2, kernel, 2, draws, seed=1)
        for name in theirs.keys() & ours.keys():
            assert_same_posterior(ours[name].to_numpy(), theirs[name][None, 200:])


def test_the_niwot_reference(shared):
    points = pd.read_csv(shared / "data" / "niwot_tundra" / "points.csv.gz").query("quadrat == 2 and year >= 2010")
    fit = Multistate(Census(points), kernel="diagonal", max_bandwidth=100).fit(seed=1)
    means, sds = reference_errors(fit.posterior.sel(quadrat=2), shared / "reference" / "niwot_tundra.json")
    print(f"Niwot: means within {means.max():.3f} sd, sds within {sds.max():.1%}")
    assert fit.converged and means.max() < 0.25 and sds.max() < 0.2
    assert not fit.unidentified()["set_aside"].any()


# Table 1 of Fukaya et al., spatial model: a 10 by 20 grid read 10 times. Sigma's first entry is the vertical one.
TABLE_1 = np.array(
    [
        [0.772, 0.160, 0.208, 0.015, 0.040],
        [0.053, 0.574, 0.060, 0.016, 0.029],
        [0.165, 0.239, 0.713, 0.015, 0.037],
        [0.003, 0.008, 0.002, 0.684, 0.098],
        [0.007, 0.020, 0.017, 0.270, 0.796],
    ]
)


def test_table_1_is_recovered_and_the_naive_estimate_understates_persistence():
    truth = {"transition": TABLE_1, "initial": [0.2] * 5, "error_rate": 0.715, "bandwidth": np.sqrt([1.278, 0.644])}
    fit = Multistate(Census(cases.simulated(cases.grid(10, 20), range(10), truth)), max_bandwidth=10).fit(
        seed=1, chains=2
    )
    assert fit.converged
    scores = {}
    for name, value in truth.items():
        draws = fit.posterior[name].to_numpy()
        scores[name] = stats.norm.ppf((draws < value).mean(axis=(0, 1)))
        assert np.abs(scores[name]).max() < z_limit(33), (name, scores[name])
    table = fit.compare_estimators()
    stay = table.query("parameter == 'transition' and from_state == to_state")
    print(table.query("from_state == to_state or parameter != 'transition'").to_string(), scores)
    assert (stay["naive"] < np.diag(TABLE_1) - 0.15).all() and (stay["naive"] < stay["spatial_lower"]).all()
    assert stay["naive"].mean() < stay["nonspatial"].mean() < stay["spatial"].mean()
    turnover = table.set_index("parameter").loc["turnover_time"]
    assert turnover["naive"] < turnover["nonspatial"] < turnover["spatial"]
