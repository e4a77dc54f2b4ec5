"""Simulation-based calibration. The reports, with their rank plots, are left in build/calibration."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxocc.multistate.sampler import sweep
from jaxocc.occupancy.sampler import sweep as plain
from jaxocc.occupancy.sampler.lattice import sweep as lattice
from jaxocc.studies import Study
from jaxocc.studies.rows import RANKED
from tests.monte_carlo import z_limit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")]
COEFFICIENTS = {"occupancy_coef": "Normal(0, 0.8)", "detection_coef": "Normal(0.3, 0.6)"}
FORMULAS = {"occupancy": "forest", "detection": "wind"}
VISITS = {"sites": 20, "seasons": 3, "visits": 3, "site_covariates": ["forest"], "visit_covariates": ["wind"]}
TERMS = ("occupancy_gp_x_y_by_trend", "occupancy_ar1_season", "detection_group", "detection_s_day")
FIELDED, NORMAL = "forest + gp(x, y, grid_step=0.5)", "Normal(0, 0.8)"
STEPS = {"occupancy": "forest", "colonization": FIELDED, "extinction": "forest"}
# False detections are so much the rarer that the truncation of their prior takes away next to nothing
FALSE = {"false_positive_coef": "Normal(-2, 0.5)"}
LIKELIHOODS = [
    ("dynamic", "colonization", STEPS, {f"{role}_coef": NORMAL for role in STEPS}),
    ("false_positive", "occupancy", {"occupancy": FIELDED, "false_positive": "1"}, {"occupancy_coef": NORMAL} | FALSE),
    (
        "dynamic_false",
        "colonization",
        STEPS | {"false_positive": "1"},
        {f"{role}_coef": NORMAL for role in STEPS} | FALSE,
    ),
    ("abundance", "abundance", {"abundance": FIELDED}, {"abundance_coef": "Normal(0, 0.5)"}),
]
CASES = {
    "multiocc": (
        {"species": ["wren", "robin"], "q": 2, **FORMULAS},
        COEFFICIENTS | {"species_cov": "InverseWishart(6, 3)", "season_corr": "Uniform(0, 1)"},
        VISITS,
    ),
    "fastocc": (
        {"grid_step": 0.5, "neighbors": 4, **FORMULAS},
        COEFFICIENTS
        | {f"{term}_sd": "LogNormal(-0.7, 0.4)" for term in ("season", "spatial", "site", "detection_season")}
        | {"season_length": "Gamma(6, 4)", "spatial_length": "Gamma(6, 12)"},
        VISITS,
    ),
    "lattice": (
        {"kind": "fastocc", "grid_step": 0.5, "neighbors": 4, "detection_season_effect": False, **FORMULAS},
        COEFFICIENTS
        | {"site_sd": "LogNormal(0.7, 0.4)", "season_sd": "LogNormal(-0.7, 0.4)", "spatial_sd": "LogNormal(0, 0.4)"}
        | {"season_length": "Gamma(6, 4)", "spatial_length": "Gamma(6, 12)"},
        VISITS | {"sites": 60},
    ),
    "occupancy": (
        {
            "occupancy": "trend + gp(x, y, by=trend, grid_step=0.5) + ar1(season)",
            "detection": "wind + (1 | site:season) + s(day, k=5, cyclic=True)",
        },
        COEFFICIENTS
        | {f"{term}_sd": "LogNormal(-0.5, 0.4)" for term in TERMS}
        | {"occupancy_gp_x_y_by_trend_length": "Gamma(6, 12)", "occupancy_ar1_season_correlation": "Beta(2, 2)"},
        VISITS | {"visit_covariates": ["wind", "day"]},
    ),
    **{
        name: (
            {"kind": "occupancy", **formulas, "detection": "wind"},
            {"detection_coef": "Normal([0.8, 0], 0.4)", f"{fielded}_gp_x_y_sd": "LogNormal(-0.3, 0.4)"}
            | {f"{fielded}_gp_x_y_length": "Gamma(6, 12)", **priors},
            VISITS | {"sites": 30, "seasons": 4},
        )
        for name, fielded, formulas, priors in LIKELIHOODS
    },
    **{
        name: (
            {"kind": "community", "species": list("abcdef"), **FORMULAS, **options},
            {f"{role}_mean": "Normal(0.2, 0.7)" for role in FORMULAS}
            | {f"{each}_sd": "LogNormal(-0.3, 0.4)" for each in (*FORMULAS, *["factor"] * bool(options))},
            VISITS | {"seasons": 1},
        )
        for name, options in (("community", {}), ("factors", {"factors": 2}))
    },
    "multistate": (
        {"kernel": "diagonal", "max_bandwidth": 3},
        {"transition": "Dirichlet(2)", "initial": "Dirichlet(2)", "error_rate": "Beta(3, 5)"},
        {"side": 4, "surveys": 4, "states": 3, "readings": 2},
    ),
}


def calibrate(kind, replicates):
    options, priors, design = CASES[kind]
    truth = priors | ({"bandwidth": "Uniform(0, 3)"} if kind == "multistate" else {})
    fit = {"chains": 1, "warmup": 150, "draws": 190, "max_draws": 190, "thin": 3 if kind == "multistate" else 1}
    return Study({"kind": kind, "priors": priors, **options}, truth, design=design, fit=fit).run(replicates=replicates)


def scores(results):
    """For each parameter, z-scores of its ranks' mean and spread, against a uniform distribution's."""
    estimates = results.estimates.query("parameter != 'field_error'")  # a score, which has no draws
    ranks = estimates.pivot(index="replicate", columns="parameter", values="rank").to_numpy()
    assert np.isfinite(ranks).all()
    found = []
    for power in (1, 2):
        ours, uniform = ((each - RANKED / 2) ** power for each in (ranks, np.arange(RANKED + 1)))
        found.append((ours.mean(axis=0) - uniform.mean()) / uniform.std() * np.sqrt(len(ranks)))
    return np.abs(found)


@pytest.mark.parametrize("kind", CASES)
def test_the_truth_ranks_uniformly(kind, request, monkeypatch):
    if kind == "lattice":
        monkeypatch.setattr(lattice, "FEWEST_SITES", 1)
        monkeypatch.setattr(plain, "SAMPLER", None)  # so that no other sampler can pass for it
    results = calibrate(kind, 300)
    results.report(request.config.rootpath / "build" / "calibration" / f"{kind}.html")
    found = scores(results)
    print(f"{kind}: the largest of {found.size} z-scores is {found.max():.2f}; the limit is {z_limit(found.size):.2f}")
    assert found.max() < z_limit(found.size)


def test_a_wrong_sampler_fails(monkeypatch, request):
    """Its transitions are drawn as if their prior were three times as firm."""
    right = sweep.FAST

    def too_firm(key, state, data):
        return right.blocks[-1](key, state, replace(data, transition_prior=3 * jnp.asarray(data.transition_prior)))

    monkeypatch.setattr(sweep, "FAST", replace(right, blocks=(*right.blocks[:-1], too_firm)))
    results = calibrate("multistate", 300)
    results.report(request.config.rootpath / "build" / "calibration" / "wrong.html")
    found = scores(results)
    print(f"wrong: the largest z-score is {found.max():.2f}")
    assert found.max() > z_limit(found.size)
