"""The sampler of the models with formulas or neighbours, against enumeration and the joint distribution."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import softmax

from jaxocc import Census, Multistate, compare
from jaxocc.multistate import pointwise
from jaxocc.multistate.analysis import _draws
from jaxocc.multistate.draws import QuadratDraws
from jaxocc.multistate.regression import focus, moves, occupants, simulate, sweep, transitions
from jaxocc.multistate.sampler import rounds
from jaxocc.sampling.backend import tracing_for
from jaxocc.spatial.smoother import lay_tiles
from jaxocc.studies import Study
from models.multistate import covariates
from tests.monte_carlo import geweke, reference_errors, slow_but_the_first, z_limit
from tests.multistate import cases, formula_cases
from tests.multistate.formula_cases import XY, OneDraw, as_reference, from_prior, tiny_model

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")


def in_tiles_of(size, monkeypatch):
    if size:
        monkeypatch.setattr("jaxocc.multistate.structure.lay_tiles", lambda groups: lay_tiles(groups, size))


def exact_joint(model, drawn, y=None):
    """With an axis of arrangements for each time at which the sampler has true states."""
    found = covariates.joint(cases.as_array(model._source) if y is None else y, XY, as_reference(drawn))
    return found if model._data.neighborhood else found.sum(axis=2)


def first(drawn):
    return {name: each[0] for name, each in drawn.items()}


@pytest.mark.parametrize(
    ("name", "states", "kernel", "size"),
    slow_but_the_first(
        [
            ("neighbors", 3, "isotropic", None),
            ("neighbors", 2, "none", None),
            ("by point", 2, "isotropic", 2),
            ("by time", 3, "none", None),
            ("error", 2, "none", 2),
            ("both", 3, "isotropic", None),
        ]
    ),
)
def test_the_true_states_equal_exact_enumeration(name, states, kernel, size, monkeypatch, x64):
    """Chains start from the exact distribution, and must keep it in every pair of successive arrangements."""
    in_tiles_of(size, monkeypatch)
    model, rng, count = tiny_model(name, states, kernel), np.random.default_rng(1), 20_000
    drawn, data = from_prior(model, rng, 1), jax.tree.map(jnp.asarray, model._data)
    exact = exact_joint(model, drawn)
    exact, z = exact / exact.sum(), covariates.arrangements(3, states)
    starts = np.transpose(np.unravel_index(rng.choice(exact.size, count, p=exact.ravel()), exact.shape))
    padded = np.zeros((count, exact.ndim, data.quadrats.tiles.present.size), np.int32)
    padded[..., model._structure.slot] = z[starts]
    tiled = padded.reshape(count, exact.ndim, *data.quadrats.tiles.present.shape).transpose(0, 2, 3, 1, 4)

    @jax.jit
    @jax.vmap
    def scanned(key, start):
        point = sweep.point_at(jr.key(0), first(drawn), data)
        state = sweep.state_at(point._replace(communities=point.communities._replace(occupants=start)), data)
        state = jax.lax.scan(lambda now, key: (moves.draw_occupants(key, now, data), None), state, jr.split(key, 3))[0]
        return state.point.communities.occupants[0]

    ends = cases.by_point(model, scanned(jr.split(jr.key(1), count), tiled)) @ states ** np.arange(3)[::-1]
    assert (ends != starts).any(axis=1).mean() > (1 - (exact**2).sum()) / 10  # of what independent draws would give
    for time in range(exact.ndim - 1):
        expected = count * exact.sum(axis=tuple({*range(exact.ndim)} - {time, time + 1})).ravel()
        found, common = np.bincount(ends[:, time] * len(z) + ends[:, time + 1], minlength=len(expected)), expected > 5
        assert found[~common].sum() < expected[~common].sum() + 4 * expected[~common].sum() ** 0.5 + 1
        assert stats.chi2.sf(((found - expected)[common] ** 2 / expected[common]).sum(), common.sum()) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [("by point", 2, "isotropic", 2), ("by time", 3, "none", None), ("error", 2, "isotropic", None)]
)
def test_so_they_do_in_a_gpus_rounds(case, monkeypatch, x64):
    monkeypatch.setattr(rounds, "ROUNDS", 1 if case[3] else 2)
    with tracing_for(gpu=True):
        test_the_true_states_equal_exact_enumeration(*case, monkeypatch, x64)


def log_prior(drawn):
    """Of `from_prior`'s distribution, but for what is flat."""
    densities = {
        "transition_coef": stats.norm(-0.3, 0.9),
        "error_coef": stats.norm(-0.3, 0.9),
        "transition_time_sd": stats.halfnorm(),
        "neighborhood_coef": stats.norm(1, 2),
        "neighborhood_bandwidth": stats.lognorm(0.6, scale=np.exp(-0.2)),
    }
    total = sum(each.logpdf(drawn[name]).sum() for name, each in densities.items() if name in drawn)
    if "transition_time_sd" in drawn:
        moving = drawn["transition_time_sd"] > 0
        total += (
            stats.norm(0, drawn["transition_time_sd"][moving, None])
            .logpdf(drawn["transition_time_effect"][moving])
            .sum()
        )
    return total


