import json
import os
import signal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxocc
from jaxocc.cli.main import app
from jaxocc.engine.runtime import precision
from jaxocc.engine.sampler import Sampler
from jaxocc.multiocc.sampler.sweep import PLAIN
from jaxocc.studies import Study, batch, fitting, store
from jaxocc.studies.performance import performance
from tests.fastocc import scheme
from tests.multiocc.community import SPECIES, community

pytestmark = [pytest.mark.usefixtures("quick_compiles"), pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")]
POINTS = {
    "model": {"kind": "multistate", "kernel": "none"},
    "truth": {"transition": [[0.9, 0.2], [0.1, 0.8]], "initial": 0.5},
    "design": {"side": 6, "surveys": 4, "states": 2, "readings": 2},
    "grid": {"error_rate": [0.05, 0.5]},
    "estimators": {"=model": {}, "naive": {"method": "naive"}},
    "fit": {"warmup": 50, "draws": 40, "target_ess": 50},
    "variables": ["transition", "error_rate"],
    "replicates": 6,
}
BIRDS = {
    "model": {"kind": "multiocc", "species": SPECIES, "occupancy": "trend", "q": 2},
    "truth": {"occupancy_coef": 0.3, "detection_coef": 0.5, "species_cov": 0.01 * np.eye(2), "season_corr": 0.5},
    "design": {"seasons": 3},
    "grid": {"decline": [0.1, 0.7]},
    "fit": {"accelerate": False, "warmup": 100, "draws": 100, "max_draws": 100},
    "replicates": 4,
}


def timeless(results):
    return results.estimates.drop(columns="seconds")


@pytest.fixture(scope="module")
def points():
    return Study(**POINTS).run(batch=3)


def test_a_replicate_is_the_same_in_a_batch_and_alone_and_stops_by_itself(points):
    alone = Study(**POINTS).run(batch=1, replicates=4)
    together = timeless(points).query("replicate <= 4").reset_index(drop=True)
    pd.testing.assert_frame_equal(timeless(alone), together, rtol=1e-4)
    assert together.query("estimator != 'naive'").groupby("error_rate").draws.nunique().max() > 1


def test_the_model_corrects_the_bias_that_naive_counts_have(points):
    table = points.summary().query("error_rate == 0.5 and parameter == 'transition[to 1, from 1]'")
    bias = table.set_index("estimator").bias
    assert bias["naive"] < -0.12 and abs(bias["=model"]) < 0.08
    assert points.summary(pooled=True).query("estimator == '=model'").coverage.min() > 0.65


def test_a_study_compiles_once_for_each_shape(monkeypatch):
    made = []
    monkeypatch.setattr(batch, "Programs", lambda programs=batch.Programs: made.append(programs()) or made[0])
    priors = {"other": {"priors": {"error_rate": "Beta(1, 3)"}}, "usual": {}}
    Study(**POINTS | {"estimators": priors, "replicates": 7}).run(batch=3)
    assert sorted(shape[0].__name__ for shape in made[0].compiled) == ["advance", "simulate", "start"]


def test_an_interrupted_study_resumes_and_another_is_refused(points, tmp_path, monkeypatch, ctrl_c):
    append, run, ran = store.append, fitting.Runner.run, []
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store, "append", lambda *args: (append(*args), os.kill(os.getpid(), signal.SIGINT)))
        Study(**POINTS).run(tmp_path, batch=3)
    kept = len((tmp_path / store.NAME).read_text().splitlines()) - 1
    with (tmp_path / store.NAME).open("a") as file:
        file.write('{"scenario": "cut sh')
    monkeypatch.setattr(fitting.Runner, "run", lambda self, block: ran.extend(block.replicates) or run(self, block))
    resumed = Study(**POINTS).run(tmp_path, batch=3)
    assert 0 < kept < 24 and len(ran) == 24 - kept
    pd.testing.assert_frame_equal(timeless(resumed), timeless(points))
    assert set(pd.read_csv(tmp_path / "estimates.csv").estimator) == {"'=model", "naive"}
    assert all(json.loads(line) for line in (tmp_path / store.NAME).read_text().splitlines())
    with pytest.raises(jaxocc.InputError, match="`seed` was 0, and is now 5"):
        Study(**POINTS | {"seed": 5}).run(tmp_path)
    with pytest.raises(jaxocc.InputError, match="already holds 6 replicates"):
        Study(**POINTS).run(tmp_path, replicates=2)
    (tmp_path / store.NAME).unlink()
    with pytest.raises(jaxocc.InputError, match="already holds estimates.csv"):
        Study(**POINTS).run(tmp_path)


