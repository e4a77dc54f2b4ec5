"""What is read off a fit with each likelihood, against enumeration from the user's own tables."""

from functools import cache

import arviz_stats as az
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import jaxocc
from jaxocc import InputError
from jaxocc.occupancy.sampler import parameters
from jaxocc.results.sample import Sample
from models.occupancy import likelihoods as oracle
from tests.results.invented import invented

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"), pytest.mark.usefixtures("quick_compiles")]
SITES, YEARS, DRAWS = 7, np.arange(2001, 2006), 40
SOURCES = {"source": "method", "detection": {"net": "wind", "ear": "noise"}}
MODELS = {
    "dynamic": {"occupancy": "soil", "colonization": "rain", "extinction": "soil + heat", "detection": "1"},
    "dynamic, false": {"occupancy": "rain", "colonization": "rain", "extinction": "soil + heat", **SOURCES}
    | {"false_positive": {"ear": "noise"}, "certain": "checked"},
    "false": {"occupancy": "soil + rain", "detection": "1", "false_positive": "soil", "certain": "checked"},
    "sources": {"occupancy": "soil + rain", **SOURCES},
    "abundance": {"abundance": "soil + rain", **SOURCES},
}


def tables():
    """Every site and season, season by season; and shuffled visits, with none in 2003 or to the last site."""
    rng, count = np.random.default_rng(0), 70
    grid = pd.DataFrame({"year": YEARS, "heat": rng.normal(size=5)}).merge(
        pd.DataFrame({"site": list("abcdefg"), "soil": rng.normal(size=SITES)}), how="cross"
    )
    grid["rain"] = rng.normal(size=len(grid))
    visits = grid[(grid["year"] != 2003) & (grid["site"] != "g")].sample(count, replace=True, random_state=1)
    ear = rng.random(count) < 0.5
    return grid, visits.reset_index(drop=True).assign(
        method=np.where(ear, "ear", "net"),
        wind=np.where(ear, np.nan, rng.normal(size=count)),
        noise=np.where(ear, rng.normal(size=count), np.nan),
        checked=(rng.random(count) < 0.3).astype(int),
        moth=(rng.random(count) < 0.3).astype(int),
    )


GRID, VISITS = tables()


@cache
def made_up(name):
    surveys = jaxocc.Surveys(VISITS.drop(columns=["soil", "rain", "heat"]), site_seasons=GRID)
    model, rng = jaxocc.Occupancy(surveys, "moth", **MODELS[name]), np.random.default_rng(2)
    shapes = {each: model._variables().shape(each) for each in model._structure.required}
    draws = {each: rng.normal(0, 0.8, shape) + rng.normal(0, 0.2, (DRAWS, *shape)) for each, shape in shapes.items()}
    return invented(model, draws)


def linear(fit, role, rows, draw):
    """By the labels of the coefficients. A row of a source that has none gets 0."""
    total = np.zeros(len(rows))
    for label, value in fit.posterior[f"{role}_coef"][0, draw].to_series().items():
        source, _, term = label.rpartition(":")
        own = rows["method"] == source if source else True
        total += np.where(own, value * (1 if term == "Intercept" else rows[term]), 0)
    return total


def enumerated(name, draw, visits=VISITS):
    fit, options = made_up(name), MODELS[name]
    where = visits["site"].map("abcdefg".index).to_numpy(), visits["year"].to_numpy() - 2001
    seen = oracle.Visits(*where, visits["moth"].to_numpy() > 0, linear(fit, "detection", visits, draw))
    if "false_positive" in options:
        fallible = (visits["checked"] == 0) & ((visits["method"] == "ear") | ("source" not in options))
        seen = seen._replace(false_positive=linear(fit, "false_positive", visits, draw), fallible=fallible.to_numpy())

    def on_grid(role):
        return linear(fit, role, GRID, draw).reshape(-1, SITES)

    if "colonization" in options:
        return oracle.enumerate_dynamic(
            on_grid("occupancy")[0], on_grid("colonization")[:-1], on_grid("extinction")[:-1], seen
        )
    if "abundance" in options:
        return oracle.enumerate_royle_nichols(on_grid("abundance"), seen, 80)
    return oracle.enumerate_static(on_grid("occupancy"), seen)


