"""The mode that the chains keep to, and what is said when the data cannot choose."""

import numpy as np
import pandas as pd
import pytest

import jaxocc

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"), pytest.mark.usefixtures("quick_compiles")]


def fitted(psi, p, false, **options):
    rng = np.random.default_rng(0)
    visits = pd.DataFrame({"site": np.repeat(np.arange(300), 5), "season": 1})
    visits["lynx"] = rng.random(len(visits)) < np.where((rng.random(300) < psi)[visits["site"]], p, false)
    return jaxocc.Occupancy(jaxocc.Surveys(visits), "lynx", false_positive="1").fit(1, chains=2, draws=400, **options)


@pytest.mark.slow
def test_a_start_in_the_mirrored_mode_ends_in_the_right_one():
    mirrored = {"occupancy_coef": 0.85, "detection_coef": -2.2, "false_positive_coef": 0.85}
    fit = fitted(0.3, 0.7, 0.1, init=mirrored)
    assert abs(fit.index()["mean"].item() - 0.3) < 0.06 and not fit._result.cautions


@pytest.mark.parametrize("rates", [(0.5, 0.3, 0.3), (0.5, 0.35, 0.28)])
@pytest.mark.slow
def test_when_the_two_are_alike_true_detections_stay_the_likelier_and_the_fit_says_so(rates):
    fit = fitted(*rates)
    assert (fit.posterior["detection_coef"].to_numpy() > fit.posterior["false_positive_coef"].to_numpy()).all()
    assert "cannot tell true detections from false ones" in repr(fit)


@pytest.mark.slow
def test_a_large_source_does_not_let_a_small_one_swap():
    rng, site = np.random.default_rng(2), np.r_[np.repeat(np.arange(200), 5), np.repeat(np.arange(200, 230), 3)]
    small, present = site >= 200, (rng.random(230) < 0.5)[site]
    chance = np.where(small, np.where(present, 0.35, 0.25), np.where(present, 0.7, 0.03))
    visits = pd.DataFrame({"site": site, "season": 1, "by": np.where(small, "small", "big")})
    surveys = jaxocc.Surveys(visits.assign(lynx=rng.random(len(site)) < chance))
    fit = jaxocc.Occupancy(surveys, "lynx", false_positive="1", source="by").fit(1, chains=2, draws=400)
    assert (fit.posterior["detection_coef"].to_numpy() > fit.posterior["false_positive_coef"].to_numpy()).all()
    assert "a false one may be nearly as likely in small" in repr(fit) and "in big" not in repr(fit)
