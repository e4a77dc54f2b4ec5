"""Geweke's joint-distribution test of the sweep, with every term."""

from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pytest

from jaxocc.latent import fixed, normals
from jaxocc.likelihoods import abundance, dynamic, two_state
from jaxocc.occupancy.sampler import data, hamiltonian, site_effects, stretch, sweep
from jaxocc.occupancy.sampler.lattice import sweep as lattice
from tests.monte_carlo import z_limit
from tests.occupancy import cases, kinds
from tests.occupancy.joint import geweke_scores

pytestmark = [pytest.mark.usefixtures("quick_compiles"), pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")]
TABLE = cases.visits(14, 90)


def scores(model, chains=400):
    return np.abs(geweke_scores(model, chains=chains))


@pytest.mark.parametrize(
    "name", ["smooths", *(pytest.param(name, marks=pytest.mark.slow) for name in list(cases.FORMULAS)[1:])]
)
def test_the_sweep_keeps_the_joint_distribution(name):
    found = scores(cases.named(name, TABLE))
    assert found.max() < z_limit(len(found)), np.round(found, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formulas",
    [
        ("gp(x, y, season, grid_step=50)", "1"),
        ("(0 + time | site) + (1 | site) + gp(x, y, method=nngp, neighbors=4)", "(1 | site) + gp(x, y, method=exact)"),
        ("habitat", "effort"),
    ],
)
def test_so_it_does_with_other_blocks(formulas):
    found = scores(cases.model(TABLE, *formulas))
    assert found.max() < z_limit(len(found)), np.round(found, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("occupancy", "priors"),
    [
        ("s(habitat, k=5) + (1 + forest || zone) + rw(season) + gp(x, y, grid_step=40)", {}),
        ("habitat + forest + ar1(season) + gp(season, by=zone)", {"occupancy_coef": "Horseshoe(0.4, 1.5)"}),
    ],
)
def test_so_it_does_on_the_lattice(occupancy, priors, monkeypatch):
    monkeypatch.setattr(lattice, "FEWEST_SITES", 1)
    monkeypatch.setattr(lattice, "MEAN_SEASONS", 9)
    priors = priors | {"site_sd": "LogNormal(0.9, 0.4)"}
    model = cases.model(TABLE, f"{occupancy} + (1 | site)", "s(day, k=4) + (1 | site:season)", priors=priors)
    assert model._on_lattice
    found = scores(model, 750)
    assert found.max() < z_limit(len(found)), np.round(found, 1)


@pytest.mark.slow
@pytest.mark.parametrize("occupancy", ["habitat", "habitat + rw(season) + gp(x, y, grid_step=40)"])
def test_so_it_does_when_many_sites_move_one_by_one(occupancy, monkeypatch):
    monkeypatch.setattr(data, "MANY_SITES", 1)
    model = cases.model(TABLE, f"{occupancy} + (1 | site)", "day", priors={"site_sd": "LogNormal(0.3, 0.4)"})
    assert model._sampling().data.holds_sites
    found = scores(model, 750)
    assert found.max() < z_limit(len(found)), np.round(found, 1)


@pytest.mark.slow
def test_sites_whose_momentum_is_a_tenth_too_large_are_caught(monkeypatch):
    monkeypatch.setattr(data, "MANY_SITES", 1)
    monkeypatch.setattr(site_effects, "ndtri", lambda uniform, right=site_effects.ndtri: 1.1 * right(uniform))
    found = scores(cases.model(TABLE, "forest + (1 | site)", "day"), 750)
    assert found.max() > z_limit(len(found))


@pytest.mark.slow
def test_a_stretch_with_one_value_too_many_in_its_jacobian_is_caught(monkeypatch):
    def careless(key, log_density, *rest, right=stretch.random_walk):
        return right(key, lambda log_factor: log_density(log_factor) + log_factor, *rest)

    monkeypatch.setattr(stretch, "random_walk", careless)
    found = scores(cases.model(TABLE, "forest + (1 | zone)", "1"), 750)
    assert found.max() > z_limit(len(found))


@pytest.mark.slow
def test_an_autoregression_with_a_wrong_determinant_is_caught(monkeypatch):
    right = normals.Autoregressive.log_prob

    def careless(prior, values):
        return right(prior, values) + 0.1 * len(values) * prior.correlation**2

    monkeypatch.setattr(normals.Autoregressive, "log_prob", careless)
    found = scores(cases.model(TABLE, "gp(x, y, season, grid_step=50)"))
    assert found.max() > z_limit(len(found))


@pytest.mark.slow
def test_local_scales_drawn_for_slopes_twice_the_size_are_caught(monkeypatch):
    right = fixed.Horseshoe.update_local

    def careless(term, key, effects, scale):
        return right(term, key, {term.name: 2 * effects[term.name]}, scale)

    monkeypatch.setattr(fixed.Horseshoe, "update_local", careless)
    found = scores(cases.model(TABLE, "habitat + forest", priors={"occupancy_coef": "Horseshoe(0.4, 1.5)"}))
    assert found.max() > z_limit(len(found))


def of_kind(name):
    priors = {"abundance_coef": "Normal(0, 1)"} if "abundance" in name else {}
    return kinds.named(name, kinds.visits(14, 160), **priors)


@pytest.mark.parametrize(
    "name", ["dynamic", *(pytest.param(name, marks=pytest.mark.slow) for name in list(kinds.KINDS)[1:])]
)
def test_so_it_does_with_each_likelihood(name):
    found = scores(of_kind(name))
    assert found.max() < z_limit(len(found)), np.round(found, 1)


@pytest.mark.slow
def test_so_it_does_with_sources_on_the_lattice(monkeypatch):
    monkeypatch.setattr(lattice, "FEWEST_SITES", 1)
    monkeypatch.setattr(lattice, "MEAN_SEASONS", 9)
    model = kinds.named("sources", kinds.visits(14, 120), site_sd="LogNormal(0.9, 0.4)")
    assert model._on_lattice
    found = scores(model, 750)
    assert found.max() < z_limit(len(found)), np.round(found, 1)


def _forgetful(monkeypatch):
    """Each season's results are weighed as though the earlier ones were unknown."""
    monkeypatch.setattr(
        dynamic, "_log_total", lambda odds, evidence, right=dynamic._log_total: right(1 + 0 * odds, evidence)
    )


def _untruncated(monkeypatch):
    """The Hamiltonian move may end where false detections are the likelier."""
    right = hamiltonian.update_effects

    def careless(key, state, data):
        with mock.patch.object(two_state.TwoState, "margins", lambda *_: None):
            return right(key, state, data)

    blocks = tuple(careless if block is right else block for block in sweep.SAMPLER.blocks)
    monkeypatch.setattr(sweep, "SAMPLER", replace(sweep.SAMPLER, blocks=blocks))


def _cut_short(monkeypatch):
    """The sum over abundance leaves out a lone individual."""
    monkeypatch.setattr(
        abundance, "window", lambda *given, right=abundance.window: (right(*given)[0] + 1, right(*given)[1])
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "spoil"), [("dynamic", _forgetful), ("false positives", _untruncated), ("abundance", _cut_short)]
)
def test_a_wrong_likelihood_is_caught(name, spoil, monkeypatch):
    spoil(monkeypatch)
    jax.clear_caches()
    found = scores(of_kind(name))
    jax.clear_caches()
    assert found.max() > z_limit(len(found))
