"""A run saved as it goes, from which it resumes with the draws that it would have made unbroken."""

import glob
import hashlib
import json
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxocc._version import __version__
from jaxocc.engine.loop import Run
from jaxocc.engine.sampler import Arrays, Data, Sampler, named
from jaxocc.errors import InputError, JaxoccWarning
from jaxocc.storage import bundle, guard
from jaxocc.storage.chains import restore_chains
from jaxocc.storage.definition import Definition

Starts = list[Arrays]
FORMAT_VERSION = 1
SECONDS = 20.0  # from one save to the end of the chunk after which the next is made
_AFRESH = "start afresh, by deleting that file or, in a command, adding --overwrite"


class ChangedError(InputError):
    """The checkpoint cannot serve this run."""


class CheckpointWarning(JaxoccWarning):
    """The run cannot be saved."""


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:12]


def hash_of(starts: Starts) -> str:
    """Of each chain's starting values, with their names."""
    return _digest(f"{name}=".encode() + values.tobytes() for name, values in named(starts).items())


class Checkpoint:
    """`options` are those of `model.fit` that decide the draws, as the user gave them.

    Attributes:
        arrays: the model's arrays that the run began with, which another machine or release may derive otherwise.
    """

    def __init__(
        self, path: Path, definition: Definition, options: dict[str, Any], starts: Starts, signals: guard.Signals
    ) -> None:
        self.path, self.signals, self.arrays = path, signals, definition.arrays
        given = guard.data_fingerprint(definition.source) | {"kind": definition.kind}
        self.inputs = json.loads(json.dumps(given | guard.flattened(definition.arguments | options)))
        self.header: dict[str, Any] = {}
        self._saved: dict[str, Any] | None = None
        self.saved_at, self.warned = time.monotonic(), False
        if path.exists():
            with self._reading():
                self.header = bundle.read_header(path)
                if self.header["format_version"] > FORMAT_VERSION:
                    raise InputError(f"{path} is from a newer jaxocc, {self.header['jaxocc_version']}. Upgrade jaxocc.")
                before = self.header["inputs"]
                if before["init"] == _digest(each.tobytes() for each in jax.tree.leaves(starts)):
                    before["init"] = self.inputs["init"]  # the first release hashed the values without their names
                guard.require_unchanged(before, self.inputs, f"The checkpoint {path}", _AFRESH)
                self._saved, arrays = bundle.read_tree(path)
            if not all(
                name in self.arrays and np.array_equal(each, self.arrays[name]) for name, each in arrays.items()
            ):
                self.arrays = arrays

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise ChangedError(str(error)) from None
        except (*bundle.DAMAGE, OSError):
            raise ChangedError(
                f"{self.path} is cut short, damaged or not a jaxocc checkpoint. Name another file; or {_AFRESH}."
            ) from None

    def choose_seed(self, seed: int) -> int:
        """The seed that the run began with, if it has begun."""
        return self.header.setdefault("seed", seed)

    @property
    def chains(self) -> list[Arrays]:
        """As they were stored, until the run has begun."""
        return [] if self._saved is None else self._saved["chains"]

    def begin(self, sampler: Sampler, data: Data, arrays: Mapping[str, np.ndarray]) -> Run | None:
        """Say what is about to run, and with which of the model's arrays. Returns the saved run, if there is one."""
        self.sampler, self.arrays = sampler, arrays
        saved, self._saved = self._saved, None
        if saved is None:
            return None
        if (chains := restore_chains(sampler, data, saved["chains"])) is None:
            raise ChangedError(
                f"{self.path} holds the state of jaxocc {self.header['jaxocc_version']}'s sampler, which is not this "
                f"one's. Finish the run with that release; or {_AFRESH}."
            )
        return replace(Run(**saved), chains=chains, out_of_time=False)

    def offer(self, current: Callable[[], Run], now: bool = False) -> None:
        """Save if it is time to, or if a signal asks the run to stop; and then stop it."""
        if now or self.signals.received is not None or time.monotonic() - self.saved_at > SECONDS:
            self.save(current())
        self.signals.stop()

    def save(self, run: Run) -> None:
        self.saved_at = time.monotonic()
        self.header |= {"format_version": FORMAT_VERSION, "jaxocc_version": __version__, "inputs": self.inputs}
        state = {each.name: getattr(run, each.name) for each in fields(run)}
        state["chains"] = list(map(self.sampler.by_stored_name, run.chains))
        try:
            bundle.write_bundle(self.path, self.header, (state, dict(self.arrays)))
        except OSError as error:
            if not self.warned:
                kept = "The last one is whole" if self.path.exists() else "There is none yet"
                cause = os.strerror(error.errno) if error.errno else error
                message = f"Cannot write the checkpoint {self.path}: {cause}. {kept}, and the run goes on."
                warnings.warn(message, CheckpointWarning, stacklevel=1)
            self.warned = True


@contextmanager
def checkpointing(
    path: Path | None, definition: Definition, options: dict[str, Any], starts: Starts
) -> Iterator[Checkpoint | None]:
    if path is None:
        yield None
        return
    with guard.holding(path.with_name(f".{path.name}.lock"), path), guard.Signals() as signals:
        for stale in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):  # of a run that was killed as it saved
            stale.unlink()
        yield Checkpoint(path, definition, options, starts, signals)
