"""A small model for each form that a sweep takes on a GPU."""

from jaxocc import Census, Multistate, Trend
from tests.community import cases as many
from tests.fastocc import scheme
from tests.multiocc import community
from tests.multistate import cases
from tests.multistate.formula_cases import experiment
from tests.occupancy import cases as terms
from tests.occupancy import kinds
from tests.trend import scheme as recorded

MODELS = {
    "multiocc": lambda: community.model(community.community(sites=400)),
    "asor": lambda: scheme.build(scheme.visits(60, 5000), "asor", **scheme.GROUPED),
    "summed": lambda: scheme.build(scheme.visits(1000, 2000), "closest", summed=True, **scheme.BARE),
    "nngp": lambda: scheme.build(scheme.visits(60, 8000), "nngp", **scheme.BARE),
    "truncated": lambda: scheme.build(scheme.visits(), "truncated", **scheme.BARE),
    "terms": lambda: terms.named("changing", terms.visits()),
    "dynamic": lambda: kinds.named("dynamic with changing fields", kinds.visits()),
    "abundance": lambda: kinds.named("abundance with sources", kinds.visits()),
    "trend": lambda: Trend(recorded.surveys(), recorded.RISING),
    "community": lambda: many.model(many.visits(150), detection="(1 | observer)", factors=2, spatial="nngp"),
    "grid": lambda: Multistate(Census(cases.design(cases.grid(12, 12), [0, 1, 3, 4], replicates=2))),
    "large grid": lambda: Multistate(Census(cases.design(cases.grid(20, 20), [0, 1, 3]))),
    "tiles": lambda: Multistate(Census(cases.design(cases.grid(20, 20), [0, 1, 3])), "full"),
    "pooled": lambda: Multistate(Census(experiment()), transition="warmed + (1 | quadrat)"),
    "neighbors": lambda: Multistate(Census(experiment()), transition="x", error="observer", neighborhood=True),
}
