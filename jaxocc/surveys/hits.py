"""One reading from the several plants that a pin touches."""

from typing import Literal

import numpy as np
import pandas as pd

from jaxocc.errors import InputError
from jaxocc.readers.labels import encode
from jaxocc.readers.tables import Table

Rule = Literal["top", "bottom", "first", "last"]
ROLES = ("hit", "height")


def _ranks(table: Table, rule: Rule) -> np.ndarray:
    """The least is taken."""
    if rule in ("first", "last"):
        return np.arange(len(table.frame)) * (1.0 if rule == "first" else -1.0)
    if (column := next((name for name in ROLES if name in table), None)) is None:
        raise InputError(
            f'hits="{rule}" needs a column `hit`, which numbers a pin\'s hits from the top, or their `height`. '
            f'{table.name} has neither. Map yours in `columns`, or use hits="first" for the order of the rows.'
        )
    return table.numbers(column) * (1 if (rule == "top") == (column == "hit") else -1)


def chosen_hits(table: Table, rule: Rule) -> np.ndarray:
    """Which rows stand for their pins. Every row has a state and its keys."""
    keys = [key for key in ("quadrat", "point", "time", "replicate") if key in table]
    codes = pd.DataFrame({key: encode([table.frame[key]], quantity=key == "time")[0][0] for key in keys})
    pin, ranks = codes.groupby(keys).ngroup().to_numpy(), pd.Series(_ranks(table, rule))
    several = np.bincount(pin)[pin] > 1
    if (unranked := np.flatnonzero(several & ranks.isna())).size:
        raise InputError(
            f"{table.where(unranked[0])}: the pin has other hits, so this one needs its `hit` or `height`."
        )
    best = ~several | (ranks == ranks.groupby(pin).transform("min")).to_numpy()
    states = pd.Series(encode([table.frame["state"]])[0][0][best])
    if (tied := np.flatnonzero(best)[states.groupby(pin[best]).transform("nunique") > 1]).size:
        raise InputError(f"{table.where(tied[0])}: two states tie for the pin's {rule} hit. Put one above the other.")
    best[best] = ~pd.Series(pin[best]).duplicated().to_numpy()
    return best
