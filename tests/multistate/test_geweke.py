"""Geweke's joint-distribution test of both sweeps, for every kernel."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest

from jaxocc.multistate.arrays import Community, Parameters, State
from jaxocc.multistate.density import misread
from jaxocc.multistate.sampler import rounds, sweep
from jaxocc.multistate.simulate import simulate_occupants, simulate_readings
from jaxocc.sampling.backend import tracing_for
from jaxocc.sampling.dirichlet import draw_dirichlet
from tests.monte_carlo import geweke, slow_but_the_first, z_limit
from tests.multistate import cases

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")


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


def ragged(monkeypatch, kernel, size, xy=cases.SCATTERED):
    parts = [cases.design(xy, [0, 1, 3], 2, 2).iloc[1:].assign(quadrat=1), cases.design(xy[:4], [1, 3], 2)]
    points = pd.concat(parts).fillna({"quadrat": 2})
    options = {"max_bandwidth": 2, "shared_transition": True, "priors": {"transition": "Dirichlet([[3, 1], [2, 4]])"}}
    return cases.retiled(points, size, monkeypatch, kernel=kernel, **options)


@pytest.mark.parametrize(
    ("kernel", "size", "accelerate"),
    slow_but_the_first(
        [("diagonal", 5, True), ("none", 3, True), ("isotropic", 5, True), ("full", 3, True), ("full", 3, False)]
    ),
)
def test_geweke(kernel, size, accelerate, monkeypatch, x64):
    model = ragged(monkeypatch, kernel, size)
    scores = geweke_scores(model, model._sampling(accelerate).sampler.sweep)
    assert np.abs(scores).max() < z_limit(len(scores)), scores.round(1)


@pytest.mark.slow
@pytest.mark.parametrize("accelerate", [True, False])
def test_geweke_on_a_grid_of_several_tiles(accelerate, monkeypatch, x64):
    model = ragged(monkeypatch, "diagonal", 2, np.array([[0, 0], [1, 0], [0, 0.8], [1, 0.8], [2.3, 0]]))
    assert model._data.quadrats.tiles.grid is not None
    scores = geweke_scores(model, model._sampling(accelerate).sampler.sweep)
    assert np.abs(scores).max() < z_limit(len(scores)), scores.round(1)


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "size"), [("diagonal", 5), ("none", 5), ("full", 3)])
def test_geweke_in_a_gpus_rounds(kernel, size, monkeypatch, x64):
    monkeypatch.setattr(rounds, "ROUNDS", 2)
    with tracing_for(gpu=True):
        test_geweke(kernel, size, True, monkeypatch, x64)


@pytest.mark.slow
def test_geweke_catches_a_sweep_whose_kernel_is_a_quarter_too_wide(monkeypatch, x64):
    model = ragged(monkeypatch, "isotropic", 5)

    def wrong(key, state, data):
        tiles = data.quadrats.tiles._replace(xy=data.quadrats.tiles.xy * 0.8)
        return sweep.FAST.sweep(key, state, dataclasses.replace(data, quadrats=data.quadrats._replace(tiles=tiles)))

    scores = geweke_scores(model, wrong)
    assert np.abs(scores).max() > z_limit(len(scores))
