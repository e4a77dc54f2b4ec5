"""unmarked's and spOccupancy's results on real data, and all that is done with such a fit."""

import pandas as pd
import pytest
import xarray as xr

import jaxocc
from jaxocc.studies import Study
from tests.monte_carlo import reference_errors

pytestmark = [pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"), pytest.mark.usefixtures("quick_compiles")]
BOTH = "elev + forest"
CASES = {
    "crossbill_dynamic": (
        "swiss_crossbill",
        {
            "species": "crossbill",
            "occupancy": BOTH,
            "colonization": BOTH,
            "extinction": BOTH,
            "detection": "day + forest",
        },
    ),
    "crossbill_abundance": ("swiss_crossbill", {"species": "crossbill", "abundance": BOTH, "detection": "day"}),
    "water_voles": ("water_voles", {"species": "vole", "false_positive": "1"}),
    "two_forests": (
        "two_forests",
        {"species": "OVEN", "occupancy": "elev + elev2", "detection": {"hubbard": "day + tod", "bartlett": "day"}}
        | {"source": "source", "priors": dict.fromkeys(("occupancy_coef", "detection_coef"), "Normal(0, 1.65)")},
    ),
}
SAID = {
    "crossbill_dynamic": ["Extinction falls with elev", "of the empty sites were colonized", "Ecology 84, 2200-2207"],
    "crossbill_abundance": ["Abundance rises with forest", "mean number of individuals", "Royle and Nichols 2003"],
    "water_voles": ["False detection has a chance of 13%", "Royle and Link 2006"],
    "two_forests": ["Occupancy falls with elev", "Detection in bartlett rises with day", "in each source"],
}


def visits_of(name, shared):
    table = pd.read_csv(shared / "data" / CASES[name][0] / "visits.csv")
    return table[table["season"] == 2005] if name == "crossbill_abundance" else table


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_reference_is_matched_and_the_saved_fit_reports_it(name, shared, tmp_path):
    visits = visits_of(name, shared)
    fit = jaxocc.Occupancy(jaxocc.Surveys(visits), **CASES[name][1]).fit(1, chains=2, draws=700)
    means, sds = reference_errors(fit.posterior, shared / "reference" / f"{name}.json")
    assert means.max() < (0.25 if name == "two_forests" else 0.5) and sds.max() < 0.2
    assert fit.converged and not fit._result.cautions
    fit.save(tmp_path / "fit.nc")
    loaded = jaxocc.load(tmp_path / "fit.nc")
    for what in fit._result.analysis.quantities:
        xr.testing.assert_equal(loaded.predict(visits[::40], what), fit.predict(visits[::40], what))
    page = loaded.report(tmp_path / "report.html").read_text()
    assert not [text for text in SAID[name] if text not in page]
    assert ("in season" in page) == (name in ("crossbill_dynamic", "water_voles"))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_folds_other_methods_and_a_study_agree_with_the_fit(name, shared):
    surveys, options = jaxocc.Surveys(visits_of(name, shared)), CASES[name][1]
    model = jaxocc.Occupancy(surveys, **options)
    fit = model.fit(1)
    folds, loo = fit.kfold(3, draws=300), fit.loo()
    assert folds.elpd == pytest.approx(loo.elpd, rel=0.02) and len(folds.pointwise) == len(loo.pointwise)
    assert (folds.pointwise.groupby("site")["fold"].nunique() == 1).all()
    if "source" in options:
        pd.testing.assert_frame_equal(folds.by_source, loo.by_source, rtol=0.15)
    ours = fit.summary(model._structure.required)
    for method in ("map", "nuts"):
        theirs = model.fit(1, method=method).summary(model._structure.required)
        assert ((theirs["mean"] - ours["mean"]) / ours["sd"]).abs().max() < 0.4, method
    truth = {each: fit.posterior[each].mean(("chain", "draw")).to_numpy() for each in model._structure.required}
    estimates = Study({"kind": "occupancy", **options}, truth, data=surveys).run(replicates=20).estimates
    assert estimates["truth"].between(estimates["lower"], estimates["upper"]).mean() > 0.85
