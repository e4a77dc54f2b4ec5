"""What keeps long work safe to resume: one run at a time, the same inputs, and a clean stop on a signal."""

import hashlib
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import filelock
import pandas as pd

from jaxocc.errors import InputError, warn


@contextmanager
def holding(lock: Path, what: object) -> Iterator[None]:
    """Keep other runs out. The system lets go of the lock if this process dies."""
    held = filelock.FileLock(lock, blocking=False)
    try:
        lock.parent.mkdir(parents=True, exist_ok=True)
        held.acquire()
    except filelock.Timeout:
        raise InputError(f"Another run is using {what}. Wait for it or stop it, or write somewhere else.") from None
    except NotImplementedError:
        warn(f"This file system has no locks, so make sure that no other run is using {what}.")
    except OSError as error:
        raise InputError(f"Cannot write in {lock.parent}: {error.strerror}. Choose another folder.") from None
    try:
        yield
    finally:
        held.release()


def flattened(options: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested names as dotted ones."""
    flat: dict[str, Any] = {}
    for key, value in options.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def data_fingerprint(source: Any) -> dict[str, Any]:
    """Of a `Surveys` or `Census`: its tables' contents, and the options that shaped them."""
    tables, details = source._stored()
    found = {key: value for key, value in flattened(details).items() if not isinstance(value, list)}
    for kind, table in tables.items():
        factors = [each for each in table.frame.dtypes if isinstance(each, pd.CategoricalDtype)]
        levels = [(each.categories.tolist(), each.ordered) for each in factors]  # a new order is a new model
        digest = hashlib.sha256("".join(map(str, [list(table.frame.columns), *levels])).encode())
        digest.update(pd.util.hash_pandas_object(table.frame, index=False).to_numpy().data)
        found[f"table {kind}"] = digest.hexdigest()
    return found


def require_unchanged(before: Mapping[str, Any], now: Mapping[str, Any], what: object, cure: str) -> None:
    """Both are flat, and as JSON gives them. A name that only one has is an option that another release added."""
    for key in dict.fromkeys([*now, *before]):
        old, new = before.get(key), now.get(key)
        table = key.startswith("table ") and key != "table recorders"  # which the first release did not read
        if old != new and (key in before or "." in key or table):
            if key.startswith("table "):
                cause = f"the {key.removeprefix('table ')} table has changed since"
            else:
                cause = f"`{key}` was {_shown(old)}, and is now {_shown(new)}"
            raise InputError(f"{what} is from a different run: {cause}. Change it back to resume; or {cure}.")


def _shown(value: Any) -> str:
    return "not set" if value is None else repr(value) if len(repr(value)) < 80 else f"{repr(value)[:77]}..."


class Signals:
    """Holds back the first Ctrl-C or SIGTERM until `stop`, which raises what it would have caused."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._before: dict[int, Any] = {}

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._before[number] = signal.signal(number, self._receive)
        return self

    def _receive(self, number: int, frame: FrameType | None) -> None:
        again, self.received = self.received is not None, number
        if again and number == signal.SIGINT:
            self.stop()

    def stop(self) -> None:
        if self.received is not None:
            raise KeyboardInterrupt if self.received == signal.SIGINT else SystemExit(128 + self.received)

    def __exit__(self, kind: type | None, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)
        if kind is None or issubclass(kind, Exception):  # a signal to a whole job breaks its other processes too
            self.stop()
