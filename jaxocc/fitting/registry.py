"""The models by name. A new model adds a line here, and is then known to configs and to `load`."""

from importlib import import_module
from typing import Any

from jaxocc.errors import check_names

# kind -> the public names of the model and of the data it takes
KINDS = {
    "occupancy": ("Occupancy", "Surveys"),
    "community": ("Community", "Surveys"),
    "multiocc": ("MultiOcc", "Surveys"),
    "fastocc": ("FastOcc", "Surveys"),
    "trend": ("Trend", "Surveys"),
    "multistate": ("Multistate", "Census"),
}


def classes(kind: object) -> tuple[Any, Any]:
    """The model class and the data class for a kind."""
    check_names([kind], KINDS, "model kind")
    model, source = KINDS[str(kind)]
    package = import_module("jaxocc")
    return getattr(package, model), getattr(package, source)
