"""Recorded names as species: one spelling for each, and none for a record that names no single species."""

import html
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxocc.data.labels import as_text
from jaxocc.errors import counted, listing

UNNAMED, NOT_A_SPECIES = -1, -2

_BINOMIAL = re.compile(r"([A-Z][a-zë]+) (?:\([A-Z][a-z]+\) )?([a-z][a-zë-]+)(?= |$)")
_PARTICLES = {"de", "van", "von", "der", "den", "du", "da", "la", "le", "et", "ex", "in"}  # of authors' names
_HIGHER = re.compile(r"[A-Za-zë]+(?: [a-z]+\..*| .*(?:\d{4}|[.)]))?")
_UNSURE = re.compile(
    r"(?i) (?:sp|spp|spec|indet|cf|aff)\b\.?(?: |$)| [x\u00d7] \w\w|\w ?/ ?\w|\?|^unidentified|^unknown"
)
_MARKUP = re.compile(r"</?(?:i|b|em|strong)>|[*\x00-\x08\xad\u200b-\u200f\ufeff]")
_AGGREGATE = re.compile(r" (?:agg\.?|s\. ?l\.|s\. ?lat\.|sensu lato|complex|group)$")
_HIGHER_RANK = re.compile(r"(?:genus|section|tribe|family|order|class|phylum|division|kingdom|domain)$")


class Taxa(NamedTuple):
    codes: np.ndarray  # for each row: a position in `species`, UNNAMED or NOT_A_SPECIES
    species: list[str]
    notes: list[str]


def looks_scientific(values: pd.Series) -> bool:
    """Whether the names are Latin binomials. "Meadow brown" has their shape, but not their endings."""
    distinct = {_binomial(name) or "" for value in values.dropna().unique() if not _UNSURE.search(name := _tidy(value))}
    names = [name for name in distinct if " " in name]
    epithets = [match[2] for name in names if (match := _BINOMIAL.match(name))]
    latin = sum(epithet.endswith(("a", "us", "um", "is", "i", "ae", "ans", "ens", "es")) for epithet in epithets)
    only_latin = sum(epithet.endswith(("us", "um", "is", "ae")) for epithet in epithets)
    return latin > len(names) / 2 and only_latin >= len(names) / 10 and len(names) >= values.nunique() / 4


def abbreviates(values: pd.Series, scientific: pd.Series) -> bool:
    """Whether most names are the binomials of these scientific names, as in the `species` of a GBIF download."""
    binomials = {_binomial(_tidy(value)) for value in scientific.dropna().unique()}
    names = {_tidy(value) for value in values.dropna().unique()}
    return sum(name in binomials and bool(_BINOMIAL.fullmatch(name)) for name in names) >= max(len(names) / 2, 1)


def read_taxa(values: pd.Series, scientific: bool) -> Taxa:
    """Scientific names lose their authors and any rank below species. Names that differ only in case are one."""
    codes, distinct = pd.factorize(values)
    written = [_tidy(value) for value in distinct]
    read = [None if _UNSURE.search(name) else name for name in written]
    if scientific:
        proper = {name.casefold(): name for name in sorted(written) if _BINOMIAL.fullmatch(name)}
        read = [name and _binomial(proper.get(name.casefold(), name)) for name in read]
    uses = np.bincount(codes[codes >= 0], minlength=len(written))
    totals = pd.Series(uses).groupby(pd.Series(read, dtype=object).replace("", None)).sum()
    spelling = {name.casefold(): name for name in totals.sort_values(kind="stable").index}  # the commonest wins
    species = sorted(spelling.values())
    place = {name.casefold(): number for number, name in enumerate(species)} | {"": UNNAMED}
    lookup = [NOT_A_SPECIES if name is None else place[name.casefold()] for name in read]
    changed = sorted({(old, species[new]) for old, new in zip(written, lookup, strict=True) if new >= 0})
    changes = [f"{old!r} as {new!r}" for old, new in changed if old != new]
    notes = [f"Read {counted(len(changes), 'name')} in another form: {listing(changes, 3)}."] if changes else []
    longer = [name for name in species if (match := _BINOMIAL.match(name)) and match[0] != name and match[0] in species]
    if longer and not scientific:
        notes.append(
            f"Each of these counts as a species of its own: {listing(longer, 3)}. If they are scientific names, "
            f'say so with columns={{"scientific_name": "{values.name}"}}.'
        )
    if scientific and (odd := [repr(name) for name in species if not _BINOMIAL.match(name)]):
        notes.append(f"Counted as species, although not written as a genus and a species: {listing(odd, 3)}.")
    return Taxa(np.array([*lookup, UNNAMED], np.int32)[codes], species, notes)


def above_species(ranks: pd.Series) -> np.ndarray:
    """The rows whose Darwin Core `taxonRank` is a genus or higher."""
    codes, distinct = pd.factorize(ranks)
    return np.array([bool(_HIGHER_RANK.search(_tidy(rank).casefold())) for rank in distinct] + [False])[codes]


def _tidy(value: object) -> str:
    """Without the italics and invisible characters that would make one species two."""
    return " ".join(_MARKUP.sub("", unicodedata.normalize("NFKC", html.unescape(as_text(value)))).split())


def _binomial(name: str) -> str | None:
    """The species that a scientific name belongs to, or None for a higher taxon. Other text is left as it is."""
    if (match := _BINOMIAL.match(name)) and match[2] not in _PARTICLES:
        return f"{match[1]} {match[2]}{' agg.' if _AGGREGATE.search(name) else ''}"
    return None if _HIGHER.fullmatch(name) else name
