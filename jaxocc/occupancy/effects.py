"""Each term of a fit as a table."""

import re

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, suggest
from jaxocc.occupancy.results import Fitted
from jaxocc.occupancy.structure import Structure
from jaxocc.occupancy.terms.groups import Group
from jaxocc.occupancy.terms.rows import Rows
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.occupancy.terms.varying import Scaled, innermost
from jaxocc.readers.tables import Table
from jaxocc.results.assess.summaries import BLOCK, STATISTICS, summarise
from jaxocc.results.sample import Sample
from jaxocc.surveys.new_rows import usual_values

_MOST_ROWS = 1000  # over which a slope is fitted


def _stems(structure: Structure) -> list[str]:
    return list(dict.fromkeys(term.latent.naming.stem for term in structure.terms if term.latent.naming.long))


def find(structure: Structure, label: str, role: str | None) -> FormulaTerm:
    """Spaces do not matter, and a term's options may be left off."""

    def short(text: str) -> str:
        return re.sub(r"\s|,\s*(?!by\b)\w+\s*=[^,()]*", "", text)

    terms = [term for part, terms in structure.parts.items() if role in (None, part.role) for term in terms[1:]]
    found = [term for term in terms if "".join(term.label.split()) == "".join(label.split())]
    found = found or [term for term in terms if short(term.label) == short(label) or term.latent.name == label]
    if not found:
        names = [*(term.label for term in terms), *_stems(structure)]
        raise InputError(
            f"This fit has no random term {label!r}. {suggest(label, names) if names else 'See `fit.summary()`.'}"
        )
    if len(found) > 1:
        roles = dict.fromkeys(f'"{term.role}"' for term in found)
        cure = f"Give role={' or '.join(roles)}." if len(roles) > 1 else "Write its options too."
        raise InputError(f"Several terms are {label!r}. {cure}")
    return found[0]


def _in_step(term: Scaled, inputs: dict[str, bool]) -> list[str]:
    """The columns that change with a term's number: its own, any line in it, and any season that fixes it."""
    table = term.setting.rows.table
    number, numbers = pd.Series(term.number(table)), [name for name, numeric in inputs.items() if numeric]
    lines = [name for name in numbers if abs(number.corr(pd.Series(table.numbers(name)))) > 1 - 1e-9]
    seasonal = number.groupby(table.frame["season"].to_numpy()).nunique().max() == 1
    return list(dict.fromkeys([*term.reads, *lines, *["season"] * bool(seasonal)]))


def _overall_slope(result: Fitted, term: FormulaTerm, sample: Sample) -> np.ndarray | float:
    """The least-squares slope, on a term's number, of the plain terms and of any others in that number alone.

    Other covariates are at their usual values.
    """
    if not isinstance(term, Scaled) or isinstance(term.inner, Group) or not term.is_slope:
        return 0.0
    structure, fitted = result.analysis.structure, term.setting.rows.table
    inputs = {name: numeric for each in structure.parts[term.part] for name, numeric in each.inputs.items()}
    columns = _in_step(term, inputs)
    distinct = fitted.frame[columns].drop_duplicates().reset_index(drop=True).sort_values(columns)
    usual = {name: each for name, each in usual_values(inputs, fitted).items() if name not in columns}
    rows = Rows(Table(distinct[:: 1 + len(distinct) // _MOST_ROWS].assign(**usual), "the slope"))
    fixed, *others = structure.parts[term.part]
    alike = [each for each in others if not (isinstance(each, Scaled) or each.latent.projected)]
    alike = [each for each in alike if set() < {*each.inputs, *each.groups} <= set(columns)]
    logit = sum(each.at(structure.draws(each, sample), rows)(slice(None)) for each in (fixed, *alike))
    centred = (number := term.number(rows.table)) - number.mean()
    return centred @ logit / (centred @ centred)


def quantity(term: FormulaTerm) -> str:
    """What a term's table holds, in words."""
    role, scale = term.role.replace("_", " "), "log" if term.role == "abundance" else "logit"
    if not isinstance(term, Scaled) or not term.is_slope:
        return f"Effect on {role} ({scale} scale)"
    slope = "Departure in the slope" if isinstance(term.inner, Group) else "Slope"
    return f"{slope} of {role} on {term.text} ({scale} scale)"


def table(result: Fitted, term: FormulaTerm, prob: float = 0.95) -> pd.DataFrame:
    if (key := ("effects", term.latent.name, prob)) not in result.cache:
        result.cache[key] = _table(result, term, prob)
    return result.cache[key].copy()


def _table(result: Fitted, term: FormulaTerm, prob: float) -> pd.DataFrame:
    structure, sample = result.analysis.structure, Sample(result.record)
    rows, effect = term.table(structure.draws(term, sample))
    overall, step, parts = _overall_slope(result, term, sample), min(4096, 1 + BLOCK // sample.size), []
    for start in range(0, len(rows), step):
        values = effect(slice(start, start + step)) + overall
        positive = (values > 0).mean(axis=1) if sample.size > 1 else np.full(len(values), np.nan)
        parts.append(np.vstack([summarise(values, prob), positive]).T)
    summary = pd.DataFrame(np.vstack(parts), columns=[*STATISTICS, "prob_positive"])
    return pd.concat(
        [rows.reset_index(drop=True).rename(columns=lambda name: name + "_" * (name in summary)), summary], axis=1
    )


def running(result: Fitted, stem: str) -> pd.DataFrame | None:
    """The mean and sd over every draw, of the long terms whose variables have this stem."""
    structure = result.analysis.structure
    if stem not in _stems(structure):
        return None
    terms = [term for term in structure.terms if term.latent.naming.stem == stem]
    if groups := [inner for term in terms if isinstance(inner := innermost(term), Group)]:
        rows = pd.DataFrame(
            [(group.title, level) for group in groups for level in group.names], columns=["group", "level"]
        )
    else:
        rows = terms[0].table(structure.draws(terms[0], Sample(result.record, 1)))[0]
    mean, sd = result.record.running[f"{stem}_effect"].to_numpy().reshape(2, -1)
    return rows.assign(mean=mean, sd=sd)


def every_table(result: Fitted) -> pd.DataFrame:
    """All the terms, one under another, with a column for each thing that says what some of their rows are."""
    terms = [term for each in result.analysis.structure.parts.values() for term in each[1:]]
    tables = [table(result, term).convert_dtypes().assign(role=term.role, term=term.label) for term in terms]
    last = [*STATISTICS, "prob_positive"]
    whole = pd.concat([*tables, pd.DataFrame(columns=["role", "term", *last])][: len(tables) or 1], ignore_index=True)
    return whole[list(dict.fromkeys(["role", "term", *whole.columns.drop(last), *last]))]
