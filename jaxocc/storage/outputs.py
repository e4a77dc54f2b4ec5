"""A folder of results: which files in it jaxocc wrote, and so which a command may replace or remove.

A file is known by its content. That holds for the folders of earlier releases, and for files that were copied or moved.
"""

import mmap
import os
import re
import shutil
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from jaxocc.errors import InputError
from jaxocc.storage.netcdf import scratch_for, writing

Command = Literal["fit", "study", "batch"]

CHECKPOINT = "checkpoint.zip"  # is there for as long as a fit is unfinished
SHARED = "shared.zip"  # what a batch worked out from all its species together
SPECIES_RESULT = "result.zip"  # is written last, so a batch's species that has it has all its files
SPECIES_FILES = (SPECIES_RESULT, "error.txt", "fit.nc", "report.html", "summary.csv", "index.csv", "occupancy.csv")
_PAGE = r"\A<!doctype html>.{{0,400}}<title>{}</title>.*<footer>Made by jaxocc "


def _header(columns: str) -> str:
    return rf"\A(\xef\xbb\xbf)?{columns}\r?\n"


# What marks each file that a command writes, the record of the run first. A model's new table needs a line here
_MARKS: dict[Command, dict[str, str]] = {
    "fit": {
        CHECKPOINT: r"\APK\x03\x04.{26}arrays|layout\.json.{40,100}header\.json",
        "fit.nc": r"jaxocc_version\x00|jaxocc sha256 [0-9a-f]{64}\Z",
        "report.html": _PAGE.format(r"\w+ report"),
        "summary.csv": _header("parameter,mean,sd,lower,upper,ess_bulk,ess_tail,r_hat(,approximation)?"),
        "occupancy.csv": _header("site,season,(species,)?(x,y,)?mean,sd,(lower,upper,)?detected(,given_data)?"),
        "occupied.csv": _header("season,(species,)?sites,detected,mean,sd,lower,upper"),
        "richness.csv": _header("site,season,(x,y,)?mean,sd,lower,upper,detected,given_data"),
        "correlations.csv": _header("species,other_species,mean,sd,lower,upper"),
        "dynamics.csv": _header("quantity,season,next_season,mean,sd,lower,upper"),
        "effects.csv": _header(r"role,term,([^\n]*,)?mean,sd,lower,upper,prob_positive"),
        "index.csv": _header("season,mean,sd,lower,upper(,flag,reason)?"),
        "trend.csv": _header(r"region,start,end,trend,[^\n]*,grade,detections,reason"),
        "estimates.csv": _header(r"(quadrat,)?parameter,((from_state|to_state|state|axis),)*estimate,lower,upper"),
        "true_states.csv": _header(r"(quadrat,)?point,[^\n]*,reading,state,probability,credible_set,[^\n]*"),
        "unidentified.csv": _header("(quadrat,)?parameter,reason,set_aside"),
    },
    "study": {
        "replicates.jsonl": r'\A\{"format_version": \d+, "jaxocc_version"',
        "report.html": _PAGE.format("Simulation study"),
        "estimates.csv": _header(r"[^\n]*estimator,replicate,parameter,truth,estimate,[^\n]*,status,draws,seconds"),
        "summary.csv": _header(r"[^\n]*estimator,parameter,replicates,unconverged,[^\n]*_mcse"),
    },
    "batch": {
        "batch.json": r'\A\{\s*"format_version": \d+,\s*"jaxocc_version"',
        "overview.html": _PAGE.format("Scheme overview"),
        "species.csv": _header(r"species,records,status,reason,trend,[^\n]*,seed,seconds,report"),
        "index.csv": _header("species,season,mean,sd,lower,upper,status"),
        "indicator.csv": _header("included,species_count,season,mean,sd,lower,upper"),
        "trends.csv": _header(r"species,region,period,start,end,trend,[^\n]*,reason,status"),
        "red_list.csv": _header(r"species,region,years,start,end,fall,[^\n]*,reason,status"),
        "indicators.csv": _header(r"group,region,species_count,season,[^\n]*,smoothed_upper"),
        "verdicts.csv": _header(r"group,region,period,species_count,[^\n]*,verdict,reason"),
        "recording.csv": _header(r"region,season,visits,sites,[^\n]*,day,flag"),
        SHARED: r"\APK\x03\x04.{26}arrays",
    },
}
_MODEL_TABLES = {
    "multiocc": ("occupancy.csv", "occupied.csv"),
    "occupancy": ("index.csv", "occupancy.csv", "occupied.csv", "effects.csv", "dynamics.csv"),
    "community": ("effects.csv", "occupancy.csv", "occupied.csv", "richness.csv", "correlations.csv"),
    "fastocc": ("index.csv", "occupancy.csv", "occupied.csv"),
    "trend": ("index.csv", "trend.csv", "occupancy.csv", "occupied.csv"),
    "multistate": ("estimates.csv", "true_states.csv", "unidentified.csv", "contrasts.csv"),
}


