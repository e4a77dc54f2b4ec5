"""A batch's folder, which is also the record of what is done. Only the client writes results in it."""

import json
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxocc._version import __version__
from jaxocc.errors import InputError
from jaxocc.schemes.species import folder_for
from jaxocc.schemes.task import Outcome
from jaxocc.storage import bundle, guard
from jaxocc.storage.netcdf import replacing, write_text
from jaxocc.storage.outputs import SPECIES_FILES, SPECIES_RESULT, Outputs

FORMAT_VERSION = 1
MANIFEST = "batch.json"
TABLES = ("species.csv", "index.csv", "indicator.csv", "overview.html")
_AFRESH = "start afresh, by adding --overwrite or choosing another folder with --out"


class Folder:
    def __init__(self, outputs: Outputs, inputs: dict[str, Any], seed: int | None, more: Sequence[str] = ()) -> None:
        """`more` are the files that it will hold beside the usual ones."""
        self.outputs, self.path = outputs, outputs.path
        path, manifest = outputs.path, None
        outputs.claim([MANIFEST, *TABLES, *more], resuming=(path / MANIFEST).exists())
        if not outputs.overwrite:
            manifest = self._manifest(inputs, seed)
        elif not (path / TABLES[0]).exists():  # a run that was stopped is resumed by the same command, flag and all
            with suppress(InputError):
                manifest = self._manifest(inputs, seed)
        if manifest is None:
            outputs.clear("batch")
            manifest = {
                "format_version": FORMAT_VERSION,
                "jaxocc_version": __version__,
                "run": secrets.token_hex(8),
                "seed": secrets.randbits(31) if seed is None else seed,
                "inputs": inputs,
            }
            write_text(json.dumps(manifest, indent=1), path / MANIFEST)
        self.seed: int = manifest["seed"]
        self._checkpoints = path.resolve() / "checkpoints" / folder_for(str(manifest["run"]))
        self._checkpoints.mkdir(parents=True, exist_ok=True)

    def _manifest(self, inputs: dict[str, Any], seed: int | None) -> dict[str, Any] | None:
        if not (file := self.path / MANIFEST).exists():
            return None
        try:
            manifest = json.loads(file.read_text(encoding="utf-8"))
            newer, _ = manifest["format_version"] > FORMAT_VERSION, manifest["run"]
            before = manifest["inputs"] | {"fit.seed": manifest["seed"]}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{file} is damaged, or is not jaxocc's. Restore it; or {_AFRESH}.") from None
        if newer:
            raise InputError(f"{file} is from a newer jaxocc, {manifest.get('jaxocc_version')}. Upgrade jaxocc.")
        now = inputs | {"fit.seed": manifest["seed"] if seed is None else seed}
        guard.require_unchanged(before, now, self.path, _AFRESH)
        return dict(manifest)

    @staticmethod
    def home(species: str) -> str:
        """Relative to the folder."""
        return f"species/{folder_for(species)}"

    def claim(self, species: str, keep: Sequence[str]) -> None:
        """Refuse to fit a species if its files would replace an input, or a file that jaxocc did not write."""
        names = (f"{self.home(species)}/{name}" for name in ("summary.csv", "index.csv", *keep))
        replace(self.outputs, command="fit").claim(names, resuming=True)

    def checkpoint(self, species: str) -> Path:
        return self._checkpoints / f"{folder_for(species)}.zip"

    def read(self, species: str) -> Outcome | None:
        """A finished fit, without its files. None if there is none, or if it is damaged."""
        file = self.path / self.home(species) / SPECIES_RESULT
        try:
            return Outcome(bundle.read_header(file), bundle.read_tree(file), {})
        except (*bundle.DAMAGE, OSError):
            return None

    def write(self, species: str, outcome: Outcome) -> None:
        """A failure leaves any earlier fit and checkpoint, for the next run."""
        home, failed = self.path / self.home(species), outcome.facts["status"] == "failed"
        if not failed:
            self.outputs.clear_species(self.home(species))
        for name in outcome.files.keys() & set(SPECIES_FILES):
            with replacing(home / name) as scratch:
                scratch.write_bytes(outcome.files[name])
        if not failed:
            bundle.write_bundle(home / SPECIES_RESULT, outcome.facts, outcome.arrays)
            if not outcome.facts["out_of_time"]:
                saved = self.checkpoint(species)
                for file in (saved, saved.with_name(f".{saved.name}.lock")):
                    file.unlink(missing_ok=True)

    def tidy(self) -> None:
        for empty in (self._checkpoints, self._checkpoints.parent):
            with suppress(OSError):
                empty.rmdir()


@contextmanager
def holding_folder(
    outputs: Outputs, inputs: dict[str, Any], seed: int | None, more: Sequence[str] = ()
) -> Iterator[Folder]:
    with guard.holding(outputs.path / ".lock", outputs.path):
        folder = Folder(outputs, inputs, seed, more)
        try:
            yield folder
        finally:
            folder.tidy()
