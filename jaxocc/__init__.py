"""Fast Bayesian occupancy models in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxocc._version import __version__ as __version__

# Loaded on first use, so that `jaxocc --help` does not wait for JAX.
_HOMES = {
    "Census": "jaxocc.surveys.census",
    "Community": "jaxocc.community.model",
    "Occupancy": "jaxocc.occupancy.model",
    "FastOcc": "jaxocc.fastocc.model",
    "Fit": "jaxocc.fitting.fit",
    "InputError": "jaxocc.errors",
    "JaxoccWarning": "jaxocc.errors",
    "MultiOcc": "jaxocc.multiocc.model",
    "Multistate": "jaxocc.multistate.model",
    "SamplingError": "jaxocc.errors",
    "Surveys": "jaxocc.surveys.surveys",
    "Trend": "jaxocc.trend.model",
    "compare": "jaxocc.fitting.comparison",
    "load": "jaxocc.fitting.loading",
}
_SUBPACKAGES = ("compat", "datasets", "sampling", "studies")
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from jaxocc.community.model import Community as Community
    from jaxocc.errors import InputError as InputError
    from jaxocc.errors import JaxoccWarning as JaxoccWarning
    from jaxocc.errors import SamplingError as SamplingError
    from jaxocc.fastocc.model import FastOcc as FastOcc
    from jaxocc.fitting.comparison import compare as compare
    from jaxocc.fitting.fit import Fit as Fit
    from jaxocc.fitting.loading import load as load
    from jaxocc.multiocc.model import MultiOcc as MultiOcc
    from jaxocc.multistate.model import Multistate as Multistate
    from jaxocc.occupancy.model import Occupancy as Occupancy
    from jaxocc.surveys.census import Census as Census
    from jaxocc.surveys.surveys import Surveys as Surveys
    from jaxocc.trend.model import Trend as Trend


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"jaxocc.{name}")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'jaxocc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES, "__version__"]
