"""Each piece of the sweep against an exact or dense computation."""

import itertools
from operator import itemgetter

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxocc import Census, Multistate
from jaxocc.multistate import density, derived
from jaxocc.multistate.arrays import Community
from jaxocc.multistate.sampler import dynamics, occupants, rounds
from jaxocc.multistate.sampler.reading_error import update_error
from jaxocc.sampling.dirichlet import draw_gamma, overrelax_dirichlet
from jaxocc.spatial.smoother import composition, draw_nearby, lay_tiles
from models.multistate.single_site import smoother
from tests.monte_carlo import z_limit
from tests.multistate import cases

pytestmark = pytest.mark.usefixtures("x64", "quick_compiles")
SCATTER = np.random.default_rng(0).uniform(0, [40, 9], (150, 2))
# Uneven lines, and a fifth of the cells empty
GAPPY = (cases.grid(23, 7) ** [1.1, 0.9])[np.random.default_rng(0).random(161) < 0.8]
TRANSECT = cases.grid(300, 1)
KERNELS = {"none": None, "diagonal": np.array([0.7, 1.6]), "full": np.array([1.5, 0.9, -0.7])}


def assert_means(draws, expected):
    """`draws` are independent along their first axis."""
    draws = np.asarray(draws, float)
    error = np.maximum(draws.std(axis=0), 0.02) / np.sqrt(len(draws))
    scores = (draws.mean(axis=0) - expected) / error
    assert np.abs(scores).max() < z_limit(scores.size), np.round(scores, 1)


def laid(xy, size, states):
    tiles, (slots,) = lay_tiles([xy], size)
    tiles = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), tiles)
    placed = np.zeros((len(states), tiles.present.size), np.int32)
    placed[:, slots] = states
    return tiles, slots, jnp.asarray(placed.reshape(len(states), *tiles.present.shape).swapaxes(0, 1))


def dense(xy, kind):
    kernel = np.append(np.ones(2) if KERNELS[kind] is None else KERNELS[kind], 0)
    return smoother(xy, kind, kernel[:2], kernel[2])


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize(
    ("xy", "size"), [(SCATTER + 4e6, 16), (cases.grid(6, 4)[::-1] * [1, 1.5], None), (GAPPY, 16), (TRANSECT, None)]
)
def test_the_smoother_equals_a_dense_kernel(kind, xy, size):
    states = np.random.default_rng(1).integers(3, size=(2, len(xy)))
    tiles, slots, placed = laid(xy, size, states)
    assert (tiles.columns is None) == (len(tiles.present) > 1)
    assert (tiles.grid is not None) == (xy is GAPPY or xy is TRANSECT)
    local = np.asarray(jax.jit(composition, static_argnums=3)(tiles, KERNELS[kind], placed, 3)[0])
    local = local.transpose(1, 0, 3, 2).reshape(2, -1, 3)[:, slots]
    np.testing.assert_allclose(local, dense(xy, kind) @ np.eye(3)[states], atol=1e-5)


@pytest.mark.parametrize("kind", ["isotropic", "diagonal"])
def test_the_likelihood_on_a_grid_equals_the_dense_one(kind):
    xy, rng = cases.grid(5, 3) * [1, 1.5], np.random.default_rng(2)
    readings, z = rng.integers(-1, 3, size=(4, 15, 2)), rng.integers(3, size=(4, 15))
    readings[0, :, 0] = np.arange(15) % 3
    model = Multistate(Census(cases.table(xy, range(4), readings)), kind)
    placed = np.zeros((1, 4, 15), np.int32)
    placed[0][:, model._structure.slot] = z
    assert model._data.quadrats.tiles.columns is not None
    found = density.support_by_kernel(placed, cases.only_quadrat(model), model._data)(jnp.array([0.8, 1.7]))
    expected = cases.dense_log_likelihood(readings, z, xy, 3, "diagonal", 0.4, [0.8, 1.7], 0)
    np.testing.assert_allclose(found.log_likelihood(jnp.float64(0.4)), expected, rtol=1e-5)