def log_likelihoods(name, units, visits=VISITS):
    """(unit, draw)."""
    site = units["site"].map("abcdefg".index)
    at = (units["season"] - 2001, site) if "season" in units else site
    return np.array([enumerated(name, draw, visits).log_likelihood[at] for draw in range(DRAWS)]).T


@pytest.mark.parametrize("name", MODELS)
def test_the_scores_are_those_of_the_enumerated_likelihood(name):
    fit = made_up(name)
    score, tree = fit.waic(), fit.to_arviz(log_likelihood=True)
    assert ("season" in score.pointwise) == ("dynamic" not in name)  # under dynamics the unit is a whole site

    def waic(values):
        return logsumexp(values, axis=1) - np.log(DRAWS) - values.var(axis=1, ddof=1)

    expected = log_likelihoods(name, score.pointwise)
    np.testing.assert_allclose(tree["log_likelihood"]["results"][0].T, expected, atol=1e-6)
    np.testing.assert_allclose(score.pointwise["elpd"], waic(expected), atol=1e-6)
    assert az.loo(tree, reff=1).elpd == pytest.approx(fit.loo().elpd, abs=1e-6)
    if "source" not in MODELS[name]:
        with pytest.raises(InputError, match="no `source`"):
            _ = score.by_source
        return
    for source, own in VISITS.groupby("method"):
        elpd = waic(log_likelihoods(name, score.pointwise, own)).sum()
        assert score.by_source.loc[source, "elpd"] == pytest.approx(elpd, abs=1e-6)
        assert score.by_source.loc[source, "units"] == len(own.groupby(["site"] + ["year"] * ("dynamic" not in name)))
        assert source in repr(score)


@pytest.mark.parametrize("name", MODELS)
def test_occupancy_given_the_data_and_the_number_of_occupied_sites(name):
    fit = made_up(name)
    exact = np.array([enumerated(name, draw).occupied for draw in range(DRAWS)])
    table = fit.occupancy(given_data=True).sort_values(["season", "site"])
    np.testing.assert_allclose(table[["mean", "sd"]].T, [exact.mean(0).ravel(), exact.std(0).ravel()], atol=2e-5)
    sure = exact.min(axis=0).ravel() > 1 - 1e-12
    assert (table["mean"][sure] == 1).all() and sure.any()
    assert (table["mean"][table["detected"].fillna(0) == 1] < 1).any() == ("false" in name)

    counts, visited = fit.occupied_sites(), table["detected"].notna().to_numpy().reshape(-1, SITES)
    for each, among in ((counts, True), (fit.occupied_sites(visited=True), visited)):
        error = np.sqrt((exact * (1 - exact) * among).sum(axis=2).mean(axis=0) / DRAWS)
        assert (np.abs(each["mean"] - (exact * among).sum(axis=2).mean(axis=0)) <= 4 * error).all()
    assert counts["detected"].tolist() == table.groupby("season")["detected"].sum().tolist()
    assert "false" in name or (counts["lower"] >= counts["detected"]).all()


@pytest.mark.parametrize("name", MODELS)
def test_the_density_and_the_predictions(name):
    fit, (first, second) = made_up(name), (enumerated(name, draw).log_likelihood.sum() for draw in (0, 1))
    flat = fit.model._with(priors=dict.fromkeys(fit.posterior.data_vars, "Normal(0, 10000)"))
    if "false" not in name:  # these draws know nothing of the truncation
        assert flat.log_density(fit.params(0, 1)) - flat.log_density(fit.params(0, 0)) == pytest.approx(
            second - first, abs=1e-3
        )
    unseen = np.array([enumerated(name, draw, VISITS[:0]).occupied.ravel() for draw in range(DRAWS)])
    np.testing.assert_allclose(fit.predict(GRID)[0], unseen, atol=1e-6)
    p = np.array([expit(linear(fit, "detection", VISITS, draw)) for draw in range(DRAWS)])
    np.testing.assert_allclose(fit.predict(VISITS, "detection")[0], p, atol=1e-6)


