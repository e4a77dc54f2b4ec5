"""The arguments that choose a likelihood: what is refused, what is noted, and what makes no difference."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxocc
from jaxocc import InputError, JaxoccWarning
from tests.occupancy import cases, kinds

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"), pytest.mark.usefixtures("quick_compiles")]
TABLE = kinds.visits()
RAINY = TABLE.assign(rain=np.sin(TABLE["site"] * 7 + TABLE["year"] ** 2))
ONCE, TWICE = (TABLE.groupby(["site", "year"]).head(count) for count in (1, 2))
BY_SOURCE = {"source": "method", "detection": {"ear": "loudness", "net": "1"}}


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"abundance": "1", "extinction": "1"}, "`abundance` cannot go with `colonization`"),
        (TABLE, {"abundance": "1", "false_positive": "1"}, "`abundance` cannot go with `false_positive`"),
        (TABLE, {"abundance": "1", "occupancy": "habitat"}, "Move 'habitat' from `occupancy` to `abundance`"),
        (TABLE, {"certain": "checked"}, 'Add false_positive="1"'),
        (TABLE, {"detection": {"ear": "1"}}, "Name their column"),
        (TABLE, {"source": "method", "detection": {"ear": "1"}}, "no formula for these values of 'method': net"),
        (TABLE, {"source": "method", "false_positive": {"eer": "1"}}, "formula for 'eer'.*Did you mean 'ear'"),
        (TABLE, {"source": "methods"}, "no column 'methods'.*Did you mean 'method'"),
        (TABLE, {"source": "effort"}, r"too many for a `source`.*\(1 \| effort\)"),
        (TABLE, {"source": "method", "detection": "loudness"}, "No visit of 'net' is left"),
        (TABLE, BY_SOURCE | {"priors": {"detection_coef": "Horseshoe"}}, "horseshoe when there are sources"),
        (TABLE.assign(method=["a b", "a-b"] * 200), {"source": "method"}, "differ only in punctuation"),
        (TABLE.assign(checked=1), {"false_positive": "1", "certain": "checked"}, "Every visit that counts is marked"),
        (TABLE.assign(checked=2), {"false_positive": "1", "certain": "checked"}, "row 0: 'checked' is 2"),
        (TABLE.assign(checked="sure"), {"false_positive": "1", "certain": "checked"}, "row 0: 'checked' is 'sure'"),
        (
            TABLE.assign(checked=TABLE["moth"].where(TABLE["moth"] > 0)),
            {"false_positive": "1", "certain": "checked"},
            "'checked' is empty.*whatever it found",
        ),
        (TWICE, {"false_positive": "1"}, "No site has more than 2 visits in a season, and it takes 3"),
        (ONCE, {"abundance": "habitat"}, "a scarce species looks like a shy one"),
        (ONCE[ONCE["year"] < 2003], {"extinction": "1"}, "a miss looks like an extinction"),
        (TABLE[TABLE["year"] == 2002], {"colonization": "1"}, "No site was visited in two seasons"),
        (TABLE.assign(site=range(400)), {"colonization": "1"}, "No site was visited in two seasons"),
        (TABLE, {"colonization": "1", "occupancy": "rw(season)"}, "that of the first season"),
        (TABLE, {"colonization": "1", "occupancy": "year"}, "that of the first season"),
        (TABLE[TABLE["year"] < 2003], {"colonization": "C(season)"}, "Two seasons make one step"),
        (TABLE, {"source": "method", "detection": "method"}, "Each source has its own detection already"),
        (TABLE, {"colonization": "1", "occupancy": "(1 | site)"}, "an effect of its own"),
        (TABLE, {"colonization": "(1 | site:season)"}, "In the colonization formula.*an effect of its own"),
        (TABLE.assign(year=TABLE["year"] ** 0.5 * 1e3), {"colonization": "1"}, "not whole steps"),
        (TABLE.replace({"year": {2005: 20005}}), {"colonization": "1"}, "18,004 steps"),
        (RAINY, {"extinction": "rain"}, r"extinction formula needs 'rain' at site \d+ in season 200\d.*`site_seasons`"),
        (RAINY, {"extinction": "1", "occupancy": "rain"}, "occupancy formula needs 'rain' .* in season 2001"),
        (TABLE[TABLE["year"] != 2003], {"extinction": "time"}, "needs 'time' at site 0 in season 2003"),
    ],
)
def test_what_is_not_built_or_not_identified_is_refused_with_the_reason(table, options, message):
    with pytest.raises(InputError, match=message):
        cases.model(table, **options)


def test_two_visits_serve_with_certain_visits_or_a_known_rate_or_dynamics():
    for more in ({"certain": "checked"}, {"priors": {"false_positive_coef": "Normal(-3, 0.2)"}}, {"extinction": "1"}):
        assert "False detection" in repr(cases.model(TWICE, false_positive="1", **more))


def test_only_a_static_model_is_sharded():
    with pytest.raises(InputError, match="Sharding is not built"):
        cases.model(TABLE, colonization="1").fit(shards=2)


def test_a_column_of_confirmed_detections_is_not_taken_for_certain_visits_in_silence():
    with pytest.warns(JaxoccWarning, match="are detections.*will overstate occupancy"):
        cases.model(TABLE.assign(checked=TABLE["moth"] * TABLE["checked"]), false_positive="1", certain="checked")
    assert not cases.model(TABLE, false_positive="1", certain="checked")._notes


@pytest.mark.parametrize(("years", "expected"), [([1, 2, 4, 5, 8], range(1, 9)), ([2, 4, 6, 10, 12], range(2, 13, 2))])
def test_a_skipped_season_is_a_step(years, expected):
    table = TABLE.assign(year=np.array(years)[TABLE["year"] - 2001])
    with pytest.warns(JaxoccWarning, match="No site was visited in .* still counts as a step"):
        model = cases.model(table, colonization="year", extinction="C(season)")
    assert list(model._variables().coords["season"]) == list(expected)
    assert model._variables().shape("extinction_coef") == (len(expected) - 1,)


def test_a_year_that_is_a_factor_stays_one():
    model = cases.model(TABLE.assign(year=TABLE["year"].astype("category")), colonization="year")
    assert model._variables().shape("colonization_coef") == (4,)


def test_the_chain_starts_with_the_first_visit_and_later_seasons_are_called_forecasts():
    grid = pd.DataFrame({"site": range(30)}).merge(pd.DataFrame({"year": range(1990, 2008)}), how="cross")
    surveys = jaxocc.Surveys(TABLE, site_seasons=grid.assign(rain=np.sin(grid["site"] * 7 + grid["year"] ** 2)))
    with pytest.warns(JaxoccWarning, match="visits end in 2005, so the results for 2006, 2007 are forecasts"):
        model = jaxocc.Occupancy(surveys, "moth", "rain", colonization="rain")
    assert list(model._variables().coords["season"]) == list(range(2001, 2008))
    assert "330 site-seasons: before the first visit, in 2001" in repr(model)
    first = model._structure.fixed("occupancy").columns.matrix[:, 1]
    np.testing.assert_allclose(first, np.sin(np.arange(30) * 7 + 2001**2))


def test_a_covariate_that_is_copied_into_blanks_gets_a_note_and_sources_may_be_numbers():
    table = TABLE.assign(habitat=TABLE["habitat"].where(TABLE["year"] != 2002), method=TABLE["checked"])
    with pytest.warns(JaxoccWarning, match="habitat is blank in some site-seasons"):
        model = cases.model(table, "1", {0: "effort", 1: "1"}, colonization="habitat", source="method")
    assert model._variables().coords["detection_term"] == ["0:Intercept", "0:effort", "1:Intercept"]


def test_rows_are_dropped_only_for_what_their_own_formulas_need():
    table = TABLE.assign(habitat=TABLE["habitat"].where(TABLE["site"] != 3))
    table.loc[table.query("site != 3 and method == 'ear'").index[:2], "loudness"] = np.nan
    table.loc[table.query("site != 3 and method == 'net'").index[:1], "method"] = None
    table.loc[table.query("site == 4").index[1:], "habitat"] = np.nan  # one row is enough for a site
    chosen = cases.model(table, colonization="habitat", **BY_SOURCE)._structure.chosen
    assert len(chosen.sites) == 29 and len(chosen.visit_unit) == (table["site"] != 3).sum() - 3
    left_out = "; ".join(map(str, chosen.left_out))
    assert "2 visits" in left_out and "'loudness'" in left_out and "'method'" in left_out and "'habitat'" in left_out


def test_each_source_may_number_its_own_surveys_and_have_its_own_prior():
    table = TABLE.rename(columns={"method": "source"})
    table["survey"] = table.groupby(["site", "year", "source"]).cumcount()
    priors = {"detection_coef": "Normal(0, 1)", "detection_ear_coef": "Normal([1, 0], [0.5, 2])"}
    terms = cases.model(table, priors=priors, **BY_SOURCE | {"source": "source"})._structure.data.terms
    assert [terms[f"detection_{name}_coef"].stated.given.params[1].tolist() for name in ("ear", "net")] == [[0.5, 2], 1]
    with pytest.raises(InputError, match="duplicate"):
        jaxocc.Surveys(table.assign(source="ear"))


@pytest.mark.parametrize("name", ["dynamic with everything", "abundance with sources", "false positives"])
def test_the_order_of_rows_and_of_sources_and_empty_rows_change_nothing(name):
    options = dict(kinds.KINDS[name])
    if "source" in options:
        options["detection"] = dict(reversed(options["detection"].items()))
    shuffled = pd.concat([TABLE, TABLE[:20].assign(moth=np.nan)]).sample(frac=1, random_state=0)
    one, other = (each._structure.data for each in (kinds.named(name, TABLE), cases.model(shuffled, **options)))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), one, other)


@pytest.mark.parametrize("name", ["dynamic", "abundance"])
def test_the_sites_labels_and_the_covariates_units_change_no_density(name, x64):
    options = {"dynamic": {"colonization": "habitat", "extinction": "habitat"}, "abundance": {"abundance": "habitat"}}[
        name
    ]
    moved = TABLE.assign(site=(TABLE["site"] * 7) % 30, habitat=TABLE["habitat"] * 100 + 5)
    one, other = (cases.model(each, detection="effort", **options) for each in (TABLE, moved))
    params = {each: np.full(one._variables().shape(each), 0.3) for each in one._structure.required}
    rescaled = params | {f"{role}_coef": np.array([0.3 - 5 * 0.003, 0.003]) for role in options}
    found = [
        cases.density_and_index(*each) for each in ((params, one._structure.data), (rescaled, other._structure.data))
    ]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), *found)
