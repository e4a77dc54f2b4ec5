"""What the eBird Basic Dataset says of its own records: which are approved, complete, and shared."""

import numpy as np
import pandas as pd

from jaxocc.data.labels import as_text
from jaxocc.data.record_columns import RecordTable
from jaxocc.data.results import read_counts
from jaxocc.data.screening import Ledger

# The other categories lie within a species, and eBird gives that species as their SCIENTIFIC NAME.
_NOT_SPECIES = ("spuh", "slash", "hybrid")


def drop_unusable(records: RecordTable, ledger: Ledger) -> None:
    """Only on a complete checklist does a missing species mean that it was not detected."""
    if "checklist" not in records.columns:
        return
    table, columns = records.table, records.columns
    ledger.account.append("Read as eBird checklists")
    if name := columns.get("approved"):
        ledger.drop(read_counts(table, name) == 0, "not approved by eBird")
    if name := columns.get("complete"):
        ledger.drop(read_counts(table, name) < 1, f"on an incomplete checklist, by {name!r}")
    if name := columns.get("category"):
        codes, values = pd.factorize(table.frame[name])
        vague = np.array([as_text(value).casefold() in _NOT_SPECIES for value in values] + [False])
        ledger.drop(vague[codes], "in eBird's category spuh, slash or hybrid, so not identified to species")


def drop_shared(records: RecordTable, ledger: Ledger, species: np.ndarray) -> None:
    """Each member of a party has a copy of its checklist. A species is kept on the first copy that has it."""
    if not {"checklist", "group"} <= records.columns.keys():
        return
    group, checklist = (records.table.frame[records.columns[role]] for role in ("group", "checklist"))
    rows = np.flatnonzero(ledger.keep & group.notna().to_numpy())
    copy = pd.Series(pd.factorize(checklist.iloc[rows].astype(str), sort=True)[0])
    first = copy.groupby([pd.factorize(group.iloc[rows])[0], species[rows]]).transform("min")
    repeated = np.zeros_like(ledger.keep)
    repeated[rows] = (copy != first).to_numpy()
    ledger.drop(repeated, "repeated on another copy of a shared checklist")