@pytest.mark.slow
def test_power_rises_with_the_decline_and_unconverged_fits_are_counted_and_kept(tmp_path):
    with pytest.warns(jaxocc.JaxoccWarning, match="8 of 8 fits did NOT converge"):
        results = Study(**BIRDS).run(tmp_path)
    trend = results.summary().query("parameter == 'occupancy_coef[wren, trend]'").set_index("decline")
    assert (trend.unconverged == 4).all() and trend.power[0.7] == 1 and trend.power[0.1] < 1
    true = results.estimates.query("parameter == 'occupancy_coef[wren, trend]' and decline == 0.7").truth
    np.testing.assert_allclose(jaxocc.multiocc.experiment.ndtr(0.3 + true), 0.3 * 0.617911, rtol=1e-4)
    page = (tmp_path / "report.html").read_text()
    assert "did NOT converge" in page and ">Power<" in page and page.count("<img") == 3
    assert results.plot.ranks().axes and results.plot.cost().axes


@pytest.mark.slow
def test_a_replicate_that_fails_is_counted_and_spoils_no_other(monkeypatch):
    sound, plain = Study(**BIRDS).run().estimates, PLAIN

    def spoil(key, state, data):
        odd = data.detected.sum() % 2 == 1
        return state._replace(params=state.params._replace(corr=jnp.where(odd, jnp.nan, state.params.corr)))

    def last(key, state, data):
        return spoil(key, plain.blocks[-1](key, state, data), data)

    spoilt = Sampler(plain.init, (*plain.blocks[:-1], last), plain.record, plain.adapt)
    monkeypatch.setattr("jaxocc.multiocc.model.PLAIN", spoilt)
    results = Study(**BIRDS).run()
    failed = results.estimates.status == "failed"
    assert 0 < failed.mean() < 1 and "FAILED" in repr(results) and results.estimates.estimate[failed].isna().all()
    np.testing.assert_allclose(results.estimates.estimate[~failed], sound.estimate[~failed], atol=1e-4)
    assert (results.summary().failed == results.summary().missing).all()


@pytest.mark.parametrize("kind", ["multiocc", "fastocc"])
def test_each_estimator_sees_the_simulated_result_at_the_right_visit(kind):
    """Only visits with a long `effort` can detect; the estimator lacks that covariate, so it sorts them otherwise."""
    table, species = (community(), SPECIES) if kind == "multiocc" else (scheme.visits(), ["moth"])
    table = table.assign(long=np.sign(table.effort - 1.5), noise=np.random.default_rng(0).normal(size=len(table)))
    if kind == "multiocc":
        options, truth = {"q": 2}, {"species_cov": 1e-4 * np.eye(2), "season_corr": 0.5}
    else:
        options, truth = {"spatial": "none", **scheme.BARE}, {"site_sd": 0.01}
    study = Study(
        {"kind": kind, "species": species, "detection": "long"} | options,
        {"occupancy_coef": 30, "detection_coef": {"long": 30, "Intercept": 0}} | truth,
        data=jaxocc.Surveys(table),
        estimators={"other": {"detection": "noise"}},
    )
    (scenario,) = study._scenarios
    with precision():
        ((outcomes, _),) = fitting.Runner(study._effort, None, 0, None).simulate(scenario, [1])
        other = scenario.estimators[0]
        attached = other.experiment.attach(other.experiment.data, outcomes[other.places])
    if kind == "multiocc":
        found = np.concatenate([np.ravel(each.sign) for each in attached.visits])
        cells = other.experiment.cells()
        found, rows = found[cells >= 0], cells[cells >= 0] // 2
    else:
        found, rows = attached.likelihood.seen, other.experiment.cells()
    long = other.model._source._tables["visits"].frame["long"]
    assert (np.asarray(found > 0) == (long.loc[rows] > 0)).all()


