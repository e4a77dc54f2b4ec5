import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

import jaxocc
from jaxocc.compat import _run_model, buildSpatialGrid, runModel
from jaxocc.errors import InputError, JaxoccWarning
from jaxocc.spatial.kernels import correlation

pytestmark = [pytest.mark.usefixtures("quick_compiles"), pytest.mark.filterwarnings("ignore::UserWarning")]
YEARS = [2001, 2002, 2003, 2004]
KEYS = {"index_year": 2, "index_site": 1, "index_occ": 8, "nchain": 1, "nburn": 20, "niter": 270, "verbose": False}
SPACE = {"usingSpatial": True, "index_spatial_x": 3, "index_spatial_y": 4, "gridStep": 1.5}
CALL = KEYS | SPACE | {"covariates_psi_text": "5, 6", "covariates_p_text": "7", "usingYearDetProb": True, "seed": 1}


def visits():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"plot": [f"P{n}" for n in range(30)], "E": rng.uniform(1, 5, 30), "N": rng.uniform(0, 4, 30)})
    units = sites.assign(soil=rng.choice(["clay", "peat", "sand"], 30)).merge(pd.DataFrame({"yr": YEARS}), how="cross")
    units = units.assign(rain=rng.normal(2, 1, 120), there=rng.random(120) < 0.6)
    data = units.loc[units.index.repeat(3)].assign(**{"list length": rng.normal(1, 1, 360)})
    data["seen"] = (data["there"] & (rng.random(360) < 0.5)).astype(int)
    data["yr"] = data["yr"].astype(str).astype("category")
    columns = ["plot", "yr", "E", "N", "soil", "rain", "list length", "seen"]
    return data[columns].sample(frac=1, random_state=1).rename_axis("row")


@pytest.fixture(scope="module")
def out(quick_compiles):
    """With more draws than a FastOcc fit keeps the sites' effects for."""
    return runModel(visits(), **CALL, storeRE=True)


def model_of(monkeypatch, data, **options):
    """The model that runModel would fit, and the options for its fit."""

    class Reached(Exception):
        pass

    def stop(model, **given):
        raise Reached(model, given)

    monkeypatch.setattr(_run_model, "fit_recording", stop)
    with pytest.raises(Reached) as caught:
        runModel(data, **options)
    return caught.value.args


def probabilities(out, data):
    """psi and p as (draw, visit), by R's equations from R's results alone."""
    facts, output = out.dataCharacteristics, out.modelOutput
    psi, p = output.beta_psi_output.to_numpy()[0], output.beta_p_output.to_numpy()[0]
    year, xy = data["yr"].astype(int).to_numpy() - 2001, data[["E", "N"]].to_numpy()
    knot = cdist(xy, facts.X_tilde).argmin(axis=1)
    columns = [xy * facts.X_psi_yearcov_values[year, None], data["soil"] == "peat", data["soil"] == "sand"]
    design = np.column_stack([np.eye(4)[year], np.eye(len(facts.X_tilde))[knot], *columns, data["rain"]])
    eps = output.eps_unique_output.to_numpy()[0][:, pd.Index(facts.originalsites).get_indexer(data["plot"])]
    return expit(psi @ design.T + eps), expit(p @ np.column_stack([np.eye(4)[year], data["list length"]]).T), knot


def test_rs_equations_give_the_models_probabilities(out):
    data = visits()
    psi, p, _ = probabilities(out, data)
    rows = data.assign(site=data["plot"], season=data["yr"].astype(int), x=data["E"], y=data["N"])
    for ours, what in ((psi, "occupancy"), (p, "detection")):
        predicted = out.fit.predict(rows, what)
        assert_allclose(ours[predicted["draw"]], predicted[0], atol=2e-4)
    index = np.column_stack([psi[:, rows["season"] == year].mean(axis=1) for year in YEARS])
    assert_allclose(out.modelOutput.psi_mean_output[0], index, atol=1e-4)


