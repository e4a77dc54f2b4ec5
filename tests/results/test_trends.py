"""Trends, classes, grades and Red List evidence, from invented draws; and when there may be none."""

import numpy as np
import pandas as pd
import pytest

import jaxocc
from jaxocc.results.occupancy.evidence import Evidence, season_flags
from jaxocc.results.occupancy.trends import Courses
from jaxocc.schemes import trends
from jaxocc.trend import bias

SEASONS = pd.Index(range(2000, 2021))
pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")


def courses(rate=-3.0, sd=0.5, detected=20, visited=100, converged=True):
    rates = np.random.default_rng(0).normal(rate, sd, (4000, 1, 1))
    counts = (np.broadcast_to(each, (1, 21)) for each in (visited, detected))
    return Courses(
        0.2 * (1 + rates / 100) ** np.arange(21), Evidence(["Wales"], SEASONS, np.full(21, ""), *counts), converged
    )


@pytest.mark.parametrize(
    ("rate", "name", "chance"),
    [
        (-3.23, "strong decline", 0.84),
        (-2, "weak decline", 0.885),
        (0, "little change", 0.98),
        (2, "weak increase", 0.9),
        (9, "strong increase", 1),
    ],
)
def test_a_trend_has_its_class_and_that_class_s_probability(rate, name, chance):
    row = courses(rate).trends().iloc[0]
    assert row["trend"] == pytest.approx(rate, abs=0.03) and row["trend_upper"] == pytest.approx(rate + 0.98, abs=0.06)
    assert row["class"] == name and row["class_probability"] == pytest.approx(chance, abs=0.02)


@pytest.mark.parametrize(
    ("options", "grade"),
    [
        ({}, "good"),
        ({"sd": 1.5}, "fair"),
        ({"detected": 2}, "fair"),
        ({"sd": 3}, "poor"),
        ({"detected": 1}, "poor"),
        ({"converged": False}, "poor"),
    ],
)
def test_a_grade_follows_precision_records_and_convergence(options, grade):
    assert courses(**options).trends()["grade"][0] == grade


def test_the_red_lists_window_is_ten_years_or_three_generations():
    falling = courses(rate=100 * (0.7**0.1 - 1))
    ten, long, too_long = (falling.falls(each).iloc[0] for each in (2, 6.5, 20))
    assert (ten["years"], ten["start"]) == (10, 2010) and ten["fall"] == pytest.approx(30, abs=0.3)
    assert ten["prob_vulnerable"] == pytest.approx(0.5, abs=0.03) and ten["prob_endangered"] == 0
    assert long["years"] == 19.5 and long["prob_endangered"] == pytest.approx(0.5, abs=0.05)
    assert "two thirds of the period" in too_long["reason"] and np.isnan(too_long["fall"])


@pytest.mark.parametrize(
    ("options", "span", "reason"),
    [
        ({"detected": 0}, (None, None), "no usable record of it in Wales"),
        ({"detected": 1}, (2015, 2020), "records from 6 site-seasons in Wales from 2015 to 2020"),
        ({"visited": 100 * (SEASONS > 2008)}, (None, None), "first third of the period"),
        ({}, (2019, 2020), "only 2019, 2020 had enough visits"),
        ({}, (1950, 1990), "no season had enough visits"),
    ],
)
def test_a_period_without_enough_gets_a_reason_and_no_number(options, span, reason):
    row = courses(**options).trends(*span).iloc[0]
    assert reason in row["reason"] and np.isnan(row["trend"]) and not row["class"] + row["grade"]


def test_a_species_that_vanishes_from_visited_sites_has_a_trend():
    assert courses(detected=20 * (SEASONS < 2005)).trends()["reason"][0] == ""


def recorded(sites, last_day=250, length=lambda year: 3):
    rows = [
        (f"Musca {'abcdefgh'[species]}ensis", pd.Timestamp(2000 + year, 1, 1) + pd.Timedelta(days=day), 1000 * site, 0)
        for year, count in enumerate(sites)
        for site, day in enumerate(np.linspace(120, last_day if year == len(sites) - 1 else 250, count).round())
        for species in range(length(year))
    ]
    return jaxocc.Surveys.from_records(pd.DataFrame(rows, columns=["species", "date", "x", "y"]))


@pytest.mark.parametrize(
    ("sites", "last_day", "flags"),
    [
        ([4, 8, 90, 3, 100, 110, 120], 250, ["thin", "thin", "", "", "", "", ""]),
        ([100, 100, 100, 60], 160, ["", "", "", "unfinished"]),
        ([8, 9, 8, 7], 245, [""] * 4),
    ],
)
def test_only_thin_ends_and_an_unfinished_last_season_are_flagged(sites, last_day, flags):
    assert list(season_flags(recorded(sites, last_day))) == flags


def test_the_risk_of_bias_is_put_in_words():
    surveys = recorded([30, 30, 60, 60, 90, 90], length=lambda year: 4 if year < 3 else 1)
    table = bias.measures(surveys, np.zeros(90, int), ["all"])
    assert list(table["sites"]) == [30, 30, 60, 60, 90, 90] and list(table["returned"][1:3]) == [1, 0.5]
    words = bias.in_words(table, "Here")
    for text in (
        "comparing 2000 to 2001 with 2004 to 2005",
        "from 30 to 90",
        "from 4.0 to 1.0",
        "from 0% to 100%",
        "Only 0%",
    ):
        assert text in words
    assert "days" not in words


def test_smoothing_keeps_a_steady_trend_and_takes_out_a_zigzag():
    steady = 100 * 0.97 ** (np.arange(21.0) - 5)
    smooth = trends.smoothed(np.stack([steady, steady * (1 + 0.1 * (-1) ** np.arange(21))]), SEASONS, 5)
    np.testing.assert_allclose(smooth[0], steady, rtol=1e-6)
    np.testing.assert_allclose(smooth[1, 2:-2], steady[2:-2], rtol=0.02)