@pytest.mark.parametrize("sds", [[0.05, 0.3], [0.8, 1.7], [40, 90]])
def test_the_likelihood_on_large_grids_of_two_shapes_equals_the_dense_one(sds, monkeypatch):
    rng, places = np.random.default_rng(2), [GAPPY, cases.grid(5, 8)]
    readings = [rng.integers(-1, 3, size=(4, len(xy), 2)) for xy in places]
    for each in readings:
        each[0, :, 0] = np.arange(each.shape[1]) % 3
    parts = [cases.table(places[number], range(4), readings[number]).assign(quadrat=number) for number in (0, 1)]
    model = cases.retiled(pd.concat(parts), 16, monkeypatch)
    assert model._data.quadrats.tiles.grid is not None
    for number, (xy, read) in enumerate(zip(places, readings, strict=True)):
        quadrat = jax.tree.map(itemgetter(number), model._data.quadrats)
        z, placed = np.maximum(read.max(axis=2), 0), np.zeros((4, quadrat.tiles.present.size), np.int32)
        placed[:, model._structure.slot[model._structure.members[number]]] = z
        at = density.support_by_kernel(placed.reshape(4, -1, 16).swapaxes(0, 1), quadrat, model._data)
        local = smoother(xy, "diagonal", np.array(sds), 0) @ np.eye(3)[z]
        chances = np.take_along_axis(0.6 * np.eye(3)[z] + 0.4 * local, read, axis=2)[read >= 0]
        found = at(jnp.array(sds) / model._structure.spacing).likelihood(jnp.float64(0.4))
        ones = np.ones(found.size - len(chances))
        np.testing.assert_allclose(np.sort(found.ravel()), np.sort([*chances, *ones]), atol=1e-5)


def test_two_points_at_one_place_are_no_grid():
    assert lay_tiles([np.vstack([GAPPY, GAPPY[:1]])], 16)[0].grid is None


def test_the_tiles_within_reach_do_not_grow_with_the_grid():
    reached = [(lay_tiles([cases.grid(side, side)])[0].distance <= 7).sum() for side in (64, 128)]
    assert reached[0] == reached[1] <= 9


@pytest.mark.parametrize("kind", KERNELS)
def test_sources_follow_the_kernel_among_points_in_the_state(kind):
    xy, states = np.delete(cases.grid(4, 3), [2, 5], axis=0) ** 1.2, np.array([[0, 1, 1, 0, 1, 0, 0, 1, 1, 0]])
    tiles, slots, placed = laid(xy, 4, states)
    assert tiles.grid is not None
    wanted = jnp.ones((3, 1, 4000, 4), jnp.int32)
    drawn = jax.jit(draw_nearby, static_argnums=5)(jr.key(0), tiles, KERNELS[kind], placed, wanted, 2)
    drawn = np.asarray(drawn)[:, 0].swapaxes(0, 1).reshape(4000, -1)[:, slots]
    weights = dense(xy, kind) * states[0]
    assert (drawn[..., None] == slots[states[0] == 1]).any(axis=-1).all()
    assert_means(drawn[..., None] == slots, weights / weights.sum(axis=1, keepdims=True))


XY = np.array([[0, 0], [1, 0], [0.2, 1.1]])
READINGS = np.array([[[0, 0], [1, 0], [0, -1]], [[-1, -1]] * 3, [[1, 1], [0, -1], [-1, -1]], [[1, -1], [1, 0], [0, 0]]])
MATRIX = np.array([[0.8, 0.35], [0.2, 0.65]])


