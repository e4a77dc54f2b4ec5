"""Small models that between them have each likelihood, and each kind of term in each role."""

import numpy as np

from tests.occupancy import cases

FIELD = "gp(x, y, grid_step=50)"
BY_SOURCE = {"net": "effort + (1 | observer)", "ear": "s(loudness, k=4)"}
KINDS = {
    "dynamic": {
        "occupancy": "habitat",
        "colonization": f"forest + {FIELD}",
        "extinction": "1 + (1 | season)",
        "detection": "effort",
    },
    "false positives": {
        "occupancy": f"habitat + {FIELD} + (1 | site)",
        "detection": "effort + (1 | site:season)",
        "false_positive": "effort + (1 | observer)",
        "certain": "checked",
    },
    "abundance": {"abundance": f"habitat + {FIELD} + rw(season) + (1 | site)", "detection": "effort + s(day, k=4)"},
    "sources": {"occupancy": f"habitat + {FIELD} + (1 | site)", "detection": BY_SOURCE, "source": "method"},
    "dynamic with everything": {
        "occupancy": f"s(habitat, k=4) + {FIELD} + (1 | zone)",
        "colonization": "time + gp(x, y, by=time, method=nngp, neighbors=4) + (1 | site) + rw(season)",
        "extinction": "C(season) + s(forest, k=4, by=zone) + (0 + time | zone)",
        "detection": {"net": "effort + ar1(season)", "ear": f"loudness + (1 | site:season) + {FIELD}"},
        "false_positive": {"ear": "loudness + (1 | observer)"},
        "certain": "checked",
        "source": "method",
    },
    "dynamic with changing fields": {
        "colonization": "gp(x, y, season, grid_step=50)",
        "extinction": "habitat + forest + gp(x, y, by=zone, grid_step=50)",
        "false_positive": "1",
        "priors": {"extinction_coef": "Horseshoe(0.4, 1.5)"},
    },
    "abundance with sources": {
        "abundance": "gp(x, y, season, method=nngp, neighbors=4)",
        "detection": BY_SOURCE,
        "source": "method",
    },
}


def visits(sites=30, count=400, seed=0):
    """Only one source knows `loudness`. No season is skipped, and `time` is known for each."""
    table, rng = cases.visits(sites, count, seed), np.random.default_rng(seed + 1)
    year, ear = np.unique(table["year"], return_inverse=True)[1], rng.random(count) < 0.5
    return table.assign(
        year=2001 + year,
        time=year / 2 - 1,
        method=np.where(ear, "ear", "net"),
        loudness=np.where(ear, rng.normal(size=count), np.nan),
        checked=(rng.random(count) < 0.25).astype(int),
    )


def named(name, table, **priors):
    options = dict(KINDS[name])
    return cases.model(table, **options | {"priors": options.get("priors", {}) | priors})