@pytest.mark.parametrize("name", ["neighbors", "both"])
def test_the_log_density_equals_the_reference(name, x64):
    model, rng, gaps = tiny_model(name, 3), np.random.default_rng(2), []
    for _ in range(4):
        exact = exact_joint(model, drawn := from_prior(model, rng, 1))
        history = np.unravel_index(rng.choice(exact.size, p=exact.ravel() / exact.sum()), exact.shape)
        ours = model.log_density(first(drawn) | {"true_state": covariates.arrangements(3, 3)[list(history)]})
        gaps.append(ours - np.log(exact[history]) - log_prior(drawn))
    assert np.ptp(gaps) < 1e-4


@pytest.mark.parametrize("name", formula_cases.TINY)
def test_a_point_s_score_is_its_exact_conditional(name):
    model = tiny_model(name, 3)
    drawn = from_prior(model, np.random.default_rng(3), 1) | {"bandwidth": np.full((1, 2), 0.8)}
    exact, y = exact_joint(model, drawn), cases.as_array(model._source)
    arrangements, slot = covariates.arrangements(3, 3), model._structure.slot
    z = arrangements[list(np.unravel_index(exact.argmax(), exact.shape))]
    given = {"transition": np.eye(3), "occupants": z[None, None, :, np.argsort(slot)]} | first(drawn)
    quadrat = QuadratDraws(model._structure, OneDraw(given), 0)
    ours = pointwise.log_likelihood(next(_draws(quadrat)), quadrat.xy, quadrat.readings, quadrat.readings)[slot]
    for point in range(3):
        same = np.ix_(*(np.delete(arrangements == each, point, axis=1).all(axis=1) for each in z))
        without = exact_joint(model, drawn, np.where(np.arange(3)[:, None] == point, -1, y))
        assert ours[point] == pytest.approx(np.log(exact[same].sum() / without[same].sum()), abs=1e-5)


def weighted_errors(posterior, drawn, weights):
    """Each parameter's z-score of its mean and of its mean square, against draws with importance weights."""
    weights, scores = weights / weights.sum(), []
    assert 1 / (weights**2).sum() > 3000
    for name, values in drawn.items():
        moving = np.ptp(values, axis=0).ravel() > 0
        for power in (1, 2):
            theirs = values.reshape(len(values), -1)[:, moving] ** power
            ours = (
                np.moveaxis(posterior[name].to_numpy().reshape(*posterior[name].shape[:2], -1)[..., moving], -1, 0)
                ** power
            )
            error = np.hypot(array_stats.mcse(ours), (weights**2 @ (theirs - weights @ theirs) ** 2) ** 0.5)
            scores += list((ours.mean(axis=(1, 2)) - weights @ theirs) / error)
    return np.array(scores)