@pytest.mark.parametrize(
    ("move", "size", "least_change", "kernel"),
    [
        (occupants.draw_occupants, 3, 0.5, "full"),
        (occupants.draw_occupants, 2, 0.3, "full"),
        (occupants.draw_occupants, 2, 0.5, "none"),
        (rounds.draw_occupants_in_rounds, 3, 0.5, "full"),
        (rounds.draw_occupants_in_rounds, 2, 0.3, "none"),
        (occupants.draw_occupants_given_sources, 2, 0.3, "full"),
        (occupants.swap_occupants, 2, 0.1, "full"),
    ],
)
def test_true_states_move_and_keep_their_exact_conditional(move, size, least_change, kernel, monkeypatch):
    monkeypatch.setattr(rounds, "ROUNDS", size - 1)  # so that two points move together
    model = cases.retiled(cases.table(XY, range(4), READINGS), size, monkeypatch, kernel=kernel)
    z = cases.histories(4, 3, 2)
    weight = np.exp(cases.dense_log_likelihood(READINGS, z, XY, 2, kernel, 0.6, [0.7, 1.2], 0.5))
    weight *= np.array([0.3, 0.7])[z[:, 0]].prod(axis=1) * MATRIX[z[:, 1:], z[:, :-1]].prod(axis=(1, 2))
    surveyed, weight = z[:, [0, 2, 3]], weight / weight.sum()
    before = np.random.default_rng(0).choice(surveyed, 5000, p=weight)
    placed = np.zeros((5000, 3, model._data.quadrats.tiles.present.size), np.int32)
    placed[..., model._structure.slot] = before
    parameters = cases.community(model, MATRIX, [0.3, 0.7], 0.6, [0.7, 1.2, 0.5]).parameters
    quadrat = cases.only_quadrat(model)

    def chain(start):
        step = lambda now, key: (move(key, now, quadrat, model._data), None)  # noqa: E731
        return jax.lax.scan(step, Community(parameters, start[1]), jr.split(start[0], 5))[0].occupants

    after = jax.lax.map(chain, (jr.split(jr.key(0), 5000), placed.reshape(5000, 3, -1, size).swapaxes(1, 2)))
    after, surveyed = cases.by_point(model, after).reshape(5000, -1), surveyed.reshape(len(z), -1)
    assert (after != before.reshape(5000, -1)).any(axis=1).mean() > least_change
    assert_means(after[:, :, None] * after[:, None], (surveyed.T * weight) @ surveyed)


def test_many_replicates_do_not_underflow():
    """Both states have overwhelming support from one point's readings, but one has far more."""
    readings = np.zeros((2, 2, 90), int)
    readings[:, 0, :50], readings[:, 1] = 1, np.array([0, 1])[:, None]
    model = Multistate(Census(cases.table(cases.grid(2, 1), [0, 1], readings)), "none")
    start = cases.community(model, MATRIX, [0.5, 0.5], 0.01, [1, 1, 0])
    drawn = jax.jit(occupants.draw_occupants)(jr.key(0), start, cases.only_quadrat(model), model._data)
    assert cases.by_point(model, drawn.occupants).tolist() == [[1, 0], [0, 1]]


def test_the_error_rate_and_bandwidth_follow_their_exact_conditional():
    xy = cases.grid(4, 3)
    census = Census(points := cases.simulated(xy, [0, 1, 2], replicates=2))
    model = Multistate(census, "isotropic", max_bandwidth=3, priors={"error_rate": "Beta(2, 3)"})
    z = points.query("replicate == 0")["true_state"].cat.codes.to_numpy(np.int32).reshape(3, 12)
    start = cases.community(model, cases.PERSISTENT, [1 / 3] * 3, 0.5, [1, 1, 0])._replace(occupants=z[None])
    quadrat = cases.only_quadrat(model)

    def chain(key):
        step = lambda now, key: (update_error(key, now, quadrat, model._data), None)  # noqa: E731
        return jax.lax.scan(step, start, jr.split(key, 15))[0].parameters

    drawn = jax.jit(jax.vmap(chain))(jr.split(jr.key(0), 1500))
    e, sigma = np.array(list(itertools.product((np.arange(50) + 0.5) / 50, (np.arange(50) + 0.5) * 0.06))).T
    y = cases.as_array(census)
    logs = [cases.dense_log_likelihood(y, z, xy, 3, "isotropic", a, [b, b], 0) for a, b in zip(e, sigma, strict=True)]
    weight = np.exp(logs) * stats.beta.pdf(e, 2, 3)

    def moments(e, sigma):
        return np.column_stack([e, sigma, e**2, sigma**2, e * sigma])

    assert_means(moments(drawn.error_rate, drawn.kernel[:, 0]), weight @ moments(e, sigma) / weight.sum())


