"""The mass matrix of every term, against the covariance of the score over every outcome."""

import itertools
from dataclasses import replace
from unittest import mock

import jax
import jax.random as jr
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.linalg import block_diag

from jaxocc.occupancy import structure
from jaxocc.occupancy.sampler import fisher, sweep
from jaxocc.occupancy.terms import identification
from tests.occupancy import cases, kinds

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"),
    pytest.mark.usefixtures("x64", "quick_compiles"),
]


def tiny():
    site = [0, 0, 1, 1, 1, 2, 2, 3, 3, 4]
    table = cases.visits(5, 10).assign(site=site, year=[1, 1, 1, 2, 2, 2, 2, 1, 3, 3], time=lambda t: t["year"] - 1.5)
    table[["x", "y", "habitat", "forest"]] = np.random.default_rng(0).uniform(0, [99, 99, 2, 2], (5, 4))[site]
    return table.assign(x=table["x"] + 500, zone=np.array(list("ababa"))[site])


def score_covariance(state, data):
    joined, apart = ravel_pytree(state.effects)

    def log_likelihood(joined, seen):
        return data.likelihood.with_results(seen).log_density(data.predict(replace(state, effects=apart(joined))))

    outcomes = np.array(list(itertools.product([False, True], repeat=10)))
    logs, score = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(log_likelihood), (None, 0)))(joined, outcomes))
    return (score.T * np.exp(logs)) @ score


def shared_block(full, shared, places, state, data):
    expected = full[np.ix_(shared, shared)]
    if not data.eliminates_sites:
        return expected
    with_sites, own = full[np.ix_(shared, places["site"])], np.diag(full)[places["site"]]
    return expected - with_sites / (own + np.exp(-2 * state.scales["site"])) @ with_sites.T


@pytest.mark.parametrize(
    "name", ["smooths", *(pytest.param(n, marks=pytest.mark.slow) for n in list(cases.FORMULAS)[1:])]
)
def test_the_fisher_information_is_the_scores_covariance(name):
    with mock.patch.object(identification, "require_identified"):  # ten visits identify next to nothing
        data = jax.device_put(cases.named(name, tiny())._structure.data)
    state = jax.jit(sweep.init)(jr.key(1), data, {})
    joined, apart = ravel_pytree(state.effects)
    places = jax.tree.map(lambda each: np.asarray(each, int), apart(np.arange(len(joined), dtype=float)))
    full, found = score_covariance(state, data), jax.jit(fisher.fisher_information)(jr.key(0), state, data)
    shared = np.concatenate([places[term.name] for term in data.shared])
    expected = shared_block(full, shared, places, state, data)
    np.testing.assert_allclose(found.shared, expected, atol=2e-5)
    if data.bordered is not None:
        np.testing.assert_allclose(found.border, full[np.ix_(places[data.bordered.name], shared)], atol=2e-5)
    for part, own in found.own.items():
        if own.ndim > 1:  # a diagonal block is only an approximation
            blocks = np.split(places[part], len(own) if own.ndim == 3 else 1)
            if data.bordered is data.terms[part] and part in data.detection.designs and part not in data.by_cluster:
                continue  # an upper bound, which the next test checks
            expected = block_diag(*(full[np.ix_(each, each)] for each in blocks))
            np.testing.assert_allclose(block_diag(*own.reshape(-1, *own.shape[-2:])), expected, atol=2e-5, err_msg=part)


@pytest.mark.parametrize("term", ["rw(day, by=zone)", "s(day, by=C(observer))"])
def test_a_detection_term_that_varies_within_a_unit_leaves_the_mass_matrix_positive(term, monkeypatch):
    monkeypatch.setattr(structure, "MOST_SHARED", 0)
    table = cases.visits(200, 6000).assign(day=lambda t: t["day"] // 30)
    data = jax.device_put(cases.model(table, "1", f"effort + {term}" + " + day" * ("rw" in term))._structure.data)
    state = jax.jit(sweep.init)(jr.key(1), data, {"occupancy_coef": np.array([-1.0])})
    found = jax.jit(fisher.fisher_information)(jr.key(0), state, data)
    own = found.own[data.bordered.name]
    own = np.diag(own) if own.ndim == 1 else block_diag(*own)
    assert np.linalg.eigvalsh(np.block([[own, found.border], [found.border.T, found.shared]])).min() > -1e-3


@pytest.mark.parametrize(
    "name", ["dynamic", *(pytest.param(n, marks=pytest.mark.slow) for n in ("false positives", "abundance", "sources"))]
)
def test_so_it_is_with_each_likelihood_on_average(name):
    table = tiny().assign(method=list("eennenenne"), checked=[1, *[0] * 9], loudness=np.arange(10.0) ** 2)
    table = table.assign(method=table["method"].map({"e": "ear", "n": "net"}), observer=np.arange(10) % 3)
    with mock.patch.object(identification, "require_identified"):
        data = jax.device_put(kinds.named(name, table)._structure.data)
    state = jax.jit(sweep.init)(jr.key(1), data, {})
    joined, apart = ravel_pytree(state.effects)
    places = jax.tree.map(lambda each: np.asarray(each, int), apart(np.arange(len(joined), dtype=float)))
    full = score_covariance(state, data)
    each = jax.jit(lambda keys: jax.lax.map(lambda key: fisher.fisher_information(key, state, data), keys))
    found = each(jr.split(jr.key(0), 1 if data.eliminates_sites else 1000))
    shared = np.concatenate([places[term.name] for term in data.shared])
    pairs = [(found.shared, shared_block(full, shared, places, state, data))]
    for part, own in found.own.items():
        if own.ndim > 2 or not data.eliminates_sites:  # the closed form's diagonals are approximations
            block = full[np.ix_(places[part], places[part])]
            pairs.append((own, block if own.ndim > 2 else np.diag(block)))
    for draws, expected in pairs:
        assert (np.abs(draws.mean(axis=0) - expected) < 5 * draws.std(axis=0) / len(draws) ** 0.5 + 1e-4).all()
