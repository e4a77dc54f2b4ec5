"""Terms that the data cannot tell from the others, and terms that probably lack a partner."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from jaxocc.latent.design import Design
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.groups import Group
from jaxocc.occupancy.terms.smooths import Smooth
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.occupancy.terms.varying import PerLevel, Scaled, innermost


def _design(term: FormulaTerm) -> Design:
    design = term.design(rows := term.setting.rows)
    return replace(design, level=rows.site) if design.by_site else design


def _partition(design: Design) -> np.ndarray:
    """Which rows share a level, whatever the levels are called."""
    return np.zeros(1) if design.index is None else pd.factorize(design.index)[0]


def _alike(one: Design, other: Design) -> bool:
    """Whether two designs differ only in the names of their levels and in the unit of their first column."""
    if not np.array_equal(_partition(one), _partition(other)):
        return False
    if one.columns is None or other.columns is None:
        return one.columns is None and other.columns is None
    first, second = one.columns[0].astype(float), other.columns[0].astype(float)
    return bool(abs(first @ second) > (1 - 1e-6) * np.linalg.norm(first) * np.linalg.norm(second))


def _refusal(term: FormulaTerm, design: Design, fixed: Fixed) -> str | None:
    inner, noun = innermost(term), "visit" if term.part.on_visits else "site-season"
    if inner.kind is Group and len(np.unique(design.index)) == len(design.index):
        wider = "site:season, or an observer" if term.part.on_visits else "a region"
        return (
            f"{term.label} gives every {noun} an effect of its own, and a single yes or no says nothing of how much "
            f"those vary. Remove it, or group by something that several share, such as {wider}."
        )
    values = np.random.default_rng(0).standard_normal((design.runs * design.width, 1))
    if isinstance(inner, Smooth) and not inner.spline.cyclic:  # its straight line, which has no penalty
        values[np.arange(len(values)) % design.width > 0] = 0
    if fixed.explaining(design.at_draws(values, slice(None))[:, 0]) is not None:
        if isinstance(inner, Smooth):
            return (
                f"{term.label} includes a straight line in {inner.text}, which is there already. Remove the plain term."
            )
        return f"the plain terms already give each level of {term.label} a coefficient. Remove one or the other."
    return None


def require_identified(every: list[FormulaTerm]) -> None:
    """Of one formula's terms, the coefficients first."""
    fixed, *terms = every
    assert isinstance(fixed, Fixed)
    designs, formula = [_design(term) for term in terms], fixed.setting.formula
    for (one, first), (other, second) in combinations(zip(terms, designs, strict=True), 2):
        if one.kind == other.kind and _alike(first, second):
            same = (
                f"{one.label} is there twice"
                if one.label == other.label
                else f"{one.label} and {other.label} mean the same"
            )
            raise formula.error(f"{same}, so the two would split one variance. Keep one of them.")
    for term, design in zip(terms, designs, strict=True):
        if (problem := _refusal(term, design, fixed)) is not None:
            raise formula.error(problem)


def advice(every: list[FormulaTerm]) -> list[str]:
    """A varying term is centred on 0, so it is usually meant beside the plain one."""
    (fixed, *terms), notes = every, []
    assert isinstance(fixed, Fixed)
    for term in terms:
        if isinstance(term, Scaled) and term.is_slope:
            number = term.number(term.setting.rows.table)
            smoothed = any(isinstance(each, Smooth) and each.text == term.text for each in terms)
            if fixed.explaining(number - number.mean() * fixed.latent.intercept) is None and not smoothed:
                notes.append(
                    f"{term.label} averages 0, so {term.text} has no overall slope. To give it one, add + {term.text}."
                )
            if abs(number.mean()) > 3 * number.std():
                notes.append(
                    f"{term.text} is far from 0, so {term.label} acts more as an intercept than as a slope. "
                    f"Write scale({term.text}) in its place."
                )
        elif isinstance(term, PerLevel) and innermost(term).picture == "curve":
            others = (each for each in terms if not isinstance(each, PerLevel | Scaled))
            if term.column not in fixed.inputs and not any(list(each.groups) == [term.column] for each in others):
                notes.append(
                    f"Each curve of {term.label} averages about 0, so the levels of {term.column} share one mean. "
                    f"To let them differ, add + C({term.column}) or + (1 | {term.column})."
                )
    return notes