def test_names_and_scales(out):
    facts, output, posterior = out.dataCharacteristics, out.modelOutput, out.fit.posterior
    terms = output.beta_psi_output["term"].to_numpy().tolist()
    assert terms[3:5] + terms[-5:] == ["Year2004", "Center1", "X_T", "Y_T", "soil[T.peat]", "soil[T.sand]", "rain"]
    assert output.beta_p_output["term"].to_numpy().tolist()[-2:] == ["Year2004", "list length"]
    sites = visits().drop_duplicates("plot")
    assert_array_equal(facts.originalsites, sites["plot"])
    assert_array_equal(facts.XY_sp_unique, sites[["E", "N"]])
    assert (facts.Years.tolist(), facts.nameVariables_psi, facts.gridStep) == (YEARS, ["soil", "rain"], 1.5)
    for theirs, ours in (("T", "season"), ("s", "spatial"), ("eps", "site")):
        assert_array_equal(output[f"sigma_{theirs}_output"], posterior[f"{ours}_sd"])
    for theirs, ours in (("T", "season"), ("s", "spatial")):
        at_one = correlation("squared_exponential", np.ones(1), posterior[f"{ours}_length"].to_numpy())
        assert_allclose(np.exp(-1 / (2 * output[f"l_{theirs}_output"] ** 2)), at_one, atol=1e-6)


def test_goodness_of_fit(out):
    data, gof = visits(), out.modelOutput.GOF_output
    psi, p, knot = probabilities(out, data)
    unit = data.groupby(["plot", "yr"]).ngroup().to_numpy()
    same = np.equal.outer(unit, unit)
    missed = psi * np.exp(np.log1p(-p) @ same)
    expected = p * np.where(data["seen"].to_numpy() @ same > 0, 1, missed / (missed + 1 - psi))
    for name, codes in (("Year", data["yr"].cat.codes.to_numpy()), ("Space", knot)):
        assert_array_equal(gof[f"true{name}Statistics"]["Detections"], np.bincount(codes, data["seen"]))
        error = gof[f"gof{name}_output"].to_numpy()[0] - expected @ np.eye(codes.max() + 1)[codes]
        assert (np.abs(error.mean(axis=0)) < 4 * error.std(axis=0) / np.sqrt(270)).all()


def test_without_stored_effects_or_replicates(out):
    brief = runModel(visits(), **CALL, computeGOF=False).modelOutput
    assert_allclose(brief.eps_unique_output, out.modelOutput.eps_unique_output.to_numpy().mean(axis=1))
    assert brief.GOF_output.gofYear_output is None
    assert brief.GOF_output.trueYearStatistics["Year"].tolist() == YEARS


def test_the_fit_is_an_ordinary_one(out, tmp_path):
    out.fit.save(tmp_path / "fit.nc")
    loaded = jaxocc.load(tmp_path / "fit.nc")
    assert type(out.fit.model) is jaxocc.FastOcc
    assert "site_effect" not in loaded.posterior
    assert repr(loaded.model) == repr(out.fit.model)
    assert_allclose(loaded.index()["mean"], out.modelOutput.psi_mean_output.mean(["chain", "draw"]))


@pytest.mark.parametrize("yearly", [False, True])
def test_priors_are_rs(monkeypatch, yearly):
    given = {"prior_psi": 0.2, "sigma_psi": 0.7, "prior_p": 0.9, "sigma_p": 3, "usingYearDetProb": yearly}
    model, options = model_of(monkeypatch, visits(), **CALL | given, priors={"site_sd": "HalfNormal(1)"})
    priors, count = model._structure.context.priors.given, 4 if yearly else 1
    assert_allclose(priors["occupancy_coef"].params, [[logit(0.2), 0, 0, 0, 0, 0], [0.7, 2, 2, 2, 2, 2]])
    assert_allclose(priors["detection_coef"].params, [[logit(0.9)] * count + [0], [3] * count + [2]])
    assert priors["site_sd"].family == "HalfNormal"
    assert options == {"seed": 1, "chains": 1, "warmup": 20, "draws": 270, "progress": False}


