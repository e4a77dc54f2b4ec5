"""What is read off a fit of Trend."""

import numpy as np
import pandas as pd
import pytest

import jaxocc
from jaxocc.trend.landscape import Landscape
from tests.trend import scheme
from tests.trend.scheme import NORTH, SOUTHERN

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"), pytest.mark.usefixtures("quick_compiles")]


@pytest.fixture(scope="module")
def fit(quick_compiles):
    return jaxocc.Trend(scheme.surveys(), SOUTHERN, regions="region").fit(**scheme.SHORT)


def test_the_headline_finds_the_decline_and_leaves_out_the_flagged_seasons(fit):
    (trend,) = fit.trend().to_dict("records")
    assert (trend["start"], trend["end"], trend["class"]) == (2011, 2017, "strong decline")
    assert -16 < trend["trend"] < -6 and trend["trend_upper"] < 0
    assert list(fit.index()["flag"]) == ["thin", *[""] * 7, "unfinished"]
    assert tuple(fit.change()[["start", "end"]].iloc[0]) == (2011, 2017)
    with pytest.warns(jaxocc.JaxoccWarning, match="cut short, since 2009 has too few visits and 2018 is unfinished"):
        pd.testing.assert_frame_equal(fit.trend(2009, 2018), fit.trend())


@pytest.mark.parametrize(
    ("method", "number"),
    [("trend", "trend"), ("index", "mean"), ("change", "mean"), ("red_list", "reason"), ("area_of_occupancy", "mean")],
)
def test_a_region_with_no_record_gets_a_reason_and_no_number(fit, method, number):
    table = getattr(fit, method)(by="region")
    north = table["region"] == NORTH
    assert set(table["reason"][north]) == {f"There is no usable record of it in {NORTH}."}
    if number != "reason":
        assert table[number].isna().equals(north) and not table["reason"][~north].any()


def test_the_regions_indices_average_to_the_samplers_own(fit):
    landscape = Landscape(fit._result, "region")
    whole = np.average(landscape.courses().draws, axis=1, weights=np.bincount(landscape.codes))
    kept = fit.posterior["occupancy_index"].sel(draw=fit._record.snapshots["draw"])
    np.testing.assert_allclose(whole, kept.to_numpy().reshape(whole.shape), atol=1e-4)


def test_the_index_over_all_cells_is_the_mean_of_their_predictions(fit):
    visited = fit.occupancy(2014)[["x", "y"]]
    cells = pd.concat([scheme.cells()[["x", "y"]].iloc[::37], visited]).drop_duplicates()
    with pytest.warns(jaxocc.JaxoccWarning, match="Left out 5 rows"):
        index = fit.index(cells=pd.concat([cells, cells.iloc[:5] + 100])).set_index("season")["mean"]
    assert index[2014] == pytest.approx(float(fit.predict(cells.assign(season=2014)).mean()), abs=0.005)
    assert fit.index(cells=visited)["mean"].to_numpy() == pytest.approx(fit.index()["mean"].to_numpy(), abs=1e-4)
    with pytest.raises(jaxocc.InputError, match="No cell of .* has a visit"):
        fit.trend(cells=cells + 10**6)


def test_the_area_of_occupancy_counts_each_2_km_square_once(fit):
    cells = scheme.cells().query("x < 360_000 and y < 360_000")
    psi = fit.occupancy(2017).assign(square=lambda table: (table["x"] // 2000) * 1000 + table["y"] // 2000)
    expected = 4 * (1 - (1 - psi["mean"]).groupby(psi["square"]).prod()).sum()
    assert fit.area_of_occupancy()["mean"][0] == pytest.approx(expected, rel=0.01)
    area, share = fit.area_of_occupancy(cells=cells)["mean"][0], fit.index(cells=cells)["mean"].iloc[-2]
    assert 1.2 * share < area / 3600 < 1 - (1 - share) ** 4


def test_predictions_need_only_a_place_a_season_and_a_day(fit):
    place = fit.occupancy(2014).iloc[:3]
    assert fit.predict(place[["site", "season"]]).mean(("chain", "draw")).to_numpy() == pytest.approx(
        place["mean"], abs=1e-4
    )
    days = pd.DataFrame({"x": place["x"].iloc[0], "y": place["y"].iloc[0], "season": 2014, "day": [170, 238]})
    peak, late = fit.predict(days, "detection").mean(("chain", "draw"))
    assert peak > late + 0.15
    with pytest.raises(jaxocc.InputError, match="no column 'season'"):
        fit.predict(place[["x", "y"]])


def test_a_saved_fit_gives_the_same_and_fits_no_pilot(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("jaxocc.trend.pilot.mode", None)
    loaded = jaxocc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.trend(by="region"), fit.trend(by="region"))
    np.testing.assert_allclose(
        loaded.extend(2).posterior["occupancy_index"], fit.extend(2).posterior["occupancy_index"]
    )


def test_the_report_says_what_was_found_and_what_cannot_be(fit, tmp_path):
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (
        "Its class is strong decline",
        "2018 is unfinished",
        "Risk of bias",
        "no usable record of it in &lt;b",
    ):
        assert text in page
    assert NORTH not in page and "to the formula" not in page


def test_the_map_of_change_has_a_coast_and_a_scale_and_leaves_out_the_north(fit):
    axes = fit.plot.change_map().axes[0]
    dots, coast = axes.collections
    assert dots.get_offsets()[:, 1].max() < 390_000 < axes.get_ylim()[1]
    assert len(coast.get_segments()) and axes.artists[0].txt_label.get_text() == "20 km"


def test_the_scores_and_the_log_density_work(fit):
    assert np.isfinite(fit.loo().elpd) and np.isfinite(fit.model.log_density(fit.params()))


def test_fastocc_warns_in_the_same_cases():
    off = dict.fromkeys(["season_effect", "site_effect", "detection_season_effect"], False)
    fit = jaxocc.FastOcc(scheme.surveys(), SOUTHERN, "season", "1", spatial="none", **off).fit(**scheme.SHORT)
    with pytest.warns(jaxocc.JaxoccWarning, match=f"no usable record of it in {NORTH}"):
        assert fit.index(by="region")["mean"].notna().all()
    with pytest.warns(jaxocc.JaxoccWarning, match="2009 has too few visits. 2018 is unfinished"):
        fit.change()


@pytest.mark.slow
def test_the_posterior_is_that_of_nuts():
    from tests.monte_carlo import assert_same_posterior

    model = jaxocc.Trend(scheme.surveys(scheme.records(sites=80, visits=900)), SOUTHERN)
    ours, theirs = (model.fit(1, chains=2, draws=1200, method=method).posterior for method in ("gibbs", "nuts"))
    for name in ("occupancy_coef", "detection_coef", "occupancy_index"):
        assert_same_posterior(ours[name], theirs[name])
