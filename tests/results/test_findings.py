"""The report's words: effects of any shape, vague estimates, the size of a misfit, advice, and separation."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxocc
from jaxocc.results.assess.checks import Checks, Tally, check_counts
from jaxocc.results.occupancy.findings import shape, spoken
from jaxocc.results.occupancy.separation import Regression, separation
from tests.results.invented import invented

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"), pytest.mark.usefixtures("quick_compiles")]
SHORT = {"seed": 1, "chains": 1, "warmup": 150, "draws": 400}


def survey(occupancy, detection, sites=600, visits=4):
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"site": range(sites), "elev": rng.uniform(-2, 2, sites), "own": rng.normal(size=sites)})
    places = places.assign(elev2=places["elev"] ** 2, soil=rng.choice(["clay", "peat", "sand"], sites), season=2020)
    table = places.loc[places.index.repeat(visits)].assign(wind=lambda t: rng.normal(size=len(t)))
    present = (rng.random(sites) < expit(occupancy(places))).to_numpy()[table.index]
    table["moth"] = present & (rng.random(len(table)) < expit(detection(table)).to_numpy())
    return jaxocc.Surveys(table.drop(columns="own")), present.mean()


@pytest.mark.parametrize(
    ("curve", "verb"),
    [
        (lambda x: x, "rises with"),
        (lambda x: -np.maximum(x, 0), "falls with"),
        (lambda x: -(x**2), "peaks at middling"),
        (lambda x: x**2, "dips at middling"),
        (lambda x: 0 * x, None),
    ],
)
def test_a_response_is_named_by_its_shape(curve, verb):
    x, rng = np.linspace(-1, 1, 21)[:, None], np.random.default_rng(0)
    found = shape(curve(x) + 0.1 * (rng.normal(size=500) * x + rng.normal(size=500) * x**2), numeric=True)
    assert (found and found.verb) == verb


@pytest.mark.parametrize("formula", ["elev + elev2", "s(elev)"])
def test_a_curved_effect_is_described_and_one_season_is_not_named(formula):
    surveys = survey(lambda t: 1.5 - (t.elev - 0.5) ** 2, lambda t: 0.5 + 0 * t.wind)[0]
    said = " ".join(jaxocc.Occupancy(surveys, "moth", formula, "wind").fit(**SHORT)._narrative().findings)
    peak = re.search(r"Occupancy peaks at middling elev: it is .*? at -1\.9\d, (\d+)% \(.*?\) at ([\d.]+),", said)
    assert abs(int(peak[1]) - 82) < 6 and abs(float(peak[2]) - 0.5) < 0.25
    assert "no clear effect of wind" in said and "elev2" not in said and "season" not in said


def test_a_vague_share_has_no_middle():
    assert spoken(0.33, 0.01, 0.93) == "anywhere from 1.0% to 93%" and spoken(0.33, 0.2, 0.9996)[-10:] == "over 99.9%"
    assert spoken(0.33, 0.28, 0.39) == "33% (28% to 39%)"


def test_a_failure_never_quotes_a_count_that_is_within_its_interval():
    rng, failures = np.random.default_rng(0), 0
    for _ in range(300):
        counts = rng.poisson(rng.choice([0.02, 0.3, 30], 12)[:, None] * np.r_[1.3, np.ones(200)])
        verdict = check_counts([Tally("moth", "b", range(12), counts)], "counts", "by b", "").verdict
        if found := re.search(r"(\d+) observed, and (\d+)(?: to (\d+))? expected", verdict):
            failures += 1
            assert not int(found[2]) <= int(found[1]) <= int(found[3] or found[2]), verdict
    assert failures > 50


def test_a_misfit_is_sized_and_only_a_large_one_is_serious():
    rng, found = np.random.default_rng(0), {}
    for name, error in (("slight", 0.03), ("large", 0.3)):
        counts = rng.poisson(20_000, (10, 201))
        counts[:, 0] = counts[:, 0] * (1 + error * np.resize([1, -1], 10))
        found[name] = check = check_counts(
            [Tally("moth", "season", range(10), counts)], "a", "b", "", stake=f"the {name}"
        )
        assert not check.passed and check.size == pytest.approx(error, rel=0.15) and check.serious == (error > 0.1)
        assert f"off by about {check.size:.0%}" in check.verdict
    assert "too little to change a conclusion" in Checks({"slight": found["slight"]})._verdict
    assert re.search(
        r"change the large \(large: a misfit of \d\d%\). Too slight to matter: slight", Checks(found)._verdict
    )


@pytest.mark.slow
def test_uneven_detection_is_sized_as_a_bias_in_occupancy_and_its_advice_mends_it():
    surveys, truth = survey(lambda t: 0 * t.elev, lambda t: 1.3 * t.own - 0.7, sites=2000, visits=6)
    fit = jaxocc.Occupancy(surveys, "moth").fit(**SHORT)
    check, bias = fit.check()["frequency"], truth / fit.index()["mean"].item() - 1
    assert check.serious and 0.4 * bias < check.size < 1.5 * bias and "higher than was fitted" in check.verdict
    term = re.search(r"Add (.*) to the formula for detection", check.verdict)[1]
    assert jaxocc.Occupancy(surveys, "moth", "1", term).fit(**SHORT).check()["frequency"].passed


@pytest.mark.parametrize(
    ("make", "options", "advice"),
    [
        (jaxocc.Occupancy, {"detection": "wind"}, "Add elev to the formula for occupancy or detection."),
        (jaxocc.Occupancy, {"occupancy": "elev"}, "replace elev by s(elev) in the formula for occupancy."),
        (jaxocc.Occupancy, {"occupancy": "scale(elev) * soil"}, "replace scale(elev) by s(scale(elev)) in"),
        (jaxocc.Occupancy, {"false_positive": "1"}, "formula for occupancy, detection or false_positive."),
        (jaxocc.Occupancy, {"abundance": "elev"}, "replace elev by s(elev) in the formula for abundance."),
        (jaxocc.Occupancy, {"occupancy": "poly(elev, 2)"}, "Add elev to the formula for detection."),
        (jaxocc.FastOcc, {"occupancy": "elev", "spatial": "none", "site_effect": False}, "by poly(elev, 3) in"),
    ],
)
def test_the_advice_fits_the_model(make, options, advice):
    model = make(survey(lambda t: 2 - 2 * t.elev**2, lambda t: 0 * t.wind)[0], "moth", **options)
    fit = invented(model, {name: np.zeros((1, *model._variables().shape(name))) for name in model._structure.required})
    assert advice in fit.check(["elev"])["covariates"].verdict


@pytest.mark.parametrize(
    ("occupancy", "formula", "blamed"),
    [
        (lambda t: -30.0 * (t.soil == "peat"), "soil + elev", "soil[T.peat]:"),
        (lambda t: -30.0 * (t.soil == "clay"), "soil + elev", "soil[T.peat], soil[T.sand]:"),
        (lambda t: 1000 * t.elev, "soil + elev", "elev:"),
        (lambda t: 2.5 * t.elev - 1.5 * (t.soil == "peat"), "soil + elev", None),
    ],
)
def test_separation_is_warned_of(occupancy, formula, blamed):
    fit = jaxocc.Occupancy(survey(occupancy, lambda t: 1 + 0 * t.wind)[0], "moth", formula).fit(**SHORT)
    found = [each for each in fit._result.cautions if each.startswith("Separation")]
    assert [each.startswith(f"Separation in {blamed} occupancy") for each in found] == [True] * bool(blamed)


def test_a_loose_intercept_is_not_separation():
    rng = np.random.default_rng(0)
    columns, draws = np.c_[np.ones(50), np.arange(50) % 2], rng.normal([-2.5, -1.5], [2, 0.2], (400, 2))
    assert separation(Regression("occupancy", ["Intercept", "wet"], columns, draws)) is None
    assert "wet" in separation(Regression("occupancy", ["Intercept", "wet"], columns, draws * [1, 8] - [0, -6]))
