"""The posterior against NUTS on the reference model."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pytest

from models.occupancy import reference
from tests.monte_carlo import assert_same_posterior
from tests.occupancy import cases
from tests.occupancy.oracle import Pair, classic, survey

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning"),
    pytest.mark.usefixtures("quick_compiles"),
]
DRAWS = 1500
FIRM = dist.LogNormal(0, 0.4)  # for the sds that so few sites leave vague, and that NUTS would be slow to explore


def curves_and_groups():
    """The lattice can take it, and then moves the `ar1` with the sites marginalised."""
    pair = Pair(
        *survey(),
        "forest + noise + s(elev, k=5) + (1 | site) + (0 + time || zone) + ar1(season, by=zone)",
        "effort + s(day, cyclic=True, k=4, by=zone) + (1 | site:season) + rw(season)",
        {"occupancy_coef": "Horseshoe", "site_sd": FIRM},
    )
    pair.side("occupancy", "forest", "noise")
    pair.horseshoe()
    pair.smooth("elev")
    pair.group("site")
    pair.group("zone", by="time")
    pair.ar1(per="zone")
    pair.side("detection", "effort")
    pair.smooth("day", cyclic=True, per="zone")
    pair.group("site", "season")
    pair.rw()
    return pair


def shared_fields():
    """The site effects follow both fields."""
    pair = Pair(
        *survey(),
        "time + gp(x, y, grid_step=35, neighbors=4) + gp(x, y, by=time, method=closest, grid_step=35) + (1 | site)",
        "effort + gp(season, by=effort, kernel=matern32)",
        {"site_sd": FIRM},
    )
    pair.side("occupancy", "time")
    pair.field(neighbors=4)
    pair.field("closest", by="time")
    pair.group("site")
    pair.side("detection", "effort")
    pair.gp("matern32", by="effort")
    return pair


def own_fields():
    """Each has a block of its own in the mass matrix, and the first has innovations with padding."""
    pair = Pair(
        *survey(18, 300),
        "forest + gp(x, y, season, method=nngp, neighbors=3, kernel=matern32)",
        "effort + gp(x, y, by=zone, method=sor, grid_step=50, kernel=exponential)",
        {"detection_coef": dist.StudentT(6, 0.2, 0.8), "occupancy_gp_x_y_season_sd": FIRM},
    )
    pair.side("occupancy", "forest")
    pair.field("nngp", "matern32", 3, changing=True)
    pair.side("detection", "effort")
    pair.field("sor", "exponential", per="zone")
    return pair


@cache
def by_nuts(make):
    pair = make()
    draws = {name: each[0] for name, each in reference.nuts(pair.program, seed=1, warmup=300, draws=DRAWS).items()}
    return pair.translated(draws) | {"occupancy_index": draws["occupancy_index"]}


def joined(draws, names):
    return np.concatenate([np.reshape(np.asarray(draws[name]), (1, DRAWS, -1)) for name in names], axis=-1)


@pytest.mark.parametrize(
    ("make", "lattice"),
    [
        (classic, False),
        (curves_and_groups, False),
        (curves_and_groups, True),
        (shared_fields, False),
        (own_fields, False),
    ],
)
def test_the_posterior_is_the_references(make, lattice):
    model = make().model
    model._on_lattice = lattice
    posterior = model.fit(seed=1, chains=1, warmup=400, draws=DRAWS, thin=3).posterior
    assert_same_posterior(joined(posterior, list(posterior)), joined(by_nuts(make), list(posterior)))


@pytest.mark.slow
def test_a_site_sd_that_may_be_zero_does_not_stick_there():
    model = cases.model(cases.visits(), "habitat + (1 | site)", "effort")
    assert min(model.fit(seed, chains=1, draws=3000).summary("site_sd")["ess_bulk"].item() for seed in range(8)) > 600
