"""What FastOcc makes of its input: invariances, refusals and simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxocc
from jaxocc import InputError, JaxoccWarning
from jaxocc.engine.runtime import precision
from jaxocc.surveys.selection import site_regions
from tests.fastocc import scheme
from tests.monte_carlo import z_limit
from tests.occupancy.cases import density_and_index

pytestmark = pytest.mark.usefixtures("quick_compiles")
TABLE = scheme.visits()


def evaluate(model, unit=1.0, site_order=slice(None), **given):
    """The likelihood, prior and index at one point. Models that agree on these have one posterior."""
    rng = np.random.default_rng(0)
    shapes = {
        name: [len(model._variables().coords[dim]) for dim in model._variables().dims[name]]
        for name in sorted(model._variables().startable)
    }
    params = {name: rng.uniform(0.2, 0.6, shape) for name, shape in shapes.items()}
    params |= {"site_effect": params["site_effect"][site_order], "spatial_length": np.float64(9 * unit)} | given
    with precision():
        return np.hstack(density_and_index(params, model._structure.data))


@pytest.mark.parametrize("method", scheme.METHODS)
def test_order_labels_units_and_blank_rows_change_nothing(method):
    table = TABLE.assign(x=TABLE["x"].round(-1), y=TABLE["y"].round(-1))  # a lattice, so that neighbours tie
    expected = evaluate(scheme.build(table, method))
    unvisited = pd.MultiIndex.from_product([range(30), scheme.YEARS]).difference(
        table.set_index(["site", "year"]).index
    )
    blank = pd.DataFrame(list(unvisited), columns=["site", "year"]).assign(effort=50)
    changed = pd.concat([table, blank]).sample(frac=1, random_state=1)
    changed = changed.assign(site="plot " + (100 - changed["site"]).astype(str), x=changed["x"] * 1609.344 + 5)
    changed = changed.assign(y=changed["y"] * 1609.344)
    step = {"grid_step": 25 * 1609.344} if "grid_step" in scheme.METHODS[method] else {}
    found = evaluate(scheme.build(changed, method, **step), 1609.344, slice(None, None, -1))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_chosen_grid_step_is_shown_and_follows_the_unit():
    kilometres, metres = (
        jaxocc.FastOcc(jaxocc.Surveys(TABLE.assign(x=TABLE["x"] * k, y=TABLE["y"] * k)), "moth") for k in (1, 1000)
    )
    step = kilometres._arguments["grid_step"]
    assert metres._arguments["grid_step"] == pytest.approx(1000 * step) and f"grid_step={step:.6g}" in repr(kilometres)


def test_the_index_covers_unvisited_seasons_and_says_when_it_fills_a_covariate():
    table = TABLE.assign(rain=np.sin(TABLE["site"] * TABLE["year"]))
    formula = "I(season - 2000):habitat + rain"
    with pytest.warns(JaxoccWarning, match="rain is known for only .* nearest season"):
        model = scheme.build(table, "none", occupancy=formula, season_effect=False)
    coefficients = dict(zip(model._variables().coords["occupancy_term"], (-0.4, 0.7, 0.1), strict=True))
    found = evaluate(model, occupancy_coef=np.array(list(coefficients.values())), site_effect=np.zeros(30))[2:]
    expected = []
    for year in scheme.YEARS:
        near = table.assign(gap=(table["year"] - year).abs()).sort_values(["gap", "year"]).groupby("site").first()
        expected.append(
            expit(-0.4 + coefficients["rain"] * near["rain"] + 0.1 * (year - 2000) * near["habitat"]).mean()
        )
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_parts_that_are_switched_off_have_no_parameters():
    model = scheme.build(TABLE, "none", site_effect=False, **scheme.BARE)
    assert list(model._variables().reported) == ["occupancy_coef", "detection_coef", "occupancy_index"]
    draws = model.fit(seed=1, chains=2).posterior
    assert set(draws) == set(model._variables().reported)
    psi = expit(draws["occupancy_coef"].to_numpy() @ [np.ones(30), TABLE.groupby("site")["habitat"].first()])
    np.testing.assert_allclose(draws["occupancy_index"], np.repeat(psi.mean(axis=-1)[..., None], 5, -1), atol=1e-6)


def test_simulated_detections_have_the_expected_rate():
    model = scheme.build(TABLE, "none", **scheme.BARE)
    params = {"occupancy_coef": [-0.5, 0.4], "detection_coef": [-1, 0.6], "site_sd": 1.5}
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    psi = expit(-0.5 + 0.4 * TABLE["habitat"].to_numpy()[:, None] + 1.5 * nodes) @ weights / weights.sum()
    results = np.array([model.simulate(params, seed=seed)._results("moth") for seed in range(200)])
    features = np.column_stack([np.ones(len(TABLE)), TABLE["habitat"], TABLE["effort"]])
    errors = (results - psi * expit(-1 + 0.6 * TABLE["effort"].to_numpy())) @ features
    assert (np.abs(errors.mean(axis=0)) < z_limit(3) * errors.std(axis=0) / np.sqrt(200)).all()
    assert (model.simulate(params, seed=0)._results("moth") == results[0]).all()
    with pytest.raises(InputError, match="also needs detection_coef, site_sd"):
        model.simulate({"occupancy_coef": 0})
    with pytest.raises(InputError, match="site_sd must be above 0"):
        model.simulate(params | {"site_sd": -1})


DEGREES = TABLE.assign(x=TABLE["x"] / 100 + 8, y=TABLE["y"] / 100 - 14)
MOVED = TABLE.assign(x=np.where(TABLE.index == 200, 1, TABLE["x"]))
MANY = scheme.visits(3000, 6000)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (DEGREES, {"grid_step": 20000}, "look like degrees.*project the coordinates"),
        (DEGREES.assign(Longitude=DEGREES["x"]), {}, "'Longitude', so they are in degrees"),
        (TABLE, {"species": "moths"}, "Did you mean 'moth'"),
        (TABLE, {"species": ["moth", "fly"]}, "one species at a time"),
        (MOVED, {}, "row 200.*cannot have two locations"),
        (MANY, {"grid_step": 0.01}, "knots, too many to hold in memory.*Try grid_step="),
        (MANY, {"spatial": "exact"}, "too much memory.*'asor' or 'nngp'"),
        (TABLE, {"grid_step": 20000}, "one cell.*Try grid_step="),
        (TABLE.drop(columns=["x", "y"]), {}, "need coordinates.*spatial='none'"),
        (TABLE.assign(x=1, y=200), {}, "same coordinates"),
        (TABLE, {"spatial": "ngnp"}, "Did you mean 'nngp'"),
        (TABLE.assign(observer=1), {"detection": "(1 | observer)"}, "only one level"),
        (TABLE, {"site_effect": False, "priors": {"site_sd": "HalfNormal(1)"}}, "which this model does not have"),
        (TABLE, {"priors": {"site_sd": "Normal(0, 1)"}}, "site_sd cannot be Normal"),
    ],
)
def test_bad_input_says_what_to_do(table, options, message):
    with pytest.raises(InputError, match=message):
        jaxocc.FastOcc(jaxocc.Surveys(table), **({"species": "moth"} | options))


def test_coordinates_that_may_be_degrees_get_a_warning():
    with pytest.warns(JaxoccWarning, match="look like degrees"):
        jaxocc.FastOcc(jaxocc.Surveys(DEGREES), "moth")


@pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
def test_records_get_the_papers_covariates():
    rng = np.random.default_rng(0)
    dates = pd.to_datetime(TABLE["year"].astype(str) + "-05-01") + pd.to_timedelta(rng.integers(90, size=400), "D")
    visits = pd.DataFrame({"eventDate": dates, "decimalLongitude": DEGREES["x"], "decimalLatitude": DEGREES["y"]})
    records = visits.loc[rng.integers(400, size=900)].assign(
        scientificName=rng.choice(["Aa aa", "Bb bb", "Cc cc"], 900)
    )
    model = jaxocc.FastOcc(jaxocc.Surveys.from_records(records), "Aa aa")
    assert model._variables().coords["occupancy_term"][1:] == ["scale(season):scale(x)", "scale(season):scale(y)"]
    day = model._structure.fixed("detection").columns.matrix[:, 2]
    np.testing.assert_allclose(model._structure.fixed("detection").columns.matrix[:, 3:], day[:, None] ** [2, 3])
    assert not model._notes and day.std(ddof=1) == pytest.approx(1)
    params = dict.fromkeys(model._structure.required, 1) | {
        "occupancy_coef": [30, 0, 0],
        "detection_coef": [30, 0, 0, 0, 0],
    }
    assert (model.simulate(params, seed=1)._results("Aa aa") == 1).all()


def test_a_yearly_covariate_follows_the_year_when_each_site_has_one_season():
    once = TABLE[TABLE["year"] == TABLE.groupby("site")["year"].transform("first")]
    with pytest.warns(JaxoccWarning, match="only one season"):
        model = jaxocc.FastOcc(jaxocc.Surveys(once), "moth", "scale(year)", spatial="none")
    trend = jax.tree.leaves(model._structure.data.grid)[1]
    assert trend.shape == (once["year"].nunique(), 1) and (np.diff(trend[:, 0]) > 0).all()


@pytest.mark.parametrize("formula", [{"occupancy": "(1 | site)"}, {"detection": "(1 | year)"}])
def test_a_random_intercept_that_the_model_already_has_is_refused(formula):
    with pytest.raises(InputError, match="repeats the model's own"):
        jaxocc.FastOcc(jaxocc.Surveys(TABLE), "moth", spatial="none", **formula)


def test_a_remote_site_is_named_and_does_not_collapse_the_grid():
    with pytest.warns(JaxoccWarning, match="Far from all the other sites.*: 0"):
        model = jaxocc.FastOcc(jaxocc.Surveys(MANY.assign(x=MANY["x"].mask(MANY["site"] == 0, -1e4))), "moth")
    assert len(model._structure.space.field.points) >= 50


def test_a_stray_early_season_gets_a_warning():
    with pytest.warns(JaxoccWarning, match="Season 1890 has only 1 visited site"):
        jaxocc.FastOcc(jaxocc.Surveys(MANY.assign(year=MANY["year"].mask(MANY.index == 0, 1890))), "moth")


@pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
def test_a_cell_on_a_border_goes_to_the_region_with_most_of_its_visits():
    rows = [(55.0, 1, "north"), (55.0, 2, "south"), (55.0, 3, "south"), (56.0, 1, "north"), (56.0, 2, "north")]
    records = pd.DataFrame(
        {"decimalLatitude": lat, "decimalLongitude": 13.0, "eventDate": f"2020-06-0{day}", "county": county}
        | {"scientificName": name}
        for lat, day, county in rows
        for name in ["Aa aa", "Bb bb"][: 1 + day % 2]
    )
    surveys = jaxocc.Surveys.from_records(records, covariates=["county"])
    model = jaxocc.FastOcc(surveys, "Bb bb", "1", "1", spatial="none")
    codes, regions = site_regions(surveys, model._structure.chosen.sites, "county")
    assert regions[codes][np.argsort(model._structure.xy[:, 1])].tolist() == ["south", "north"]
