"""What to add to a model of plain formulas when a check fails. A model with other terms has a subclass."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxocc.likelihoods.likelihood import VISIT_ROLES


class Covariate(NamedTuple):
    numeric: bool  # and with enough values for a curve
    by_visit: bool  # whether it differs among the visits to a site in a season


def written(name: str) -> str:
    """A column, as a formula names it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def holding(name: str, terms: Sequence[str]) -> list[str]:
    """The terms that read a column."""
    return [term for term in terms if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", term)]


@dataclass(frozen=True)
class PlainAdvice:
    """`terms` gives the labels of a role's terms, for a source. `roles` are those of the states."""

    covariates: Mapping[str, Covariate]
    terms: Callable[[str, str | None], list[str]]
    roles: Sequence[str] = ("occupancy",)
    finer: str = "let the spatial effect be finer, with a larger q"

    def formula(self, roles: Sequence[str], source: str | None) -> str:
        names = [f"{source}'s {role}" if source and role in VISIT_ROLES else role for role in roles]
        return f"the formula for {' or '.join(filter(None, (', '.join(names[:-1]), names[-1])))}"

    def add(self, term: str, roles: Sequence[str], source: str | None = None) -> str:
        return f"Add {term} to {self.formula(roles, source)}."

    def curve(self, term: str) -> str:
        return f"poly({term}, 2)"

    def of_visits(self, source: str | None) -> list[str]:
        return ["detection"]

    def alone(self, name: str, role: str, source: str | None) -> list[str]:
        """The terms that are functions of one covariate and of no other."""
        terms = [term.removeprefix(f"{source}:") for term in self.terms(role, source)]
        return [
            term for term in holding(name, terms) + holding(f"{name}2", terms) if not re.search(r"[:|]|\bby\s*=", term)
        ]

    def covariate(self, name: str, source: str | None) -> str:
        numeric, by_visit = self.covariates[name]
        roles = [*(() if by_visit else self.roles), *self.of_visits(source)]
        used = {role: terms for role in roles if (terms := self.alone(name, role, source))}
        straight = {role: terms[0] for role, terms in used.items() if len(terms) == 1 and not terms[0].startswith("s(")}
        if numeric and straight:
            term = next(iter(straight.values()))
            where = self.formula([role for role, each in straight.items() if each == term], source)
            term = written(name) if term == name else term
            return f"Let its effect curve: replace {term} by {self.curve(term)} in {where}."
        if lacking := [role for role in roles if role not in used]:
            return self.add(written(name), lacking, source)
        return "It is in the model already, so its effect may depend on another covariate. Try an interaction."

    def season(self, source: str | None) -> str:
        lacking = [role for role in ("detection", *self.roles) if "C(season)" not in " ".join(self.terms(role, source))]
        return self.add("C(season)", lacking) if lacking else "A covariate's effect may differ by season."

    def source(self) -> str:
        return (
            "Each source has its own detection, so they disagree on occupancy. If they cover different ground, add a "
            "covariate that describes it; if their sites differ in size, fit them apart."
        )

    def region(self, source: str | None) -> str:
        return f"Detection may vary by region. Add a covariate that does, or {self.finer}."

    def uneven_detection(self, source: str | None) -> str:
        return (
            "Detection differs among sites more than the model allows. Add a covariate of the sites to the detection "
            "formula; or fit this species by `Occupancy`, with (1 | site) in detection."
        )

    def persistence(self, longer: bool) -> str:
        if not longer:
            return "Sites are gained and lost more often than the model allows. Add a covariate that changes at a site."
        return (
            "Sites stay occupied, or empty, for longer than the model allows. Add a covariate of the sites; or fit "
            'this species by `Occupancy`, with colonization="1" and extinction="1".'
        )

    def spatial(self) -> str:
        return f"Add a covariate that varies over space, or {self.finer}."
