"""A scheme's config: that of `jaxocc fit`, with any number of species and a section [batch]."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from jaxocc.engine.methods import APPROXIMATE
from jaxocc.errors import InputError, check_names, convert
from jaxocc.fitting import config as configs
from jaxocc.fitting.model import Model

Extra = Literal["report.html", "fit.nc", "occupancy.csv"]
_BATCH: dict[str, tuple[Any, Any]] = {  # each key's type and default
    "min_records": (PositiveInt, 50),
    "keep": (list[Extra], ["report.html", "fit.nc", "occupancy.csv"]),
    "regions": (str | None, None),
    "periods": (dict[str, Annotated[list[int], Field(min_length=2, max_length=2)]], {}),
    "baseline": (int | None, None),
    "groups": (dict[str, Annotated[list[str], Field(min_length=1)]], {}),
    "generations": (dict[str, PositiveFloat], {}),
    "cells": (str | None, None),
}
_KINDS = ("fastocc", "trend")


@dataclass(frozen=True)
class Config:
    """All that can be checked without reading the data. `fit` has every argument, with the defaults filled in."""

    path: Path
    kind: str
    data: dict[str, Any]
    model: dict[str, Any]
    fit: dict[str, Any]
    species: list[str] | None
    min_records: int
    keep: list[Extra]
    input_files: list[Path]
    regions: str | None
    periods: dict[str, list[int]]
    baseline: int | None
    groups: dict[str, list[str]]
    generations: dict[str, float]
    cells: Path | None

    @property
    def publishes(self) -> bool:
        """Whether it asks for trends by region and period, and all that goes with them."""
        return self.kind == "trend" or any((self.regions, self.periods, self.groups, self.generations))


def read_config(path: Path) -> Config:
    sections = configs.parse(path, (*configs.SECTIONS, "batch"))
    if (kind := sections["model"].setdefault("kind", "fastocc")) not in _KINDS:
        raise InputError(
            f'{path.name} has kind = {kind!r}, but a batch fits "fastocc" or "trend". Change it, or use `jaxocc fit`.'
        )
    model = configs.model_options(sections["model"], path)[2]
    listed = model.pop("species", None)
    species = convert(
        "species", [listed] if isinstance(listed, str) else listed, Annotated[list[str], Field(min_length=1)] | None
    )
    check_names(sections["batch"], _BATCH, f"[batch] key in {path.name}:")
    batch = {key: convert(key, sections["batch"].get(key, usual), kind) for key, (kind, usual) in _BATCH.items()}
    fit, files = _fit_options(sections["fit"], path), [path, *configs.input_paths(sections, path)]
    for name, (start, end) in batch["periods"].items():
        if start >= end:
            raise InputError(f"In {path.name}, the period {name!r} runs from {start} to {end}. Put the earlier first.")
    if kind == "trend":
        if len(named := {batch["regions"], model.get("regions")} - {None}) > 1:
            raise InputError(f"In {path.name}, `regions` differs between [model] and [batch]. Remove one.")
        model["regions"] = batch["regions"] = next(iter(named), None)
    if batch["cells"] is not None:
        if kind != "trend":
            raise InputError(f'In {path.name}, `cells` needs kind = "trend". Change that, or remove `cells`.')
        batch["cells"] = path.parent / Path(batch["cells"]).expanduser()
        files.append(batch["cells"])
    return Config(path, kind, sections["data"], model, fit, species, input_files=files, **batch)


def _fit_options(section: dict[str, Any], path: Path) -> dict[str, Any]:
    known = dict(list(inspect.signature(Model.fit).parameters.items())[1:])
    check_names(section, known, f"[fit] key in {path.name}:")
    given = {key: convert(key, value, known[key].annotation) for key, value in configs.located(section, path).items()}
    if "checkpoint" in given:
        raise InputError(
            f"A batch keeps a checkpoint for each species by itself. Remove `checkpoint` from {path.name}."
        )
    if given.get("method") in APPROXIMATE:
        raise InputError(
            f"method = {given['method']!r} only approximates the posterior, so its trends cannot be judged converged. "
            f"Remove `method` from {path.name}."
        )
    return {key: given.get(key, each.default) for key, each in known.items() if key not in ("checkpoint", "progress")}
