"""What is read off a community's fit, and what the model refuses."""

import json

import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit

import jaxocc
from jaxocc.community.sampler import parameters
from jaxocc.results.sample import Sample
from tests.community import cases

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"), pytest.mark.usefixtures("quick_compiles")]
NEVER, ODD = "<b>never</b>", cases.names(12)[1::2]
TABLE = cases.visits(130, seasons=2).assign(**{NEVER: 0})
TRAITS = pd.concat([cases.traits(12), pd.DataFrame({"species": [NEVER, "another"], "mass": [0, np.nan]})])
FITTED, NEW = (each for _, each in TABLE.groupby(TABLE["site"] >= "s100"))


@pytest.fixture(scope="module")
def fit(quick_compiles):
    options = {"species": None, "factors": 2, "traits": TRAITS, "trait_formula": "mass"}
    return cases.model(FITTED, "elev + rw(season)", "effort + (1 | observer)", **options).fit(**cases.SHORT)


def test_it_finds_the_community_s_effects_and_the_trait(fit):
    effects = fit.effects(role="occupancy").query("term == 'elev'").set_index("species")
    assert list(effects.index) == ["(community)", *cases.names(12), NEVER]
    assert effects["lower"].iloc[0] < 0.5 < effects["upper"].iloc[0]
    assert np.corrcoef(effects["mean"][cases.names(12)], cases.traits(12)["mass"])[0, 1] > 0.9
    assert fit.summary().loc["occupancy_trait[mass, elev]", "mean"] == pytest.approx(1, abs=0.35)
    assert "Never detected" in repr(fit.model) and fit.occupancy(species=NEVER, given_data=True)["mean"].mean() < 0.3


def test_the_correlations_and_the_ordination_show_the_two_guilds(fit):
    pairs = fit.correlations().query("other_species != @NEVER")
    alike = pairs["species"].isin(ODD) == pairs["other_species"].isin(ODD)
    assert len(pairs) == 66 and pairs["mean"][alike].min() > 0.3 and pairs["mean"][~alike].max() < -0.3
    loadings, sites = (each.query("axis == 1") for each in (fit.loadings(), fit.ordination()))
    sign = np.sign(loadings["mean"].iloc[0])
    assert (sign * loadings["mean"][:12] * (-1) ** np.arange(12) > 0.5).all() and loadings["sd"][:12].max() < 0.6
    assert np.corrcoef(sign * sites["mean"], np.sin(sites["x"] / 160))[0, 1] > 0.85


def test_occupancy_at_a_draw_is_the_sum_of_its_terms(fit):
    params, rows = fit.params(1, -1), FITTED.iloc[[9]]
    logit = params["occupancy_coef"] @ [1, rows["elev"].item()] + params["occupancy_rw_season_effect"][:, 1]
    expected = expit(logit + params["factor_loading"] @ params["factor_effect"][:, 1])
    np.testing.assert_allclose(fit.predict(rows)[1, -1, 0], expected, atol=1e-5)
    assert fit.effects("rw(season)", species="sp03")["mean"].to_numpy() == pytest.approx(
        fit.posterior["occupancy_rw_season_effect"].sel(species="sp03").mean(("chain", "draw")), abs=1e-5
    )


@pytest.mark.parametrize("given_data", [False, True])
def test_richness_is_the_sum_over_a_group(fit, given_data):
    each = fit.occupancy(given_data=given_data).query("species in @ODD").groupby(["site", "season"])
    richness = fit.richness(ODD, given_data=given_data)
    np.testing.assert_allclose(richness["mean"], each["mean"].sum(), atol=1e-4)
    assert list(richness["detected"]) == list(each["detected"].sum())
    assert (richness["lower"] >= richness["detected"]).all() == given_data
    if not given_data:
        rows = FITTED.drop_duplicates(["site", "season"])
        np.testing.assert_allclose(fit.predict_richness(rows, ODD, draws=999)["mean"], richness["mean"], atol=1e-4)


def test_turnover_is_that_of_the_lists_where_little_is_missed(fit):
    table, lists = (
        fit.turnover(index="jaccard"),
        FITTED.query("season == 2002").groupby("site")[cases.names(12)].max() > 0,
    )
    one, other = (lists.loc[table[each]].to_numpy() for each in ("site", "other_site"))
    naive = 1 - (one & other).sum(axis=1) / (one | other).sum(axis=1)
    assert len(table) == 4950 and np.corrcoef(naive, table["mean"])[0, 1] > 0.95 and table["mean"].mean() < naive.mean()
    some = [fit.turnover(["s003", "s001"], index=index)["mean"].item() for index in ("simpson", "sorensen", "jaccard")]
    assert some == sorted(some)


def test_the_shares_of_variance_add_up(fit):
    shares = fit.variance_shares().pivot_table("mean", "species", "source")
    assert np.allclose(shares.sum(axis=1), 1) and not shares["space"].any()
    strength = np.abs(0.5 + cases.traits(12)["mass"])
    assert np.corrcoef(shares["covariates"][cases.names(12)], strength)[0, 1] > 0.85


