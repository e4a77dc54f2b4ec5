"""Trend's covariates, pilot fits and priors; and what it refuses."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxocc
from jaxocc.engine.sampler import start_chain
from jaxocc.storage import guard
from jaxocc.trend import pilot, pooling
from jaxocc.trend.effort import OF_SITES, Effort
from jaxocc.trend.pilot import Normal
from jaxocc.trend.recording import Recording
from tests.trend import scheme
from tests.trend.scheme import NAMES, RISING, SOUTHERN

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"), pytest.mark.usefixtures("quick_compiles")]


@pytest.fixture(scope="module")
def surveys():
    return scheme.surveys()


def test_a_species_own_records_have_no_part_in_its_covariates(surveys):
    model = jaxocc.Trend(surveys, RISING)
    truth = dict.fromkeys(model._structure.required, 0.1)
    other = model.simulate(truth, seed=1)
    one, two = (Effort.of(Recording.of(each), RISING) for each in (surveys, other))
    assert (one.results != two.results).sum() > 100 and np.array_equal(one.results < 0, two.results < 0)
    for name in (*OF_SITES, "others", "brevity", "skill"):
        np.testing.assert_array_equal(one.columns()[name], two.columns()[name])


def test_short_lists_are_counted_and_reported(surveys):
    found = surveys._results(RISING)
    short = surveys._tables["visits"].frame["list_length"].to_numpy() - found < 2
    assert (
        f" {short.sum():,} visits: they list fewer than 2 other species, and may be casual records "
        f"({found[short].sum()} list this one)"
    ) in repr(jaxocc.Trend(surveys, RISING))


def test_the_flight_period_peaks_when_the_species_does():
    recording = Recording.of(scheme.surveys(scheme.records(visits=12_000)))
    first, last = (Effort.of(recording, name).tables["flight"][130:240].argmax() + 130 for name in NAMES[::7])
    assert abs(first - 165) < 15 and abs(last - 205) < 15


def test_the_pilots_likelihood_is_the_integral_and_its_scores_are_its_gradient():
    rng = np.random.default_rng(0)
    site, unit = np.repeat([0, 1, 2], 2), np.repeat(np.arange(6), [1, 2, 3, 1, 2, 2])
    seen, x, w = rng.random(11) < 0.4, rng.normal(size=(6, 2)), rng.normal(size=(11, 2))
    likelihood, point = pilot.Marginal(site, unit, seen, x, w), np.array([0.3, -0.5, 0.2, 0.4, -0.2, -0.6])
    grid, expected = np.linspace(-6, 6, 201), np.ones((3, 201, 201))
    for each in range(6):
        psi = expit(x[each] @ point[:2] + np.exp(point[4]) * grid)[:, None]
        p = expit(w[unit == each] @ point[2:4] + np.exp(point[5]) * grid[:, None])
        visits = np.where(seen[unit == each], p, 1 - p).prod(axis=1)
        expected[site[each]] *= psi * visits + (1 - psi) * (not seen[unit == each].any())
    weight, (value, scores) = stats.norm.pdf(grid) * 0.06, likelihood(point)
    np.testing.assert_allclose(value, np.log(expected @ weight @ weight), atol=1e-3)
    steps = [(likelihood(point + step)[0] - likelihood(point - step)[0]) / 2e-6 for step in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(scores, np.transpose(steps), atol=1e-6)


@pytest.mark.parametrize("spread", [0.05, 0.6])
def test_pooling_finds_how_much_species_differ(spread):
    rng, error = np.random.default_rng(0), np.full(300, 0.3)
    estimates, shrunk = 0.7 + rng.normal(0, np.hypot(spread, error)), 1 / (1 + error**2)
    mean, sd = pooling.predictive(Normal(shrunk * estimates, error * shrunk**0.5), Normal(0.0, 1.0))
    assert mean == pytest.approx(0.7, abs=0.1) and sd == pytest.approx(spread, abs=0.08)


def test_with_no_other_species_the_prior_stays_vague():
    mean, sd = pooling.predictive(Normal(np.zeros(0), np.zeros(0)), Normal(0.4, 0.5))
    assert mean == 0.4 and 0.5 < sd < 0.6


def test_a_species_that_could_not_estimate_a_term_is_left_out_of_its_prior(surveys):
    recording = Recording.of(surveys)
    effort, fits = Effort.of(recording, SOUTHERN), pooling.references(recording)
    other = np.flatnonzero(fits["species"] != recording.lists.counts.index.get_loc(SOUTHERN))[0]
    blank = {name: each.copy() for name, each in fits.items()}
    blank["mean"][other] = blank["sd"][other] = np.nan
    fewer = {name: np.delete(each, other, axis=0) for name, each in fits.items()}
    pd.testing.assert_frame_equal(pooling.priors(effort, SOUTHERN, blank), pooling.priors(effort, SOUTHERN, fewer))


def test_no_species_trend_leans_on_the_others(surveys):
    table = pooling.restored(jaxocc.Trend(surveys, SOUTHERN)._stored["pilot"]).set_index(["role", "term"])
    assert tuple(table.loc["occupancy", "decade"][["mean", "sd"]]) == (0, 1.5)
    assert table.loc["detection", "decade"]["sd"] < 0.6 and table.loc["occupancy", "decade"]["estimate"] < -1


def test_padding_changes_nothing_and_gives_every_species_one_program(surveys, x64):
    models = [jaxocc.Trend(surveys, name) for name in (RISING, SOUTHERN)]
    plain, padded = jax.device_put((models[0]._structure.data, models[0]._sampling().data))
    assert len(padded.static.seen) > len(plain.static.seen)
    state = start_chain(models[0]._sampling().sampler, np.int64(0), np.uint32(0), padded, {}).state

    @jax.jit
    def density(data):
        def at(effects):
            return data.likelihood.log_density({each.role: each(effects, state.caches) for each in data.predictors})

        return jax.value_and_grad(at)(state.effects)

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-3), density(plain), density(padded))
    shapes = [jax.tree.flatten(jax.tree.map(lambda leaf: np.shape(leaf), each._sampling().data)) for each in models]
    assert shapes[0] == shapes[1]


def test_the_order_of_the_records_changes_nothing(surveys):
    shuffled = scheme.surveys(scheme.records().sample(frac=1, random_state=0))
    one, other = (jaxocc.Trend(each, RISING)._structure.data for each in (surveys, shuffled))
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.mark.parametrize(
    ("change", "lacks"),
    [
        (lambda table: table.drop(columns="recorder"), "skill"),
        (lambda table: table[table["species"].isin(NAMES[:2])], "others"),
        (lambda table: table.assign(date=table["date"].dt.year.astype(str) + "-06-01"), "flight"),
        (lambda table: table[table["x"] < 308_000], "gp(x, y)"),
    ],
)
def test_it_does_without_what_a_scheme_lacks(change, lacks, surveys):
    whole, less = (
        jaxocc.Trend(each, RISING)._terms_described() for each in (surveys, scheme.surveys(change(scheme.records())))
    )
    assert lacks in str(whole) and lacks not in str(less)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[table["date"].between("2012", "2014")], "span 2 seasons, and a trend needs at least 3"),
        (lambda table: table[table["species"] == RISING], "hold one species"),
        (lambda table: table.assign(x=table["x"] + 200_000 * (table["species"] == RISING)), "only on lists with fewer"),
    ],
)
def test_records_that_cannot_give_a_trend_are_refused(change, message):
    with pytest.raises(jaxocc.InputError, match=message):
        jaxocc.Trend(scheme.surveys(change(scheme.records())), RISING)


def test_shards_and_a_column_that_was_not_kept_are_refused(surveys):
    with pytest.raises(jaxocc.InputError, match="not built for Trend"):
        jaxocc.Trend(surveys, RISING)._sampling().partition(None, 2)
    with pytest.raises(jaxocc.InputError, match=r"covariates=\['county'\]"):
        jaxocc.Trend(surveys, RISING, regions="county")


def test_a_thousand_species_need_no_more_pilots_than_a_few(monkeypatch):
    monkeypatch.setattr(pooling, "MOST_REFERENCES", 3)
    table = scheme.records()
    letters = np.array(list("abcdefghij"))[np.random.default_rng(0).integers(10, size=(3, len(table)))]
    others = table.assign(species="Rara " + pd.Series(map("".join, letters.T)) + "ensis")
    many = scheme.surveys(pd.concat([table, others]))
    assert len(many._lists.counts) > 1000 and len(jaxocc.Trend._shared(many)["shared_species"]) == 3
    assert pooling.restored(jaxocc.Trend(many, SOUTHERN)._stored["pilot"])["estimate"].iloc[1] < -1


def test_planned_surveys_are_sent_to_occupancy():
    with pytest.raises(jaxocc.InputError, match="from_records.*use Occupancy"):
        jaxocc.Trend(jaxocc.Surveys(pd.DataFrame({"site": 1, "season": [1, 2, 3], "wren": [0, 1, 1]})), "wren")


def test_recorders_are_kept_as_numbers_and_a_run_from_before_that_resumes(surveys):
    tables = surveys._stored()[0]
    assert tables["recorders"].frame["recorder"].nunique() == 20 and "recorder" not in tables["visits"].frame
    before, now = (
        guard.data_fingerprint(each) for each in (scheme.surveys(scheme.records().drop(columns="recorder")), surveys)
    )
    guard.require_unchanged(before, now, "it", "")
    with pytest.raises(jaxocc.InputError, match="recorders table has changed"):
        guard.require_unchanged(now, before, "it", "")
