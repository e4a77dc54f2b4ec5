"""Public data sets, downloaded on first use. With JAXOCC_DATA set to a folder, their originals are read from there."""

from importlib import import_module
from typing import Any

from jaxocc.errors import check_names

_NAMES = (
    "american_birds",
    "eastern_birds",
    "hubbard_brook",
    "niwot_tundra",
    "swedish_dragonflies",
    "swiss_birds",
    "swiss_crossbill",
    "swiss_tits",
    "two_forests",
    "water_voles",
)
__all__ = ["load", "swiss_bird_traits", *_NAMES]


def load(name: str) -> Any:
    """The data set with this name, as a config's `dataset` gives it."""
    check_names([name], _NAMES, "data set")
    return __getattr__(name)()


def __getattr__(name: str) -> Any:
    if name == "swiss_bird_traits":
        return import_module("jaxocc.datasets._swiss_birds").swiss_bird_traits
    if name not in _NAMES:
        raise AttributeError(f"module 'jaxocc.datasets' has no attribute {name!r}")
    return getattr(import_module(f"jaxocc.datasets._{name}"), name)


def __dir__() -> list[str]:
    return list(__all__)
