"""The one reader behind every table that comes as a file."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from jaxocc.errors import InputError


def read_file(path: Path, labels: Collection[str], only: Collection[str] | None = None) -> pd.DataFrame:
    """Read a table, indexed by the line each row stands on. Columns named in `labels` (lower case) stay text."""
    try:
        header = pd.read_csv(path, nrows=0).columns
        wanted = [name for name in header if only is None or name.strip().casefold() in only] or list(header)
        text = {name: "category" for name in wanted if name.strip().casefold() in labels}
        frame = pd.read_csv(path, dtype=text, usecols=wanted, skip_blank_lines=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    for name in text:
        cells = np.array([*frame[name].cat.categories, None], object)
        frame[name] = pd.Series(cells[frame[name].cat.codes], dtype=object)
    frame.index += 2
    return frame.dropna(how="all")