def test_the_monte_carlo_errors_match_the_spread_of_repeated_studies():
    rng, found = np.random.default_rng(0), []
    estimate = rng.normal(0.3, 1, (300, 50, 1)) + rng.normal(0, 0.5, (300, 50, 2))
    study, replicate, entry = np.indices(estimate.shape).reshape(3, -1)
    rows = pd.DataFrame({"study": study, "replicate": replicate, "parameter": entry, "estimate": estimate.ravel()})
    rows = rows.assign(
        variable="v", truth=0.0, status="converged", lower=rows.estimate - 1.5, upper=rows.estimate + 1.5
    )
    found = performance(rows, ["study"], True)
    expected = {"bias": 0.3, "variance": 1.25 * 0.98, "mse": 1.34, "coverage": 0.805, "power": 0.195}
    for name, value in expected.items():
        assert abs(found[name].mean() - value) < 4 * found[name].sem()
        assert 0.85 < np.sqrt((found[f"{name}_mcse"] ** 2).mean()) / found[name].std() < 1.15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"truth": POINTS["truth"] | {"eror_rate": 0.1}}, "Did you mean 'error_rate'"),
        ({"grid": {"eror_rate": [0.1]}}, "Did you mean 'error_rate'"),
        ({"grid": {"error_rate": [0.1, 1.5]}}, "between 0 and 1"),
        ({"grid": {"error_rate": 0.1}}, "should be a list"),
        ({"grid": {}}, "also needs error_rate"),
        ({"variables": ["transitions"]}, "Did you mean 'transition'"),
        ({"design": {"sides": 4}}, "Did you mean 'side'"),
        ({"estimators": {"a": {"kernal": "none"}}}, "Did you mean 'kernel'"),
        ({"truth": POINTS["truth"] | {"decline": 0.2}}, "for the occupancy models"),
        ({"design": {"side": 10**6}}, "GB of memory"),
        ({"fit": {"max_draws": 10**11}}, "GB of memory"),
        ({"replicates": 10**10}, "GB of memory"),
    ],
)
def test_a_bad_study_is_refused_before_it_starts(change, message, tmp_path):
    with pytest.raises(jaxocc.InputError, match=message):
        Study(**POINTS | change).run(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_true_values_go_by_their_labels():
    initials = [{"2": 0.9, "1": 0.1}, pd.Series([0.8, 0.2], pd.RangeIndex(2, 0, -1))]
    study = Study(**POINTS | {"grid": {"initial": initials, "error_rate": [0.1]}})
    np.testing.assert_allclose([each.truth.of(1)["initial"] for each in study._scenarios], [[0.1, 0.9], [0.2, 0.8]])


def test_a_decline_needs_a_trend_from_0_to_1():
    data = jaxocc.Surveys(community().assign(trend=lambda frame: frame.season - 2001))
    with pytest.raises(jaxocc.InputError, match="0 in the first season and 1 in the last"):
        Study(**BIRDS | {"design": None, "data": data})


def test_the_change_in_an_index_that_cannot_vary_is_not_waited_for():
    def reported(occupancy):
        model = {"kind": "fastocc", "occupancy": occupancy, "spatial": "none", **scheme.BARE}
        study = Study(model, {"occupancy_coef": 0, "detection_coef": 0, "site_sd": 1})
        return study._scenarios[0].truth.experiment.reported()

    assert "change" in reported("trend") and "change" not in reported("x")


def test_the_command_runs_a_config(tmp_path):
    (tmp_path / "study.toml").write_text(
        '[design]\nside = 4\nstates = 2\n[model]\nkind = "multistate"\nkernel = "none"\n[estimators.counts]\n'
        'method = "naive"\n[truth]\ntransition = "Dirichlet(2)"\ninitial = 0.5\nerror_rate = 0\n'
    )
    arguments = ["study", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), "--replicates", "5"]
    assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    table = pd.read_csv(tmp_path / "out/estimates.csv").query("parameter.str.startswith('transition')")
    assert table.replicate.max() == 5 and table.truth.corr(table.estimate) > 0.8


@pytest.mark.parametrize(("name", "fits"), [("fukaya", 36), ("diana", 16), ("power", 32)])
def test_the_bundled_studies_are_whole(name, fits, request):
    study = Study.from_config(request.config.rootpath / "configs" / f"{name}_study.toml")
    assert sum(len(scenario.estimators) for scenario in study._scenarios) == fits
