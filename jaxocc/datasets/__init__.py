"""Public data sets, downloaded on first use. With JAXOCC_DATA set to a folder, their originals are read from there."""

from collections.abc import Callable
from typing import Any

from jaxocc.datasets._swiss_tits import swiss_tits
from jaxocc.errors import check_names

_DATASETS: dict[str, Callable[[], Any]] = {
    "swiss_tits": swiss_tits,
}
__all__ = ["load", *_DATASETS]


def load(name: str) -> Any:
    """The data set with this name, as a config's `dataset` gives it."""
    check_names([name], _DATASETS, "data set")
    return _DATASETS[name]()
