"""A scheme's visits, prepared once, and what all its species' fits have in common."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.engine.devices import WORTH_A_GPU
from jaxocc.engine.memory import Footprint
from jaxocc.engine.runtime import present_cores
from jaxocc.errors import InputError, JaxoccWarning, convert, counted
from jaxocc.fitting.registry import classes
from jaxocc.fitting.runner import Runner
from jaxocc.formulas.formula import Formula
from jaxocc.occupancy.model import Occupancy
from jaxocc.readers.results import counts_note
from jaxocc.schemes import publishing, shared
from jaxocc.schemes.config import Config
from jaxocc.schemes.species import Species, roll_call
from jaxocc.storage import guard
from jaxocc.storage.record import Settings
from jaxocc.surveys.surveys import Surveys

_TRIES = 3  # species whose models must all be refused before the config is blamed


@dataclass(frozen=True)
class Scheme:
    config: Config
    surveys: Surveys
    species: list[Species]
    shared: dict[str, np.ndarray]  # what each species' model needs of the others
    cells: pd.DataFrame | None
    example: Occupancy  # the model of a common species
    warnings: list[str]  # from reading the data and the formulas

    @classmethod
    def read(cls, config: Config, saved: Path | None = None) -> "Scheme":
        """`saved` is where an earlier run would have left the shared arrays."""
        roles = [role for role in ("occupancy", "detection") if role in config.model]
        formulas = [Formula(convert(role, config.model[role], str), role) for role in roles]
        covariates = [name for formula in formulas for name in formula.variables]
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", JaxoccWarning)
            surveys = publishing.read_surveys(config)
            species = roll_call(surveys, config.species, covariates, config.min_records)
            lacking = classes(config.kind)[0]._lacks_evidence(surveys, [each.name for each in commonest_first(species)])
            species = [
                each._replace(status="skipped", reason=lacking[each.name]) if each.name in lacking else each
                for each in species
            ]
            publishing.require_known(config, surveys)
            arrays = shared.read_or_make(config.kind, surveys, saved)
            example = _example(surveys, species, config, arrays)
            cells = publishing.cells_of(config, example)
        _runner(example, config).starts(config.fit["init"], config.fit["chains"])
        own = {*example._notes, *_own_notes(surveys, example._structure.species)}
        texts = dict.fromkeys(str(each.message) for each in raised if each.category is JaxoccWarning)
        return cls(config, surveys, species, arrays, cells, example, [text for text in texts if text not in own])

    @property
    def seasons(self) -> pd.Index:
        return self.example._structure.chosen.seasons

    @property
    def chains(self) -> int:
        fit = self.config.fit
        return len(_runner(self.example, self.config).starts(fit["init"], fit["chains"]))

    @property
    def news(self) -> list[str]:
        """The warnings that printing the surveys does not show."""
        return [text for text in self.warnings if not text.startswith("Left out") and text not in self.surveys._notes]

    def notes(self, name: str) -> list[str]:
        """The warnings that `jaxocc fit` would keep with this species' fit."""
        return [*self.warnings, *_own_notes(self.surveys, name)]

    def inputs(self) -> dict[str, Any]:
        """What decides the draws, apart from the seed: a run may be carried on only if these are unchanged."""
        model = {key: value for key, value in self.example._arguments.items() if key != "species"}
        fit = {key: value for key, value in self.config.fit.items() if key not in ("seed", "max_minutes", "device")}
        options = guard.flattened({"model": model, "fit": fit | {"chains": self.chains}})
        options |= {"batch.regions": self.config.regions} if self.config.regions else {}
        if self.cells is not None:
            options["table cells"] = str(pd.util.hash_pandas_object(self.cells, index=False).sum())
        return dict(json.loads(json.dumps(guard.data_fingerprint(self.surveys) | options)))

    def _sizes(self) -> Footprint:
        return _runner(self.example, self.config).footprint

    def footprint(self) -> int:
        """About the bytes that one species needs."""
        return self._sizes().total(self.chains, self.config.fit["draws"])

    def gains_from(self, gpus: int) -> bool:
        """Whether a worker for each GPU would be quicker than one for each core."""
        return self._sizes().work * self.chains * gpus / present_cores() >= WORTH_A_GPU


def commonest_first(species: list[Species]) -> list[Species]:
    """Those that are to be fitted."""
    return sorted((each for each in species if each.status is None), key=lambda each: -each.records)


def _runner(model: Occupancy, config: Config) -> Runner:
    return model._runner(Settings(accelerate=config.fit["accelerate"], method=config.fit["method"]))


def _own_notes(surveys: Surveys, name: str) -> list[str]:
    note = None if surveys._from_records else counts_note(surveys._tables["visits"], name)
    return [note] if note else []


def _example(surveys: Surveys, species: list[Species], config: Config, arrays: dict[str, np.ndarray]) -> Occupancy:
    """So that a fault in the config is one error now, and not a failure of every species later."""
    errors = []
    for each in commonest_first(species)[:_TRIES]:
        try:
            return classes(config.kind)[0]._given(arrays, surveys, species=each.name, **config.model)
        except InputError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    best = max(species, key=lambda each: each.records)
    cure = " Lower min_records under [batch], or give more records." if best.records else ""
    raise InputError(f"Of {counted(len(species), 'species')}, none can be fitted. {best.name}: {best.reason}{cure}")
