"""When a check fails: FastOcc's own option if it has one, and otherwise the term that `Occupancy` takes."""

from collections.abc import Sequence

from jaxocc.occupancy.advice import TermsAdvice
from jaxocc.occupancy.analysis import TermsAnalysis

_OPTIONS = {
    ("rw(season)", "occupancy"): "season_effect=True",
    ("(1 | season)", "detection"): "detection_season_effect=True",
    ("gp(x, y)", "occupancy"): "spatial='asor'",
    ("(1 | site)", "occupancy"): "site_effect=True",
}


class PaperAdvice(TermsAdvice):
    def add(self, term: str, roles: Sequence[str], source: str | None = None) -> str:
        if option := _OPTIONS.get((term, roles[0])):
            return f"Set {option}."
        beyond = term.startswith("gp(") or term == "(1 | site:season)"
        return super().add(term, roles, source).removesuffix(".") + (", in an `Occupancy` model." if beyond else ".")

    def curve(self, term: str) -> str:
        return f"poly({term}, 3)"

    def with_dynamics(self) -> str:
        return " Or link the seasons, in an `Occupancy` model with `colonization` and `extinction`."


class PaperAnalysis(TermsAnalysis):
    advice_class = PaperAdvice