def test_false_detections_are_predicted_only_where_they_can_happen():
    fit = made_up("dynamic, false")
    expected = expit(linear(fit, "false_positive", VISITS, 0)) * (VISITS["method"] == "ear") * (1 - VISITS["checked"])
    np.testing.assert_allclose(fit.predict(VISITS, "false_positive")[0, 0], expected, atol=1e-6)
    with pytest.raises(InputError, match="no column 'method'"):
        fit.predict(VISITS.drop(columns="method"), "detection")
    with pytest.raises(InputError, match="row 0: 'method' is 'eye'"):
        fit.predict(VISITS.assign(method="eye"), "detection")


def test_a_path_takes_earlier_covariates_from_the_table_or_else_from_the_fit():
    fit = made_up("dynamic")
    whole, last = fit.predict(GRID)[0], GRID["year"] == 2005
    np.testing.assert_allclose(fit.predict(GRID[last].drop(columns=["rain", "heat"]))[0], whole[:, last], atol=1e-7)
    renamed = GRID.assign(site=GRID["site"].str.upper()).drop(columns="heat")[::-1]  # a season's heat is known
    np.testing.assert_allclose(fit.predict(renamed)[0], whole[:, ::-1], atol=1e-7)
    wetter = GRID.assign(rain=GRID["rain"] + (GRID["year"] == 2003))
    changed = (
        np.abs(fit.predict(wetter)[0] - whole).max("draw").groupby(GRID["year"].to_xarray().rename(index="row")).min()
    )
    assert (changed.to_numpy() > 0).tolist() == [False, False, False, True, True]
    with pytest.raises(InputError, match="depends on 'rain' in season 2001, which is not known. Give a table"):
        fit.predict(renamed[renamed["year"] == 2005])
    with pytest.raises(InputError, match="another row gives this site another 'rain'"):
        fit.predict(GRID.drop(columns="site"))
    with pytest.raises(InputError, match="run forward from 2001"):
        fit.predict(GRID.assign(year=1999))


