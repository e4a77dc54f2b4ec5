"""The sampler that marginalises both of a site's effects."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxocc
from jaxocc.trend import terms
from jaxocc.trend.sampler import moves, quadrature, sweep
from jaxocc.trend.sampler.quadrature import NODES, SITE_TERMS, Placement
from jaxocc.trend.sampler.state import joined, with_values
from tests.monte_carlo import geweke, z_limit
from tests.occupancy import joint
from tests.trend import scheme

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"), pytest.mark.usefixtures("quick_compiles")]


@pytest.fixture
def start(x64, monkeypatch):
    """A state whose lattices are out of place, and its data."""
    monkeypatch.setattr(terms, "_KNOTS", 9)
    monkeypatch.setattr(terms, "_SLOPE_KNOTS", 4)
    monkeypatch.setattr(terms, "_SAMPLED", dict.fromkeys(terms._SAMPLED, 0.6))
    records = scheme.records(sites=22, visits=150).iloc[12:]
    model = jaxocc.Trend(scheme.surveys(records[records["date"] < "2015"]), scheme.RISING, regions="region")
    data = jax.device_put(model._sampling().data)
    state = jax.jit(lambda key: sweep.renew_expansion(key, sweep.init(key, data, {}), data))(jr.key(0))
    return replace(state, placement=Placement(state.placement.mean + 0.3, state.placement.variance / 2)), data


def test_the_information_is_the_same_when_summed_in_parts(start, monkeypatch):
    state, data = start
    rng = np.random.default_rng(0)
    gradient = {role: rng.normal(size=len(rows)).astype("f") for role, rows in quadrature.row_sites(data).items()}
    whole = jax.jit(lambda: sweep._information(gradient, state, data))()
    monkeypatch.setattr(sweep, "_SITES_AT_ONCE", 5)
    np.testing.assert_allclose(jax.jit(lambda: sweep._information(gradient, state, data))(), whole, atol=1e-3)


def test_the_sum_over_the_nodes_is_that_of_the_whole_likelihood_at_each(start):
    state, data = start
    nodes, bare = quadrature.nodes_through(state, state.placement), with_values(state, joined(state, data), data)
    np.testing.assert_allclose(nodes.effects[..., 0], [state.effects[name] for name in SITE_TERMS], atol=1e-3)

    @jax.jit
    def whole(site, node):
        effects = nodes.effects[..., 0].at[:, site].set(nodes.effects[:, site, node])
        point = replace(state, effects=state.effects | dict(zip(SITE_TERMS, effects, strict=True)))
        return data.likelihood.value(data.predict(point))

    each = np.array([[whole(site, node) for node in range(NODES)] for site in range(data.shape[1])])
    expected = each[0, 0] + logsumexp(each - each[0, 0] + nodes.log_weight, axis=1).sum()
    marginalise = jax.jit(lambda predictors: quadrature.marginalise(nodes, predictors, data))
    sums = marginalise(predictors := data.predict(bare))
    assert sums.log_density == pytest.approx(expected, abs=1e-3)
    for role, values in predictors.items():
        step = 0.01 * np.random.default_rng(0).normal(size=len(values)).astype(np.float32)
        up, down = (marginalise(predictors | {role: values + each}).log_density for each in (step, -step))
        assert (up - down) / 2 == pytest.approx(float(sums.gradient[role] @ step), abs=1e-4)


def scores(blank, data, chains):
    def observe(key, state):
        return state, replace(data, likelihood=data.likelihood.simulate(key, data.predict(state)))

    def fresh(key):
        return replace(blank, **vars(joint.from_prior(key, data)))

    return np.abs(geweke(fresh, observe, sweep.SAMPLER.sweep, joint.measure, chains=chains, steps=8))


@pytest.mark.slow
def test_the_sweep_keeps_the_joint_distribution(start):
    found = scores(*start, 400)
    assert found.max() < z_limit(len(found)), np.round(found, 1)


@pytest.mark.slow
def test_sds_that_accept_every_proposal_are_caught(start, monkeypatch):
    monkeypatch.setattr(moves, "accept", lambda key, log_ratio: jnp.isfinite(log_ratio) | (log_ratio > 0))
    found = scores(*start, 400)
    assert found.max() > z_limit(len(found))


@pytest.mark.slow
def test_nodes_without_their_jacobian_are_caught(start, monkeypatch):
    right = quadrature.nodes_at

    def careless(corner, placement, point):
        effects = right(corner, placement, point).effects
        return quadrature.Nodes(effects, -(effects**2 / quadrature.prior_variance(point)[..., None]).sum(axis=0) / 2)

    monkeypatch.setattr(quadrature, "nodes_at", careless)
    found = scores(*start, 400)
    assert found.max() > z_limit(len(found))