def test_the_species_seen_at_a_new_site_say_which_others_are_there(fit):
    found = NEW.groupby(["site", "season"])["sp00"].max().to_numpy()
    given = fit.predict_given(NEW.drop(columns="sp00").sample(frac=1, random_state=0)).sort_values(["site", "season"])
    plain = fit.predict_summary(NEW.drop_duplicates(["site", "season"]))
    errors = [np.nanmean((each.query("species == 'sp00'")["mean"] - found) ** 2) for each in (given, plain)]
    assert errors[0] < 0.8 * errors[1]
    assert (given.query("detected == 1")["mean"] == 1).all() and given.query("species == 'sp00'")[
        "detected"
    ].isna().all()
    with pytest.raises(jaxocc.InputError, match="has the sites s000, .* already"):
        fit.predict_given(FITTED)
    with pytest.raises(jaxocc.InputError, match="'elev' is not as in .* at the same site"):
        fit.predict_given(NEW.assign(elev=range(len(NEW))))


def test_that_prediction_is_the_integral_over_the_factors(fit):
    visits, sample = NEW.iloc[:3].assign(sp00=np.nan, observer=FITTED["observer"].iloc[0]), Sample(fit._record)
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 4, 25)] * 2), -1).reshape(-1, 2)
    logit = sample["occupancy_coef"][:, 0] + visits["elev"].iloc[0] * sample["occupancy_coef"][:, 1]
    logit = logit + sample["occupancy_rw_season_effect"][:, 0]
    psi = expit(logit + np.einsum("gk,skd->gsd", grid, sample["factor_loading"] * sample["factor_sd"]))
    p, y = (
        np.moveaxis(fit.predict(visits, "detection").to_numpy().reshape(-1, 3, 13), 0, -1),
        visits.iloc[:, -13:].to_numpy()[..., None],
    )
    likelihood = psi * np.select([y == 1, y == 0], [p, 1 - p], 1).prod(axis=0) + (1 - psi) * ~(y == 1).any(axis=0)
    weight = likelihood.prod(axis=1) * np.exp(-(grid**2).sum(axis=1) / 2)[:, None]
    expected = ((weight * psi[:, 0]).sum(axis=0) / weight.sum(axis=0)).mean()
    assert fit.predict_given(visits, draws=999)["mean"][0] == pytest.approx(expected, abs=0.04)


def test_a_score_has_a_unit_for_each_species_that_was_looked_for(fit):
    score, tried = fit.waic(), FITTED.groupby(["site", "season"])[[*cases.names(12), NEVER]].count() > 0
    assert (
        len(score.pointwise) == tried.sum().sum() and score.pointwise.groupby("species")["elpd"].sum().idxmax() == NEVER
    )
    each, whole = (fit._result.analysis, fit._result.analysis.by_site())
    totals = [sum(values.sum(axis=0) for _, values in one.log_likelihood(Sample(fit._record))) for one in (each, whole)]
    np.testing.assert_allclose(*totals, rtol=1e-5)
    held = each.units().place < 10
    assert np.array_equal(each.without(held).results.trials.any(axis=1), each.without(held).results.row_unit >= 20)


def test_a_saved_fit_gives_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jaxocc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.loadings(), fit.loadings())
    xr.testing.assert_allclose(loaded.extend(2).posterior, fit.extend(2).posterior)


def test_the_report_names_what_was_found(fit, tmp_path):
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "clearly positive for" in page and "Residual correlations" in page and NEVER not in page
    assert "elev rises with mass" in page and "spatial factors" in page


def test_simulated_surveys_keep_what_was_not_looked_for(fit):
    truth = {name: fit.posterior[name][0, 0] for name in fit.model._structure.required}
    frame = fit.model.simulate(truth | {"occupancy_mean": [9, 0], "detection_mean": [9, 0]}, 1)._tables["visits"].frame
    assert np.array_equal(frame["sp03"].isna(), FITTED["sp03"].isna()) and frame[NEVER].mean() > 0.9


