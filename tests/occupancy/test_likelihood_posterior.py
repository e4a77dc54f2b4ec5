"""The posterior under each likelihood, with a field, against NUTS on the reference model."""

from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxocc
from jaxocc.occupancy.terms.varying import innermost
from models.fastocc.reference import Space
from models.occupancy import likelihoods, reference
from models.occupancy.likelihoods import Formula, Survey
from tests.monte_carlo import assert_same_posterior
from tests.occupancy.oracle import survey

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")]
DRAWS, FIELD, YEARS = 2000, "gp(x, y, grid_step=40, neighbors=4)", np.arange(2001, 2006)
SOURCES = {"source": "method", "detection": {"ear": "effort + (1 | observer)", "net": "1"}}
CASES = {
    "dynamic": {"occupancy": "forest", "colonization": f"forest + {FIELD}", "extinction": "1", "detection": "effort"},
    "false positives": {
        "occupancy": f"forest + {FIELD}",
        "detection": "effort",
        "false_positive": "1",
        "certain": "sure",
    },
    "abundance": {"abundance": f"forest + {FIELD}", "detection": "effort"},
    "sources": {"occupancy": f"forest + {FIELD}", **SOURCES},
    "everything": {"occupancy": "1", "colonization": "forest", "extinction": FIELD, **SOURCES}
    | {"false_positive": {"ear": "effort"}, "certain": "sure"},
}


def pair(options):
    """Under dynamics, 2004 is a skipped season. Only the knots pass from jaxocc to the reference."""
    (grid, visits), rng = survey(30, 500), np.random.default_rng(1)
    visits = visits.assign(method=rng.choice(["ear", "net"], len(visits)), sure=rng.random(len(visits)) < 0.3)
    if "false_positive" in options:
        visits["moth"] |= (rng.random(len(visits)) < 0.08) & ~visits["sure"] & (visits["method"] == "ear")
    firm = {"abundance_coef": dist.Normal(0, 1)} if "abundance" in options else {}
    model, priors = jaxocc.Occupancy(jaxocc.Surveys(visits), "moth", priors=firm, **options), dict(firm)
    sites, dynamic = grid[grid["season"] == 2001], "colonization" in options
    years = YEARS if dynamic else grid["season"].unique()

    def formula(role, text, rows):
        terms, plain = [], [name for name in ("forest", "effort") if name in text]
        if "gp(" in text:
            theirs, name = innermost(model._structure.by_role[role][1]).space, f"{role}_gp_x_y"
            xy, knots = sites[["x", "y"]].to_numpy(), theirs.origin + theirs.extent * np.asarray(theirs.field.points)
            terms.append(reference.Term(name, reference.process(Space("asor", xy, knots, 4)), rows["site"].to_numpy()))
            priors[f"{name}_sd"], priors[f"{name}_length"] = (
                dist.Exponential(1.0),
                dist.Gamma(3.0, 12 / np.ptp(xy, axis=0).max()),
            )
        if "observer" in text:
            terms.append(reference.Term("detection_group", reference.independent(5), rows["observer"].to_numpy()))
            priors["detection_group_sd"] = dist.Exponential(1.0)
        return Formula(np.column_stack([np.ones(len(rows)), *(rows[name] for name in plain)]), terms)

    steps = sites.iloc[np.tile(np.arange(len(sites)), len(years) - 1)]
    rows = {"occupancy": sites if dynamic else grid, "abundance": grid, "colonization": steps, "extinction": steps}
    rows |= {"detection": visits, "false_positive": visits[~visits["sure"]]}
    formulas = {
        role: formula(role, given, rows[role])
        if isinstance(given, str)
        else {source: formula(role, text, rows[role].query("method == @source")) for source, text in given.items()}
        for role, given in options.items()
        if role in rows
    }
    where = visits["site"].to_numpy(), np.searchsorted(years, visits["season"])
    data = Survey((len(years), len(sites)), *where, *(visits[name].to_numpy() for name in ("moth", "sure", "method")))
    return model, partial(likelihoods.model, data, formulas, priors, bound=100)


@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_the_references(name):
    model, program = pair(CASES[name])
    theirs = reference.nuts(program, seed=1, warmup=400, draws=DRAWS)
    ours = model.fit(seed=1, chains=1, warmup=400, draws=DRAWS, thin=3).posterior
    names = [each for each in ours if each != "abundance_index"]
    assert_same_posterior(
        *(
            np.concatenate([np.reshape(np.asarray(draws[each]), (1, DRAWS, -1)) for each in names], -1)
            for draws in (ours, theirs)
        )
    )
