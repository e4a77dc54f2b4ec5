"""Multistate's formulas as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import jaxocc
from jaxocc import Census, InputError, JaxoccWarning, Multistate
from jaxocc.multistate import contrasts, derived, identification
from jaxocc.multistate.draws import QuadratDraws
from jaxocc.storage.guard import data_fingerprint
from jaxocc.studies import Study
from tests.conftest import unoptimised
from tests.multistate.formula_cases import OneDraw, coefficients, experiment

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
TRUTH = {"initial": [0.4, 0.4, 0.2], "error_rate": 0.2, "bandwidth": 1}


def fitted(truth, **options):
    with unoptimised():
        census = Multistate(Census(experiment(side=6)), **options).simulate(TRUTH | truth, seed=1)
        return Multistate(census, **options).fit(seed=1, chains=2, warmup=100, draws=60)


@pytest.fixture(scope="module")
def warmed():
    truth = {"transition_coef": coefficients(-2.5, 3), "transition_time_sd": 0.1}
    return fitted(truth, transition="warmed + (1 | time)")


@pytest.fixture(scope="module")
def neighbors():
    truth = {"transition_coef": coefficients(-3, 1), "neighborhood_coef": 4, "neighborhood_bandwidth": 1}
    return fitted(truth, transition="warmed", neighborhood=True)


def step_matrices(posterior, value):
    """(chain, draw, to, from, time)."""
    coef = posterior["transition_coef"].to_numpy()
    return softmax((coef @ [1, value])[..., None] + posterior["transition_time_effect"].to_numpy(), axis=2)


def test_a_contrast_is_the_difference_in_the_mean_matrix(warmed):
    cold, warm = (step_matrices(warmed.posterior, value).mean(axis=-1) for value in (0, 1))
    np.testing.assert_allclose(warmed.posterior["transition"].sel(quadrat=2), warm, atol=1e-5)
    row = warmed.contrast("transition", by="warmed").set_index(["from_state", "to_state"]).loc["a", "b"]
    ends = np.quantile((warm - cold)[..., 1, 0], [0.5, 0.025, 0.975])
    np.testing.assert_allclose(row[["estimate", "lower", "upper"]].astype(float), ends, atol=1e-5)
    assert row["lower"] > 0.2 and (row["value"], row["reference"], row["probability_higher"]) == (1, 0, 1)
    for quantity in ("equilibrium", "turnover_time", "damping_ratio"):
        difference = derived.properties(cold, 1)[quantity] - derived.properties(warm, 1)[quantity]
        found = warmed.contrast(quantity, {"warmed": [1, 0]})["estimate"]
        np.testing.assert_allclose(found, np.median(difference, axis=(0, 1)), rtol=1e-3, atol=1e-5)
    by_quadrat = warmed.contrast("persistence", "quadrat").query("state == 'a'")
    assert list(by_quadrat["estimate"] < -0.2) == [True, False, True]


def test_a_projection_follows_the_chosen_covariate(warmed):
    rows = pd.DataFrame({"quadrat": 1, "time": [4, 4, 14, 14], "warmed": [0, 1, 0, 1]})
    shares = warmed.predict(rows).sel(state="a").mean(("chain", "draw")).to_numpy()
    assert shares[0] == shares[1] and shares[3] < shares[2] - 0.1
    assert warmed.predict(rows.drop(columns="warmed")).sel(state="a", row=2).mean() == pytest.approx(shares[2])
    assert warmed.project(14, 1, at={"warmed": 1})["p[a]"].mean() == pytest.approx(shares[3], abs=1e-5)
    between = warmed.predict(pd.DataFrame({"quadrat": 2, "time": [1, 2, 3]})).mean(("chain", "draw"))
    assert between.sum("state").to_numpy() == pytest.approx(1) and between[0, 1] < between[1, 1] < between[2, 1] + 0.03


def test_neighbours_are_projected_by_simulation(neighbors):
    """One step ahead is exact, and can be worked out from the draws."""
    table, chances = neighbors.project(5, 2), []
    squares = ((table[["x", "y"]].to_numpy()[:, None] - table[["x", "y"]].to_numpy()) ** 2).sum(axis=-1)
    for chain, draw in np.ndindex(2, neighbors._record.snapshots.sizes["draw"]):
        drawn = neighbors.params(chain, draw)
        z = drawn["true_state"][-1, 36:72]
        weights = np.exp(-squares / (2 * drawn["neighborhood_bandwidth"] ** 2)) - np.eye(36)
        lift = drawn["neighborhood_coef"] * (weights @ np.eye(3)[z]) / weights.sum(axis=1, keepdims=True)
        chances.append(softmax(drawn["transition_coef"].sum(axis=-1)[:, z].T + lift * (1 - np.eye(3)[z]), axis=1))
    np.testing.assert_allclose(table.filter(like="p["), np.mean(chances, axis=0), atol=1e-6)
    assert neighbors.project(30).filter(like="p[").sum(axis=1).to_numpy() == pytest.approx(1)
    assert list(neighbors.true_states(1)["time"].unique()) == [0, 1, 2, 3, 4]
    with pytest.warns(JaxoccWarning, match="leave out the neighbours' feedback"):
        neighbors.contrast("equilibrium")


@pytest.mark.integration
def test_the_report_opens_with_the_treatment_and_the_fit_is_stored_whole(warmed, neighbors, tmp_path):
    page = warmed.report(tmp_path / "report.html").read_text()
    assert page.index("With warmed at 1 rather than 0") < page.index("At equilibrium") and "from a to b goes" in page
    assert "Neighbours matter" in neighbors.report(tmp_path / "other.html").read_text()
    neighbors.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(jaxocc.load(tmp_path / "fit.nc").contrast(), neighbors.contrast())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.contrast(by="observer"), "do not depend on 'observer'.*choose from: warmed, quadrat"),
        (lambda fit: fit.contrast(by={"warmed": [1]}), "at least two values"),
        (lambda fit: fit.contrast(at={"warm": 1}), "Did you mean 'warmed'"),
        (lambda fit: fit.project(3), "after the last survey, at 4"),
        (lambda fit: fit.project(5000), "within 1,000"),
    ],
)
def test_a_bad_question_is_refused(warmed, call, message):
    with pytest.raises(InputError, match=message):
        call(warmed)


def test_what_quadrats_share_counts_once_in_the_verdict(warmed):
    masks = warmed.model._variables().monitored(warmed.posterior)
    assert list(masks["turnover_time"]) == [True, True, False, False] and masks["transition_coef"].sum() == 6
    shared = Multistate(Census(experiment()), shared_transition=True)._structure
    masks = identification.monitored(shared, warmed.posterior)
    assert list(masks["transition"].ravel()) == [True, False, False, False] and masks["initial"] is True


def test_an_interval_holds_its_estimate():
    draws = np.random.default_rng(0).beta([20, 20, 1], [0.9, 20, 30], (4000, 3))
    estimate = np.array([derived.mode(each) for each in draws.T])
    (lower, upper), central = derived.interval(draws, estimate, 0.95), np.quantile(draws, [0.025, 0.975], axis=0)
    assert estimate[0] > central[1, 0] and ((lower <= estimate) & (estimate <= upper)).all()
    assert (lower[1], upper[1]) == pytest.approx(central[:, 1])
    assert ((lower <= draws) & (draws <= upper)).mean(axis=0) == pytest.approx(0.95, abs=0.002)


def test_a_covariate_is_needed_in_a_skipped_year_only_if_it_changes():
    points = experiment().eval("heat = time * time")
    with pytest.raises(InputError, match=r"no 'heat' for time 2\..*skipped year.*covariate_tables"):
        Multistate(Census(points), transition="heat")
    years = pd.DataFrame({"year": range(4), "heat": [0, 1, 4, 9]})
    joined = Multistate(Census(points.drop(columns="heat"), covariate_tables=years), transition="heat + warmed")
    blank = pd.concat([points, pd.DataFrame({"time": [2], "heat": [4]})])
    by_row = Multistate(Census(blank), transition="heat + warmed")
    np.testing.assert_array_equal(*(each._data.transitions.design.columns for each in (joined, by_row)))


@pytest.mark.parametrize("joined", [False, True])
def test_no_quadrat_takes_another_s_covariate(joined):
    """Only the warmed ones have a value, which starts part way through."""
    points = experiment(times=range(4)).eval("heat = warmed * (time > 1)").astype({"heat": float})
    points["heat"] = points["heat"].where(points["warmed"] == 1)
    table = points[["quadrat", "time", "heat"]].dropna().drop_duplicates() if joined else None
    with pytest.raises(InputError, match="no 'heat' for quadrat 1 and time 0"):
        Multistate(Census(points.drop(columns=["heat"] * joined), covariate_tables=table), transition="heat")


def test_a_crossover_and_a_latecomer():
    points = experiment(5, times=range(5)).query("quadrat < 5 or time == 4").rename(columns={"point": "pin"})
    census = Census(points.eval("grazed = 1 * (warmed == (time < 2))"), {"point": "pin"})
    structure = Multistate(census, transition="grazed + (1 | time)", error="(1 | pin)")._structure
    assert list(structure.distinct["transition"]) == [True, True, False, False, True]
    assert len(structure.coords["error_quadrat_pin_level"]) == 5 * 16


def test_a_contrast_over_time_averages_the_years():
    structure = Multistate(Census(experiment(times=range(4))), transition="time + (1 | time)")._structure
    years, moves = np.array([3, -1, -1]), 1 - np.eye(3)
    drawn = {"transition_coef": np.zeros((3, 3, 2)), "transition_time_effect": moves[..., None] * years}
    drawn |= {"transition_time_sd": moves, "transition": np.zeros((4, 3, 3))}
    found = contrasts._mean_matrix(QuadratDraws(structure, OneDraw(drawn), 0), {"time": 1})
    assert found[0, 0, 0] == pytest.approx(np.mean(1 / (1 + 2 * np.exp(years))))


def test_the_order_of_rows_and_the_units_change_nothing():
    points, options = experiment().eval("height = x + 2 * y"), {"error": "observer", "neighborhood": True}
    other = points.sample(frac=1, random_state=0).eval("height = 100 * height + 7\nx = 10 * x\ny = 10 * y")
    one, two = (
        Multistate(Census(each), transition="height + (1 | quadrat)", **options)._data for each in (points, other)
    )
    for design in (lambda data: data.transitions.design, lambda data: data.errors.design):
        np.testing.assert_allclose(design(one).columns, design(two).columns, atol=1e-5)
        np.testing.assert_array_equal(design(one).levels, design(two).levels)
    np.testing.assert_array_equal(one.errors.cell, two.errors.cell)
    np.testing.assert_allclose(one.neighborhood.bandwidth, two.neighborhood.bandwidth, atol=1e-3)


@pytest.mark.parametrize(
    ("points", "formula", "message"),
    [
        (experiment(2), "warmed", "'warmed' has only one quadrat at each of the levels 0, 1.*Add replicate"),
        (
            experiment(side=2).assign(state=["a"] * 126 + ["b", "c"]),
            "x * y",
            "24 coefficients.*only 0 changes|24 coefficients.*only 1 change",
        ),
        (experiment().assign(warmed=lambda t: t["warmed"].where(t["time"] == 0)), "warmed", "same quadrat"),
    ],
)
def test_a_doubtful_design_gets_a_warning(points, formula, message):
    with pytest.warns(JaxoccWarning, match=message):
        Multistate(Census(points), transition=formula)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transition": "warmd"}, "needs 'warmd'.*Did you mean 'warmed'"),
        ({"transition": "observer"}, "differs between readings.*Move it to `error`"),
        ({"transition": "s(x)"}, r"no term like s\(x\)"),
        ({"transition": "0 + x"}, "needs its intercept"),
        ({"transition": "warmed + C(quadrat)"}, "collinear"),
        ({"transition": "1", "shared_transition": True}, "Remove `shared_transition`"),
        ({"transition": "1", "priors": {"transition": "Dirichlet(1)"}}, "transition_coef"),
    ],
)
def test_a_bad_model_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Multistate(Census(experiment()), **options)


def test_without_a_formula_the_covariates_are_not_stored():
    """Or a checkpoint from a release that dropped them would seem to be of other data."""
    points = experiment()
    bare = Census(points.drop(columns=["warmed", "observer"]))
    assert data_fingerprint(Multistate(Census(points))._definition.source) == data_fingerprint(bare)
    assert data_fingerprint(Multistate(Census(points), error="1")._definition.source) != data_fingerprint(bare)


@pytest.mark.slow
def test_a_study_gives_the_power_of_a_design():
    """The data have a skipped year, which one estimator samples and the other sums out."""
    study = Study(
        {"kind": "multistate", "transition": "warmed", "kernel": "isotropic"},
        TRUTH | {"transition_coef": {"Intercept": -2, "warmed": [[0, 0, 0], [2.5, 0, 0], [0, 0, 0]]}},
        data=Census(experiment(side=6)),
        estimators={"linear": {}, "neighbors": {"neighborhood": True}},
        fit={"chains": 1, "warmup": 150, "draws": 200, "max_draws": 200},
        variables=["transition_coef"],
        replicates=12,
    )
    power = study.run().summary().set_index("parameter")["power"]
    assert (power["transition_coef[to b, from a, warmed]"] > 0.9).all()
    assert power.filter(like="warmed").drop("transition_coef[to b, from a, warmed]").mean() < 0.15