def test_rows_in_another_order_and_covariates_in_other_units_give_the_same_arrays():
    other = FITTED.sample(frac=1, random_state=0).assign(elev=lambda table: 500 * table["elev"] + 900)
    blank = other.iloc[:5].assign(**dict.fromkeys(cases.names(12), np.nan))
    one, two = (cases.model(each, factors=1)._structure.data for each in (FITTED, pd.concat([other, blank])))
    for side, same in zip(one.sides, two.sides, strict=True):
        np.testing.assert_allclose(side.columns, same.columns, atol=1e-5)
        np.testing.assert_allclose(side.mean_prior.matrix, same.mean_prior.matrix)
        assert np.ptp(side.sd.log_prior(np.array([0.2, -1])) - same.sd.log_prior(np.array([0.2, -1]))) < 1e-5
    assert np.array_equal(one.results.detections, two.results.detections)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"traits": TRAITS.iloc[2:], "trait_formula": "mass"}, "no row for 2 species: sp00, sp01. Add their traits"),
        (
            {"traits": TRAITS.assign(mass=TRAITS["mass"].mask(TRAITS["species"] == "sp04")), "trait_formula": "mass"},
            "no 'mass' for sp04",
        ),
        ({"traits": pd.concat([TRAITS, TRAITS]), "trait_formula": "mass"}, "Give each species one row"),
        ({"traits": TRAITS}, "go together"),
        ({"traits": TRAITS, "trait_formula": "mass", "augment": 5}, "no known traits"),
        ({"factors": 8}, "12 species can support at most 7 factors"),
        ({"spatial": "nngp"}, "there are none. Set `factors`"),
        ({"species": "sp00"}, "at least 2 species"),
        ({"occupancy": "gp(x, y)"}, "they share spatial factors"),
        ({"priors": {"occupancy_coef": "Normal(0, 1)"}}, "occupancy_mean and occupancy_sd instead"),
        ({"augment": 10**9}, "would need about .* GB"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(jaxocc.InputError, match=message):
        cases.model(FITTED, **options)


def test_a_large_group_before_a_small_one_keeps_its_own_name(x64):
    model = cases.model(FITTED.assign(method=FITTED["observer"] % 3), detection="(1 | observer) + (1 | method)")
    variables, data = model._variables(), model._structure.data
    assert variables.coords["detection_group"] == ["observer", "method"]
    point = parameters.point_at({"detection_group_sd": np.array([1e-3, 5.0])}, data, jr.key(0))
    effects = parameters.snapshot(point, data)["detection_group_effect"]
    small = np.abs(effects).max(axis=0) < 0.1
    assert list(small) == [label.startswith("observer") for label in variables.coords["detection_level"]]
    assert np.ptp(data.detection(point.effects)[:, 0]) > 0.5 and point.effects["detection_group_0"].std() < 0.01


def test_a_stored_model_keeps_the_order_of_a_trait_s_levels():
    traits = cases.traits(12).assign(size=pd.Categorical(["small", "large"] * 6, ["small", "large"]))
    model = cases.model(FITTED, traits=traits, trait_formula="size")
    restored = jaxocc.Community._restore(model._source, json.loads(json.dumps(model._arguments)), {}, [])
    assert restored._structure.traits.terms == model._structure.traits.terms == ["size[T.large]"]


def test_sites_with_no_results_get_the_prediction_and_a_smooth_counts_as_a_covariate():
    table = FITTED.assign(side=np.where(FITTED["y"] > 500, "north", "south"))
    table.loc[table["site"] < "s002", cases.names(12)] = np.nan
    fit = cases.model(table, "s(elev, by=side, k=4)").fit(1, method="map")
    assert fit.variance_shares().query("source == 'covariates'")["mean"].mean() > 0.1
    richness = fit.richness(given_data=True)
    assert richness["detected"][:4].isna().all() and richness["lower"].isna().all()
    np.testing.assert_allclose(richness["mean"][:4], fit.richness()["mean"][:4], rtol=1e-5)
    (block,) = fit._result.analysis.blocks(Sample(fit._record), np.arange(2))
    assert block.presence().shape == (2, 12, 1)


def test_columns_of_counts_are_not_left_out_in_silence():
    with pytest.warns(jaxocc.JaxoccWarning, match="If .*sp00 hold counts of species too"):
        cases.model(FITTED.assign(sp00=3 * FITTED["sp00"]), species=None)


@pytest.mark.slow
def test_the_species_that_were_missed_are_counted():
    table = cases.visits(25, 2).drop(columns=cases.names(2)).assign(**dict.fromkeys(cases.names(90), 1))
    truth = {"occupancy_mean": -2, "occupancy_sd": 1.5, "detection_mean": -1, "detection_sd": 0.5}
    surveys = cases.model(table, "1", "1").simulate(truth, seed=3)
    seen = [name for name in cases.names(90) if surveys._results(name).any()]
    count = jaxocc.Community(surveys, seen, augment=100).fit(1, chains=2, draws=3000).posterior["species_count"]
    assert (
        len(seen) <= count.min()
        and len(seen) + 5 < count.median()
        and count.quantile(0.025) < 90 < count.quantile(0.975)
    )


@pytest.mark.slow
@pytest.mark.parametrize("spatial", ["nngp", "asor"])
def test_spatial_factors_predict_new_sites(spatial):
    fit = cases.model(FITTED, factors=1, spatial=spatial).fit(1, chains=2, draws=300)
    rows = NEW.drop_duplicates("site").drop(columns="site").assign(elev=0)
    assert (
        np.corrcoef(fit.predict_summary(rows).query("species == 'sp00'")["mean"], np.sin(rows["x"] / 160))[0, 1] > 0.85
    )
    assert fit.variance_shares().query("source == 'space'")["mean"].mean() > 0.2
    assert np.isfinite(fit.kfold(2, draws=50).elpd) and np.isfinite(fit.model.log_density(fit.params()))
    assert len(fit.predict_given(NEW)) == 60 * 12
