"""What a model works out from all the species together: once a batch, and not again when it is resumed."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxocc.fitting.registry import classes
from jaxocc.storage import bundle, guard
from jaxocc.surveys.surveys import Surveys

_FORMAT_VERSION = 1


def _header(kind: str, surveys: Surveys) -> dict[str, Any]:
    return {"format_version": _FORMAT_VERSION, "kind": kind, "data": guard.data_fingerprint(surveys)}


def read_or_make(kind: str, surveys: Surveys, saved: Path | None) -> dict[str, np.ndarray]:
    with suppress(*bundle.DAMAGE, OSError):
        if saved is not None and bundle.read_header(saved) == _header(kind, surveys):
            return dict(bundle.read_tree(saved))
    return dict(classes(kind)[0]._shared(surveys))


def save(kind: str, arrays: dict[str, np.ndarray], surveys: Surveys, path: Path) -> None:
    if arrays:
        bundle.write_bundle(path, _header(kind, surveys), arrays)