def test_unused_arguments_and_dropped_rows_are_reported(monkeypatch):
    data = visits().astype({"seen": float}).rename(columns={"list length": "season"})
    data.iloc[:3, 7], data.iloc[5:7, 6] = np.nan, np.nan
    with pytest.warns(JaxoccWarning) as caught:
        model, _ = model_of(monkeypatch, data, **CALL | {"usingSpatial": False})
    said = [str(each.message) for each in caught]
    for part in ("index_spatial_x, index_spatial_y, gridStep", "3 visits: no result", "2 visits: no value"):
        assert sum(part in each for each in said) == 1
    assert (model._structure.space, model._variables().coords["detection_term"][-1]) == (None, "season_")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"index_site": 0}, "`index_site` names column 0.* 1 to 8"),
        ({"index_spatial_y": 3}, "are both 3"),
        ({"index_year": 5}, "'index_year' is '....', which is not a finite number"),
        ({"covariates_p_text": "7-9"}, "`covariates_p_text` names column 9"),
        ({"covariates_p_text": "7-8"}, "which is `index_occ`"),
        ({"covariates_p_text": "rain"}, "List column numbers"),
        ({"covariates_p_text": [7, 7]}, "twice"),
        ({"covariates_psi_text": "7"}, "one value for each site and season"),
        ({"prior_psi": 1}, "`prior_psi` cannot be 1"),
        ({"niter": None}, "needs `nchain`, `nburn` and `niter`"),
        ({"niter": 10**8}, "Lower `niter`"),
        ({"priors": {"detection_coef": "Normal(0, 1)"}}, "cannot hold detection_coef"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        runModel(visits(), **CALL | {"covariates_psi_text": "0"} | options)


def test_years_that_cannot_be_fitted_are_refused():
    data = visits()
    with pytest.raises(InputError, match="holds one year"):
        runModel(data[data["yr"] == "2001"], **CALL)
    with pytest.raises(InputError, match="No visit in 2002"):
        runModel(data.assign(seen=data["seen"].mask(data["yr"] == "2002")), **CALL)


def test_the_grid_shown_is_the_grid_fitted(out):
    data = visits()
    with pytest.warns(JaxoccWarning, match="unit of the coordinates"):
        (axes,) = buildSpatialGrid(data["E"], data["N"], gridStep=1.5).axes
    assert_allclose(axes.collections[1].get_offsets(), out.dataCharacteristics.X_tilde)
    xy = data[["E", "N"]]
    cells = ((xy - xy.min()) // 1.5).drop_duplicates()
    assert axes.get_title() == f"{len(cells)} knots, 1.5 apart"
    assert cdist((cells + 0.5) * 1.5 + xy.min(), out.dataCharacteristics.X_tilde).min(axis=1).max() < 1e-8


@pytest.mark.parametrize(
    ("x", "message"), [([1, 2], "has 2 values"), ([1, np.nan, 2], "position 1"), ("east", "column of numbers")]
)
def test_bad_coordinates_are_refused(x, message):
    with pytest.raises(InputError, match=message):
        buildSpatialGrid(x, [1, 2, 3], 1)


@pytest.mark.slow
def test_the_default_model_has_no_spatial_results():
    out = runModel(visits(), **KEYS | {"nchain": 2, "niter": 20}, storeRE=True, seed=1)
    output = out.modelOutput
    psi = expit(output.beta_psi_output.to_numpy()[..., None] + output.eps_unique_output.to_numpy()[:, :, None])
    assert_allclose(output.psi_mean_output, psi.mean(axis=-1), atol=1e-5)
    assert_array_equal(output.beta_p_output, out.fit.posterior["detection_coef"])
    assert output.GOF_output.gofYear_output.shape == (2, 20, 4)
    assert output.l_s_output is output.GOF_output.gofSpace_output is out.dataCharacteristics.X_tilde is None
    assert out.fit.extend(5).posterior.isel(draw=slice(20)).equals(out.fit.posterior)


@pytest.mark.slow
def test_the_packages_example_runs(r_table):
    data = r_table("sampleData")
    options = {"usingSpatial": True, "gridStep": 0.2, "nchain": 1, "nburn": 30, "niter": 30, "seed": 1}
    out = runModel(data, 1, 2, 8, 3, 4, covariates_psi_text="5", covariates_p_text="6-7", **options)
    facts, output, gof = out.dataCharacteristics, out.modelOutput, out.modelOutput.GOF_output
    assert facts.Years.tolist() == list(range(1995, 2005))
    assert output.beta_psi_output.shape == (1, 30, 10 + len(facts.X_tilde) + 3)
    assert output.eps_unique_output.shape == (1, 500)
    observed, replicates = gof.trueYearStatistics["Detections"].to_numpy(), gof.gofYear_output.to_numpy()[0]
    assert observed.sum() == data["Occ"].sum()
    assert (np.abs(replicates.mean(axis=0) - observed) < 4 * replicates.std(axis=0)).all()
    (axes,) = buildSpatialGrid(data["X"], data["Y"], gridStep=0.2).axes
    assert_allclose(axes.collections[1].get_offsets(), facts.X_tilde)
