"""The term to add when a check fails."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxocc.likelihoods.likelihood import VISIT_ROLES
from jaxocc.occupancy.structure import Structure
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.parts import Part
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.results.occupancy.advice import PlainAdvice


@dataclass(frozen=True, kw_only=True)
class TermsAdvice(PlainAdvice):
    structure: Structure

    @property
    def _changing(self) -> Sequence[str]:
        """The roles that govern the states over the seasons. One step cannot differ from another."""
        dynamic, seasons = self.structure.sampled.dynamic, len(self.structure.chosen.seasons)
        return self.roles if not dynamic else self.roles[1:] if seasons > 2 else ()

    def _of(self, role: str, source: str | None = None) -> list[FormulaTerm]:
        terms = self.structure.by_role[role]
        return terms if source is None or not Part(role).on_visits else self.structure.parts[Part(role, source)]

    def _has_group(self, role: str, source: str | None, *columns: str) -> bool:
        """Whether each combination of these columns has an effect of its own."""

        def reads(term: FormulaTerm) -> list[str]:
            if isinstance(term, Fixed):
                return [name for name, numeric in term.inputs.items() if not numeric and name in (*columns, "year")]
            return [] if term.inputs else ["site"] if term.latent.name == "site" else list(term.groups)

        wanted = {*columns}
        return any(
            {name.replace("year", "season") for name in reads(term)} == wanted for term in self._of(role, source)
        )

    def curve(self, term: str) -> str:
        return f"s({term})"

    def of_visits(self, source: str | None) -> list[str]:
        return [role for role in VISIT_ROLES if Part(role, source) in self.structure.parts]

    def season(self, source: str | None) -> str:
        roles = [role for role in self._changing if not self._has_group(role, None, "season")]
        found = [self.add("(1 | season)" if len(self.roles) > 1 else "rw(season)", roles)] if roles else []
        if not self._has_group("detection", source, "season"):
            found.append(self.add("(1 | season)", ["detection"], source))
        if found:
            return " ".join(found)
        cause = "Each season has its effects already, so the visited sites may differ from the rest in some."
        return f"{cause} {self.where_visited()}"

    def where_visited(self) -> str:
        mapped = self.structure.xy is not None and self._changing
        return self.add("gp(x, y, season)", self._changing) if mapped else "Add a covariate that describes them."

    def region(self, source: str | None) -> str:
        if not self.structure.fields():
            return self.add("gp(x, y)", self.roles)
        if not self.structure.fields("detection"):
            return f"Detection may vary by region. {self.add('gp(x, y)', ['detection'], source)} Or {self.finer}."
        return f"Both sides have a field already, so {self.finer}."

    def uneven_detection(self, source: str | None) -> str:
        unit = ("site", "season") if len(self.structure.chosen.seasons) > 1 else ("site",)
        if not self._has_group("detection", source, *unit):
            cure = self.add(f"(1 | {':'.join(unit)})", ["detection"], source)
            return f"Detection differs among sites more than the model allows. {cure}"
        if {"abundance", "false_positive"} & set(self.structure.by_role):
            return "Detection has an effect of each site already. A site may be occupied for only part of a season."
        return f"Each site has its own detection already, so lone detections may be false. {self.allow_for_them()}"

    def allow_for_them(self) -> str:
        return 'Try false_positive="1".'

    def persistence(self, longer: bool) -> str:
        if not longer:
            return super().persistence(longer)
        lacking = [role for role in (*self._changing, "detection") if not self._has_group(role, None, "site")]
        cure = self.add("(1 | site)", lacking) if lacking else "Add a covariate of the sites."
        return f"Sites differ for longer than the model allows. {cure}{self.with_dynamics()}"

    def with_dynamics(self) -> str:
        return ' Or link the seasons, with colonization="1" and extinction="1".' * (list(self.roles) == ["occupancy"])

    def spatial(self) -> str:
        return super().spatial() if self.structure.fields() else self.add("gp(x, y)", self.roles)