def fit_files(kind: str) -> tuple[str, ...]:
    """What `jaxocc fit` writes for this kind of model."""
    return ("fit.nc", "summary.csv", "report.html", *_MODEL_TABLES[kind])


def _marked(path: Path, mark: str) -> bool:
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return re.search(mark.encode(), content, re.DOTALL) is not None
    except ValueError:  # it is empty
        return False


@dataclass(frozen=True)
class Outputs:
    """The folder of one command, whose `inputs` are never replaced or removed, whoever wrote them."""

    path: Path
    command: Command
    overwrite: bool
    inputs: Collection[Path] = ()

    def _is_input(self, file: Path) -> bool:
        return file.exists() and any(each.exists() and file.samefile(each) for each in self.inputs)

    def author(self, name: str) -> Command | None:
        """The command that wrote the file. `name` may lead into a species' folder, whose files are a fit's."""
        file = self.path / name
        if not file.is_file():
            return None
        marks = ((command, each[file.name]) for command, each in _MARKS.items() if file.name in each)
        with writing(file):  # one that another program holds may not even be read
            return next((command for command, mark in marks if _marked(file, mark)), None)

    def claim(self, names: Iterable[str], resuming: bool) -> None:
        """Refuse unless each of these files is absent or may be replaced. A run that is `resuming` replaces its own."""
        authors = {name: self.author(name) for name in names if (self.path / name).exists()}
        for name, author in authors.items():
            if self._is_input(self.path / name):
                raise InputError(
                    f"{self.path / name} is an input, and the results would replace it. "
                    "Choose another folder with --out, or rename that file."
                )
            if author is None:
                raise InputError(
                    f"{self.path} already holds {name}. Since {name} is damaged, edited or not jaxocc's, not even "
                    "--overwrite replaces it. Choose another folder with --out, or move that file."
                )
        for name, author in authors.items():
            if not (self.overwrite or (resuming and author == self.command)):
                raise InputError(
                    f"{self.path} already holds {name}, from `jaxocc {author}`. "
                    f"Choose another folder with --out, or add --overwrite to remove that {author}'s results."
                )

    def write(self, writers: Mapping[str, Callable[[Path], object]]) -> None:
        """Write a run's files. Earlier results stay until all are whole; another command's then go altogether."""
        self.claim(writers, resuming=True)  # again, as hours may have passed
        earlier = {author for name in writers if (author := self.author(name))}
        staged = {name: scratch_for(self.path / name) for name in writers if earlier}
        try:
            for name, write in writers.items():
                self._remove_scratch(name)
                with writing(self.path / name):
                    write(staged.get(name, self.path / name))
            for name, scratch in staged.items():
                with writing(self.path / name):
                    os.replace(scratch, self.path / name)
        finally:
            for scratch in staged.values():
                scratch.unlink(missing_ok=True)
        for command in earlier - {self.command}:
            self.clear(command, keep=[CHECKPOINT])  # which is work still to be finished, and in no one's way

    def clear(self, command: Command, keep: Collection[str] = ()) -> None:
        """Remove every file that a command wrote, so that no run is left in part."""
        if command == "batch" and self.author("batch.json"):
            for home in self.path.glob("species/*-" + "[0-9a-f]" * 10):
                self.clear_species(f"species/{home.name}")
            for old in self.path.glob("checkpoints/" + "[0-9a-f]" * 16 + "-*"):
                shutil.rmtree(old)
            _remove_if_empty(self.path / "species", self.path / "checkpoints")
        for name in reversed(_MARKS[command]):
            if name not in keep and self.author(name) == command:
                self._remove(name)

    def clear_species(self, home: str) -> None:
        """Remove what a batch wrote in one species' folder."""
        for name in (f"{home}/{each}" for each in SPECIES_FILES):
            self._remove_scratch(name)
            if Path(name).name not in _MARKS["fit"] or self.author(name):
                self._remove(name)
        _remove_if_empty(self.path / home)

    def _remove(self, name: str) -> None:
        if not self._is_input(file := self.path / name):
            with writing(file):
                file.unlink(missing_ok=True)

    def _remove_scratch(self, name: str) -> None:
        """What a run left that was killed as it wrote."""
        file = self.path / name
        for scratch in file.parent.glob(f".*{file.name}.*.partial"):
            scratch.unlink(missing_ok=True)


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