def test_the_steps_between_surveys_are_filled_in_by_their_exact_conditional():
    readings = np.array([[0, 1, 2], [0, 2, 1], [1, 1, 1]])[..., None]
    model = Multistate(Census(cases.table(XY, [0, 3, 4], readings)))
    start, quadrat = cases.community(model, cases.PERSISTENT, [1 / 3] * 3, 0.5, [1, 1, 0]), cases.only_quadrat(model)
    counts = jax.jit(jax.vmap(lambda key: dynamics.count_moves(key, start, quadrat, model._data)))
    expected = np.column_stack([np.zeros((3, 3)), np.ones(3)])
    for first, second, third in readings[..., 0].T:
        for hidden in itertools.product(range(3), repeat=2):
            path = np.array([first, *hidden, second, third])
            chance = cases.PERSISTENT[path[1:4], path[:3]].prod()
            chance /= np.linalg.matrix_power(cases.PERSISTENT, 3)[second, first]
            np.add.at(expected, (path[1:], path[:-1]), chance)
    assert_means(counts(jr.split(jr.key(0), 5000)), expected)


def test_gamma_draws_have_the_gamma_distribution():
    shapes = np.array([0.2, 1, 3.5, 2000])
    drawn = np.asarray(jax.jit(draw_gamma)(jr.key(0), np.tile(shapes, (20000, 1))))
    assert stats.kstest(stats.gamma.cdf(drawn, shapes), "uniform").pvalue.min() > 1e-4


def test_overrelaxation_keeps_the_dirichlet_and_crosses_its_mean():
    concentration = np.array([0.5, 3, 4, 60])
    values = [np.random.default_rng(0).dirichlet(concentration, 20000).T]
    for key in jr.split(jr.key(0), 8):
        values.append(np.asarray(jax.jit(overrelax_dirichlet)(key, values[-1], np.tile(concentration, (20000, 1)).T)))
    levels = stats.beta.cdf(values[-1].T, concentration, concentration.sum() - concentration)
    assert stats.kstest(levels, "uniform").pvalue.min() > 1e-4
    assert np.corrcoef(values[0][2], values[1][2])[0, 1] < -0.5


def test_derived_results_equal_their_definitions():
    matrices = np.random.default_rng(0).dirichlet(np.ones(4), (50, 4)).swapaxes(1, 2)
    found = derived.properties(matrices, 2.0)
    limit = np.linalg.matrix_power(matrices, 2**12)[..., 0]
    np.testing.assert_allclose(found["equilibrium"], limit, atol=1e-9)
    np.testing.assert_allclose(found["turnover_time"], 2 * (limit / (1 - matrices.diagonal(0, 1, 2))).sum(axis=1))
    two = derived.properties(np.array([[1 - 1e-14, 3e-14], [1e-14, 1 - 3e-14]]), 1)
    np.testing.assert_allclose(two["equilibrium"], [0.75, 0.25])
    np.testing.assert_allclose(derived.properties(MATRIX, 1)["damping_ratio"], 1 / (1 - 0.2 - 0.35))


def test_point_estimates():
    rng = np.random.default_rng(0)
    assert derived.mode(rng.gamma(5, size=40000)) == pytest.approx(4, abs=0.25)
    assert derived.mode(rng.beta(1, 20, size=40000)) < 0.005
    assert derived.mode(np.r_[rng.normal(8, 1.3, 1200), rng.uniform(8, 100, 800)]) == pytest.approx(8, abs=0.7)
    # The point that sees each side of a triangle at 120 degrees
    fermat = derived.spatial_median(np.array([[-1.0, 0], [1, 0], [0, 5]]))
    np.testing.assert_allclose(fermat, [0, 1 / np.sqrt(3)], atol=1e-5)


@pytest.mark.parametrize("slots", [8, 64, 72, 232])
def test_both_ways_of_multiplying_by_state_give_the_plain_product(slots):
    rng = np.random.default_rng(slots)
    values, readings = rng.uniform(0.8, 1, (4, 2, slots)).astype("f"), rng.integers(-1, 3, (4, 2, slots), np.int32)
    found = occupants._products(jnp.asarray(values), jnp.asarray(readings), 3)
    np.testing.assert_allclose(
        found, [np.where(readings == state, values, 1).prod(-1) for state in range(3)], rtol=1e-5
    )
