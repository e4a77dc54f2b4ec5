"""The one reader behind every table that comes as a file."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from jaxocc.errors import InputError


def read_file(path: Path, labels: Collection[str]) -> pd.DataFrame:
    """Read a table, indexed by the line each row stands on. Columns named in `labels` (lower case) stay text."""
    try:
        header = pd.read_csv(path, nrows=0).columns
        text = {name: str for name in header if name.strip().casefold() in labels}
        frame = pd.read_csv(path, dtype=text, skip_blank_lines=False, low_memory=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    frame.index += 2
    return frame.dropna(how="all")