def test_a_forecast_runs_on_from_the_last_season():
    fit = made_up("dynamic")
    now, later = GRID[GRID["year"] == 2005], GRID[GRID["year"] == 2005].assign(year=2006, rain=0.7, heat=-1.0)
    psi, expected = fit.predict(now)[0].to_numpy(), []
    for rows in (now, later):
        gain, loss = (fit.predict(rows, what)[0].to_numpy() for what in ("colonization", "extinction"))
        np.testing.assert_allclose(gain[3], expit(linear(fit, "colonization", rows, 3)), atol=1e-6)
        np.testing.assert_allclose(fit.predict(rows, "equilibrium")[0], gain / (gain + loss), atol=1e-6)
        expected.append((psi := psi * (1 - loss) + (1 - psi) * gain).mean())
    for given in (later, later[["year", "rain", "heat"]][:1]):
        table = fit.forecast(2, given)
        assert table["season"].tolist() == [2006, 2007] and table["mean"].tolist() == pytest.approx(expected, abs=1e-6)
    assert fit.forecast(1)["mean"].item() == pytest.approx(expected[0], abs=1e-6)
    with pytest.raises(InputError, match="in season 2006, which is not known"):
        fit.forecast(2)
    with pytest.raises(InputError, match="'soil' is fixed for a site"):
        fit.forecast(2, later.assign(soil=3.0))
    for mistaken, message in [
        (later[["year", "rain"]][:1].rename(columns={"rain": "rainn"}), "no covariate that changes.*Give rain, heat"),
        (later.assign(site=later["site"].str.upper()), "row 0: the fit has no such site"),
        (later.assign(year=2020), "from 2005 to before 2006"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.forecast(1, mistaken.assign(year=mistaken["year"].replace(2006, 2005)))
    with pytest.raises(InputError, match="no dynamics"):
        made_up("false").forecast()


def test_the_recorded_rates_are_the_references():
    fit = made_up("dynamic")
    with jax.enable_x64(True):
        found = jax.jit(lambda p, data: parameters.record(parameters.point_at(p, data), data))(
            fit.params(0, 0), fit.model._structure.data
        )
        first, gain, loss = (
            expit(linear(fit, role, GRID, 0)).reshape(-1, SITES) for role in ("occupancy", "colonization", "extinction")
        )
        psi = oracle.project(first[0], gain[:-1], loss[:-1])
        for name, expected in {"occupancy_index": psi.mean(axis=1), **oracle.rates(psi, gain[:-1], loss[:-1])}.items():
            np.testing.assert_allclose(found[name], expected, rtol=1e-5, err_msg=name)


@pytest.mark.parametrize("name", MODELS)
def test_replicates_in_numpy_and_simulations_in_jax_detect_as_often(name):
    fit, count = made_up(name), 150
    same = invented(fit.model, {key: np.repeat(each[0, :1], 2000, 0) for key, each in fit.posterior.items()})
    analysis = same._result.analysis
    (block,) = analysis.blocks(Sample(same._record), analysis.visited)
    replicate = block.replicate(np.random.default_rng(0))
    found = np.add.reduceat(replicate.seen[:, 0], np.unique(block.layout.owner, return_index=True)[1], dtype=int) > 0
    np.testing.assert_allclose(found.mean(axis=1), replicate.chance[:, 0, 0], atol=0.045)
    drawn = np.array([fit.model.simulate(fit.params(0, 0), seed)._results("moth") for seed in range(count)])
    rows = VISITS.index.get_indexer(analysis.chosen.visits.frame.index)
    np.testing.assert_allclose(drawn.mean(axis=0)[rows], replicate.seen[:, 0].mean(axis=1), atol=0.17)
    assert stats.ks_2samp(drawn.sum(axis=1), replicate.seen.sum(axis=(0, 1))).pvalue > 0.001


def test_a_static_and_a_dynamic_fit_are_compared_by_whole_sites():
    fits = {name: made_up(name) for name in ("dynamic", "sources")}
    by_unit, by_site = (
        fits["sources"].to_arviz(True)["log_likelihood"]["results"][0],
        fits["sources"].waic(by_site=True),
    )
    summed = by_unit.groupby("site").sum().transpose("site", ...).to_numpy()
    np.testing.assert_allclose(by_site.pointwise["p"], summed.var(axis=1, ddof=1))
    assert jaxocc.compare(fits, method="waic").loc["sources", "elpd"] == pytest.approx(by_site.elpd)
    with pytest.raises(InputError, match="by_site=True"):
        jaxocc.compare({name: fit.waic() for name, fit in fits.items()})


@pytest.mark.parametrize("name", ["dynamic, false", "false", "abundance"])
def test_a_fold_has_the_likelihood_of_the_other_sites(name, x64):
    fit = made_up(name)
    analysis = fit._result.analysis
    data = analysis.without(analysis.units().labels["site"].isin(["a", "d"]).to_numpy())
    found = data.likelihood.log_density(data.predict(parameters.point_at(fit.params(0, 0), data)))
    assert found == pytest.approx(
        enumerated(name, 0, VISITS.query("site not in ['a', 'd']")).log_likelihood.sum(), abs=1e-4
    )


def test_the_visits_that_find_a_species():
    fit = made_up("sources")
    fixed = invented(fit.model, {"occupancy_coef": np.zeros((2, 3)), "detection_coef": [[0, 0, -2, 0]] * 2})
    table = fixed.visits_needed().set_index("source")
    assert table["visits"].to_dict() == {"ear": 5, "net": 24} and table.loc["ear", "detection"] == 0.5
    assert fixed.visits_needed(0.5, VISITS[:6])["visits"].tolist() == [
        1 if each == "ear" else 6 for each in VISITS["method"][:6]
    ]
    vague = invented(fit.model, {"occupancy_coef": np.zeros((2, 3)), "detection_coef": [[2, 0, 0, 0], [-2, 0, 0, 0]]})
    assert vague.visits_needed().iloc[0][["lower", "visits", "upper"]].tolist() == [2, 19, 24]

    draws = {"abundance_coef": [[np.log(2), 0, 0]] * 2, "detection_coef": [[-2, 0, -2, 0]] * 2}
    number, visits = np.arange(1, 60), np.arange(1, 40)[:, None]
    missed = expit(2) ** (number * visits) @ stats.poisson.pmf(number, 2) / stats.poisson.sf(0, 2)
    row = invented(made_up("abundance").model, draws).visits_needed().iloc[0]
    assert row["visits"] == 1 + (missed > 0.05).sum() and row["detection"] == pytest.approx(1 - missed[0], abs=1e-6)