@pytest.mark.slow
@pytest.mark.parametrize("name", formula_cases.TINY)
def test_the_posterior_equals_exact_enumeration(name):
    """The true states are summed out exactly, and the parameters by weighting draws from their prior."""
    model = tiny_model(name, 2)
    drawn = from_prior(model, np.random.default_rng(4), 200_000)
    weights = covariates.likelihood(cases.as_array(model._source), XY, as_reference(drawn))
    posterior = model.fit(seed=1, chains=2, draws=8000).posterior
    scores = weighted_errors(posterior, drawn, weights)
    assert np.abs(scores).max() < z_limit(len(scores)), scores.round(1)
    assert np.abs(weighted_errors(posterior, drawn, np.ones(len(weights)))).max() > 3 * z_limit(len(scores))


def ragged(options):
    """Three quadrats of two states: of different sizes, with different surveys, and all skipping one."""
    shapes = [(5, [0, 1, 3]), (4, [1, 3]), (2, [0, 1])]
    parts = [cases.design(cases.SCATTERED[:size], times, 2, 2).iloc[1:] for size, times in shapes]
    points = pd.concat([part.assign(quadrat=number, warmed=number % 2) for number, part in enumerate(parts)])
    return Multistate(Census(points), "isotropic", max_bandwidth=2, **options)


def geweke_scores(model, step):
    data = jax.tree.map(jnp.asarray, model._data)

    def effects(key, design, like):
        keys, roots = jr.split(key, 3), jnp.linalg.cholesky(jnp.linalg.inv(design.prior_precision))
        coef = design.prior_mean + (roots @ jr.normal(keys[0], (*design.prior_mean.shape, 1)))[..., 0]
        sds = jnp.abs(jr.normal(keys[1], like.sds.shape)) * design.sd_scales
        by_effect = sds[:, np.repeat(np.arange(len(design.groups)), [size for _, size in design.groups])]
        return like._replace(values=jnp.hstack([coef, by_effect * jr.normal(keys[2], by_effect.shape)]), sds=sds)

    tuned = jax.jit(sweep.init)(jr.key(0), data, {})

    def from_prior(key):
        keys, point = jr.split(key, 6), tuned.point
        uniform = jr.uniform(keys[0], (3, 3))
        width = data.max_bandwidth * (uniform[:1, 0].repeat(3) if data.errors else uniform[:, 0])
        parameters = point.communities.parameters._replace(
            initial=jnp.column_stack([uniform[:, 1], 1 - uniform[:, 1]]),
            error_rate=uniform[:, 2],
            kernel=jnp.column_stack([width, width, 0 * width]),
        )
        point = point._replace(
            communities=point.communities._replace(parameters=parameters),
            transition=effects(keys[1], data.transitions.design, point.transition),
            error=data.errors and effects(keys[2], data.errors.design, point.error),
        )
        if data.neighborhood:
            (mean, sd), (center, spread) = data.neighborhood
            drawn = mean + sd * jr.normal(keys[3], (2,)), jnp.exp(center + spread * jr.normal(keys[4]))
            point = point._replace(neighborhood=type(point.neighborhood)(*drawn))
        return tuned._replace(point=simulate.with_new_occupants(keys[5], point, data))

    def observe(key, state):
        readings = simulate.new_readings(key, state.point, data)
        return state, dataclasses.replace(data, quadrats=data.quadrats._replace(readings=readings))

    def measure(state, seen):
        point, present = state.point, data.quadrats.tiles.present[:, :, None]
        named, z = sweep.values_at(point, seen), point.communities.occupants
        values = jnp.concatenate([named[name].ravel() for name in model._structure.parameters])
        pairs = (z[..., 1:] == z[..., :-1]) & present[..., 1:]
        stays, ones = ((z[:, :, 1:] == z[:, :, :-1]) & present).sum(), (z * present).sum()
        tallies = jnp.array([stays / 20, ones / 20, pairs.sum() / 20, named["misread_rate"].sum()])
        if point.neighborhood:
            held = transitions.indicators(z, data)
            lift = transitions.log_lift(
                point.neighborhood.coef, transitions.shares(point.neighborhood.bandwidth, held[:-1], data), held[:-1]
            )
            links = transitions.by_quadrat(transitions.link_matrices(point.transition.values, data), data)
            tallies = jnp.append(tallies, ((held[1:] - transitions.next_chances(links, held[:-1], lift)) * lift).sum())
        return jnp.concatenate([values**2, tallies, jnp.outer(values, jnp.append(tallies - 0.7, 1)).ravel()])

    scores = geweke(from_prior, observe, step, measure, chains=600, steps=25)
    return scores[np.isfinite(scores)]  # staying has no coefficients


