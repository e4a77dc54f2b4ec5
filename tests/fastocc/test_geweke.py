"""Geweke's joint-distribution test of both sweeps, for every spatial method."""

import jax
import jax.random as jr
import numpy as np
import numpyro.distributions as dist
import pytest

from jaxocc.latent import scale_move
from jaxocc.likelihoods.static import Static
from jaxocc.occupancy.sampler.lattice import quadrature
from tests.fastocc import scheme
from tests.monte_carlo import z_limit
from tests.occupancy.joint import geweke_scores

pytestmark = [
    pytest.mark.usefixtures("quick_compiles"),
    pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"),
]


def scores(method, accelerate, whole, summed=False, **options):
    priors = scheme.priors(method, whole)
    if whole:  # these take their defaults, which are on a variance and follow the extent
        del priors["site_sd"], priors["season_length"]
    options = (scheme.GROUPED if whole else scheme.BARE) | options
    if summed and not whole:  # as large as real sparse data make it
        priors["site_sd"] = dist.LogNormal(0.9, 0.4)
    model = scheme.build(scheme.visits(14, 70), method, summed, priors=priors, **options)
    return geweke_scores(model, accelerate, chains=750 if summed else 250)


@pytest.mark.parametrize(
    ("method", "accelerate"),
    [*((method, True) for method in scheme.METHODS), ("asor", False), ("nngp", False)],
)
@pytest.mark.slow
def test_the_sweep_keeps_the_joint_distribution(method, accelerate):
    found = scores(method, accelerate, whole=method == "asor")
    assert np.abs(found).max() < z_limit(len(found)), np.round(found, 1)


@pytest.mark.parametrize(("method", "whole"), [("asor", True), ("asor", False), ("nngp", False), ("none", False)])
@pytest.mark.slow
def test_the_sweep_without_site_effects_keeps_the_joint_distribution(method, whole):
    found = scores(method, True, whole, summed=True)
    assert np.abs(found).max() < z_limit(len(found)), np.round(found, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "seasons"), [("closest", False), ("asor", True)])
def test_so_it_does_with_no_intercept(method, seasons):
    found = scores(method, True, False, summed=True, occupancy="0 + habitat + region", season_effect=seasons)
    assert np.abs(found).max() < z_limit(len(found)), np.round(found, 1)


@pytest.mark.slow
def test_a_lattice_whose_stretch_is_a_third_out_is_caught(monkeypatch):
    nodes_at = quadrature.nodes_at
    monkeypatch.setattr(quadrature, "nodes_at", lambda u: (n := nodes_at(u))._replace(log_stretch=n.log_stretch / 1.5))
    found = scores("none", True, whole=False, summed=True)
    assert np.abs(found).max() > z_limit(len(found))


@pytest.mark.slow
def test_a_jacobian_that_is_a_tenth_out_is_caught(monkeypatch):
    place = scale_move.place
    monkeypatch.setattr(scale_move, "place", lambda *given: (*place(*given)[:2], 0.9 * place(*given)[2]))
    found = scores("none", True, whole=False)
    assert np.abs(found).max() > z_limit(len(found))


@pytest.mark.slow
def test_states_drawn_without_the_missed_visits_are_caught(monkeypatch):
    def careless(results, key, predictors):
        return results.found | jr.bernoulli(key, jax.nn.sigmoid(predictors["occupancy"]))

    monkeypatch.setattr(Static, "draw_states", careless)
    found = scores("none", False, whole=False)
    assert np.abs(found).max() > z_limit(len(found))