POOLED = {"transition": "warmed + (1 | quadrat) + (1 | time)"}
NEIGHBORS = {"transition": "x + (1 | quadrat)", "error": "replicate + (1 | quadrat)", "neighborhood": True}


@pytest.mark.slow
@pytest.mark.parametrize("options", [POOLED, NEIGHBORS, {"transition": "y + (1 | point)", "error": "1"}], ids=str)
def test_geweke(options, monkeypatch, x64):
    monkeypatch.setattr(focus, "FEWEST_QUADRATS", 3)
    scores = geweke_scores(ragged(options), sweep.SAMPLER.sweep)
    assert np.abs(scores).max() < z_limit(len(scores)), scores.round(1)


@pytest.mark.slow
def test_geweke_catches_a_sweep_that_forgets_the_neighbours_futures(monkeypatch, x64):
    monkeypatch.setattr(occupants.Neighbors, "evidence", lambda self, slot: 1)
    scores = geweke_scores(ragged({"neighborhood": True}), sweep.SAMPLER.sweep)
    assert np.abs(scores).max() > z_limit(len(scores))


@pytest.mark.slow
def test_the_niwot_reference(shared):
    """It has uniform priors, to which the draws are reweighted."""
    points = pd.read_csv(shared / "data" / "niwot_tundra" / "points.csv.gz").query("quadrat == 2 and year >= 2010")
    priors = {"transition_coef": "Normal(-1.5, 3)", "error_coef": "Normal(0, 3)"}
    model = Multistate(Census(points), max_bandwidth=100, transition="1", error="1", priors=priors)
    draws = model.fit(seed=1, chains=2, draws=10_000).posterior.sel(quadrat=2).stack(each=("chain", "draw"))
    logs = np.log(draws["transition"]).sum(("to_state", "from_state")) + np.log(
        draws["error_rate"] * (1 - draws["error_rate"])
    )
    logs += ((draws["transition_coef"] + 1.5) ** 2).sum(draws["transition_coef"].dims[:3]) / 18 + draws["error_coef"][
        0
    ] ** 2 / 18
    weights = softmax(logs.to_numpy())
    chosen = np.random.default_rng(0).choice(len(weights), 20_000, p=weights)
    means, sds = reference_errors(draws.isel(each=chosen), shared / "reference" / "niwot_tundra.json")
    print(f"Niwot: means within {means.max():.3f} sd, sds within {sds.max():.1%}")
    assert 1 / (weights**2).sum() > 500 and means.max() < 0.25 and sds.max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "extra", [{"transition": "warmed + (1 | quadrat)", "error": "replicate"}, {"neighborhood": True}], ids=str
)
def test_the_intervals_are_calibrated(extra):
    priors = {"transition_coef": "Normal(-1, 0.8)", "initial": "Dirichlet(3)"}
    if "error" in extra:
        priors |= {"transition_quadrat_sd": "HalfNormal(0.5)", "error_coef": "Normal(-0.3, 0.5)"}
    else:
        priors |= {
            "error_rate": "Beta(2, 4)",
            "neighborhood_coef": "Normal(0, 1.5)",
            "neighborhood_bandwidth": "LogNormal(0, 0.5)",
        }
    study = Study(
        {"kind": "multistate", "kernel": "isotropic", "max_bandwidth": 2, "priors": priors} | extra,
        priors | {"bandwidth": "Uniform(0, 2)"},
        design={"side": 4, "surveys": 4, "states": 3, "readings": 2, "quadrats": 4, "treatments": ["warmed"]},
        fit={"chains": 1, "warmup": 200, "draws": 190, "max_draws": 190, "thin": 3},
        replicates=120,
    )
    found = study.run().estimates.query("not parameter.str.startswith('misread')").dropna(subset="rank")
    assert found["parameter"].nunique() > 50
    ranks = found.groupby("parameter")["rank"]
    chances = ranks.apply(lambda each: stats.chisquare(np.bincount(each.astype(int) // 4, minlength=5)).pvalue)
    assert chances.min() > 0.002 / len(chances), chances.nsmallest(5)
    assert 0.93 < found["truth"].between(found["lower"], found["upper"]).mean() < 0.97


def fitted_to(truth, making, fitting, **design):
    census = Census(formula_cases.experiment(**design))
    simulated = Multistate(census, "isotropic", **making).simulate({"initial": [1 / 3] * 3} | truth, seed=1)
    return [Multistate(simulated, "isotropic", **each).fit(seed=1, chains=2, draws=700) for each in fitting]


@pytest.mark.slow
def test_a_treatment_s_effect_is_recovered_and_no_other_is_invented():
    truth = {"transition_coef": formula_cases.coefficients(-2.5, 1.3), "transition_quadrat_sd": 0.15}
    options = {"transition": "warmed + (1 | quadrat)"}
    fitting = [options, {"transition": "warmed"}, {"transition": "1"}]
    fit, *others = fitted_to(
        truth | {"error_rate": 0.4, "bandwidth": 1}, options, fitting, quadrats=12, side=10, times=(0, 1, 2, 4, 5, 6)
    )
    effects = fit.summary("transition_coef", 0.99).filter(like="warmed", axis=0)
    print(effects.to_string())
    real = effects.loc["transition_coef[to b, from a, warmed]"]
    assert 0.5 < real["lower"] < 1.3 < real["upper"]
    assert (effects["lower"] * effects["upper"] < 0).sum() == 5
    ranking = compare(dict(zip(("with", "without"), others, strict=True)))
    assert ranking.index[0] == "with" and abs(ranking["elpd_diff"].iloc[1]) > 2 * ranking["diff_se"].iloc[1]


@pytest.mark.slow
@pytest.mark.parametrize(("coef", "error_rate"), [(3, 0.02), (0, 0.5), (3, 0.5)])
def test_neighbours_are_told_from_resampling_error(coef, error_rate):
    """Both make a point seem to take its neighbours' states. Each point is read only once."""
    truth = {"transition_coef": -2.3 - coef / 3, "neighborhood_coef": coef, "neighborhood_bandwidth": 1}
    study = Study(
        {"kind": "multistate", "kernel": "isotropic", "neighborhood": True, "error": "1"},
        truth | {"error_coef": np.log(error_rate / (1 - error_rate)), "bandwidth": 1, "initial": 1 / 3},
        design={"side": 10, "surveys": 8, "quadrats": 6},
        fit={"chains": 1, "warmup": 200, "draws": 400, "max_draws": 400},
        variables=["neighborhood_coef", "misread_rate"],
        replicates=10,
    )
    found = study.run().estimates.eval("z = (estimate - truth) / sd")
    neighbors, misread = (found[found["parameter"].str.startswith(name)] for name in ("neighborhood", "misread"))
    print(neighbors[["estimate", "sd", "z"]].describe().to_string(), (neighbors["lower"] > 0).mean())
    assert neighbors["truth"].between(neighbors["lower"], neighbors["upper"]).mean() > 0.8
    assert (neighbors["lower"] > 0).mean() > 0.9 if coef else (neighbors["lower"] > 0).mean() < 0.1
    assert (misread["estimate"] - misread["truth"]).abs().mean() < 0.025
