"""From `Occupancy`'s arguments to a formula for each part, and the rows that they need."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, counted, listing, suggest
from jaxocc.formulas.written import FullFormula
from jaxocc.likelihoods.dynamic import STEP_ROLES
from jaxocc.occupancy.terms import build
from jaxocc.occupancy.terms.parts import Part, seasons_of
from jaxocc.occupancy.terms.setting import Sampled
from jaxocc.occupancy.terms.term import FUNCTIONS
from jaxocc.readers.labels import as_text, encode
from jaxocc.readers.results import MISSING, read_counts
from jaxocc.readers.tables import Table, show
from jaxocc.surveys.every_season import every_season, is_season
from jaxocc.surveys.selection import Selection, select, visit_values
from jaxocc.surveys.surveys import Surveys

BySource = str | dict[Any, str]
_MOST_SOURCES = 30


@dataclass(frozen=True)
class Specification:
    """The arguments, as the user gave them."""

    occupancy: str
    detection: BySource
    colonization: str | None = None
    extinction: str | None = None
    abundance: str | None = None
    false_positive: BySource | None = None
    certain: str | None = None
    source: str | None = None

    def __post_init__(self) -> None:
        if self.abundance is not None:
            if self.dynamic:
                raise InputError(
                    "`abundance` cannot go with `colonization` or `extinction`: jaxocc has no model of how numbers "
                    "carry over. Leave those out; a term such as rw(season) lets abundance change."
                )
            if self.false_positive is not None:
                raise InputError(
                    "`abundance` cannot go with `false_positive`: each explains why some sites have few detections "
                    "and others many, and jaxocc has no model that tells the two apart. Keep one."
                )
            if FullFormula(self.occupancy, "occupancy", FUNCTIONS).text != "1":
                raise InputError(
                    "With `abundance`, occupancy is the chance of at least one individual, and has no formula of its "
                    f"own. Move {self.occupancy!r} from `occupancy` to `abundance`."
                )
        if self.certain is not None and self.false_positive is None:
            raise InputError('`certain` matters only if other detections can be false. Add false_positive="1".')
        for role in ("detection", "false_positive"):
            if isinstance(getattr(self, role), dict) and self.source is None:
                raise InputError(f"`{role}` has a formula for each source. Name their column, as in source='method'.")
        if self.false_positive == {}:
            raise InputError("`false_positive` names no source. Give one a formula, or leave it out.")

    @property
    def dynamic(self) -> bool:
        return self.colonization is not None or self.extinction is not None

    @property
    def arguments(self) -> dict[str, BySource]:
        """Those that are given, or implied."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        for role in (role for role, value in given.items() if isinstance(value, dict)):
            given[role] = {as_text(source): text for source, text in given[role].items()}
        return dict.fromkeys(STEP_ROLES if self.dynamic else (), "1") | given

    def _of_states(self) -> dict[Part, str]:
        if self.abundance is not None:
            return {Part("abundance"): self.abundance}
        steps = {Part(role): str(self.arguments[role]) for role in STEP_ROLES if self.dynamic}
        return {Part("occupancy"): self.occupancy, **steps}

    def _of_visits(self, sources: list[str]) -> dict[Part, str]:
        texts: dict[Part, str] = {}
        for role in ("detection", "false_positive"):
            if isinstance(given := self.arguments.get(role), str):
                texts |= {Part(role, source): given for source in sources or [None]}  # type: ignore[list-item]
            elif given is not None:
                if unknown := [source for source in given if source not in sources]:
                    raise InputError(
                        f"`{role}` has a formula for {unknown[0]!r}, which no visit with a result has as its "
                        f"{self.source!r}. {suggest(unknown[0], sources)}"
                    )
                if role == "detection" and (lacking := [source for source in sources if source not in given]):
                    raise InputError(
                        f"`detection` has no formula for these values of {self.source!r}: {listing(lacking)}. Give "
                        'each one, if only "1", or remove its visits.'
                    )
                texts |= {Part(role, source): given[source] for source in sources if source in given}
        return texts

    def _sources(self, visits: Table, counts: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Each visit's source, and the sources of those that count."""
        if self.source is None:
            return np.full(len(counts), None), []
        (codes,), labels = encode([visits.frame[self.source]])
        names = np.array([*map(as_text, labels), None], object)
        if len(used := np.unique(codes[counts & (codes >= 0)])) > _MOST_SOURCES:
            raise InputError(
                f"{self.source!r} has {len(used):,} values, too many for a `source`, each of which has its own "
                f"coefficients. Write (1 | {self.source}) in the detection formula."
            )
        return names[codes], list(names[used])

    def _sure(self, visits: Table, asked: np.ndarray) -> np.ndarray:
        """The visits that are marked as certain. Each that is `asked` must say."""
        if self.certain is None:
            return np.zeros(len(asked), bool)
        column = visits.frame[self.certain]
        try:
            marks = read_counts(visits, self.certain)
        except InputError:
            marks = np.where(column.map(as_text).isin(["0", "1"]), 0, 2)
        if (bad := np.flatnonzero(asked & ((marks == MISSING) | (marks > 1)))).size:
            value = "empty" if pd.isna(column.iloc[bad[0]]) else show(column.iloc[bad[0]])
            raise InputError(
                f"{visits.where(bad[0])}: {self.certain!r} is {value} ({counted(bad.size, 'such row')}), but `certain` "
                "needs 1 for a visit on which a false detection cannot happen, and 0 for any other, whatever it found."
            )
        return marks == 1

    def select(self, surveys: Surveys, species: str) -> tuple[dict[Part, FullFormula], Sampled]:
        keys, whole = [name for name in (self.source, self.certain) if name is not None], surveys._tables["visits"]
        columns = pd.DataFrame({name: visit_values(surveys, name) for name in keys}, range(len(whole.frame)))
        visits = Table(columns.set_axis(whole.frame.index), whole.name)
        counts = (surveys._results(surveys._species_name(species)) >= 0) & (surveys._unit_of["visits"] >= 0)
        source, sources = self._sources(visits, counts)
        texts = self._of_states() | self._of_visits(sources)
        if len({part.stem for part in texts}) < len(texts):
            raise InputError(
                f"Some values of {self.source!r} differ only in punctuation: {listing(sources)}. Rename one."
            )
        formulas = {part: FullFormula(text, part.role, FUNCTIONS) for part, text in texts.items()}
        variables = {part: build.variables(formula) for part, formula in formulas.items()}

        if own := [part.role for part, names in variables.items() if part.on_visits and self.source in names]:
            raise InputError(f"Each source has its own {own[0]} already. Remove {self.source!r} from that formula.")
        covers = {part: source == part.source for part in formulas if part.on_visits}
        doubted = np.any([each for part, each in covers.items() if part.role == "false_positive"], axis=0)
        sure = self._sure(visits, counts & doubted)
        needed = {name: np.full(len(sure), name == self.source) for name in keys}
        for part, among in covers.items():
            among &= ~sure | (part.role == "detection")
            needed |= {name: needed.get(name, False) | among for name in variables[part]}
        of_states = {part.role: each for part, each in variables.items() if not part.on_visits}
        names = list(dict.fromkeys(name for each in of_states.values() for name in each))
        # The keys come last, so that they only break ties in the order of the visits
        in_order = sorted(needed, key=lambda name: name in keys)
        chosen = select(surveys, [species], names, in_order, needed=needed, whole_sites=self.dynamic)
        chosen, blank = _in_every_season(chosen, of_states) if self.dynamic else (chosen, [])
        rows = whole.frame.index.get_indexer(chosen.visits.frame.index)
        covers = {part: among[rows] for part, among in covers.items()}
        self._require_visits(covers)
        return formulas, Sampled(chosen, covers, self.dynamic, self.source, self.certain, blank)

    def _require_visits(self, covers: Mapping[Part, np.ndarray]) -> None:
        for part in (part for part, among in covers.items() if not among.any()):
            of = "" if part.source is None else f" of {part.source!r}"
            if part.role == "false_positive" and self.certain is not None:
                raise InputError(
                    f"Every visit{of} that counts is marked in {self.certain!r}, so none can have a false detection. "
                    f"Remove the `false_positive` formula{of}."
                )
            raise InputError(
                f"No visit{of} is left, as each lacks a covariate. Take that out of its formulas, or remove its rows."
            )


def require_repeats(sampled: Sampled, roles: Collection[str], priors: Collection[str]) -> None:
    """Refuse results that have fewer patterns than the model has rates, unless `priors` names one of the rates."""
    chosen, dynamic = sampled.chosen, sampled.dynamic
    units, visits = np.unique(chosen.visit_unit, return_counts=True)

    def known(role: str) -> bool:
        return any(name.startswith(role) and name.endswith("_coef") for name in priors)

    doubted = [among for part, among in sampled.covers.items() if part.role == "false_positive"]
    if np.any(doubted, axis=0).all() and visits.max() < (fewest := 3 - dynamic) and not known("false_positive"):
        raise InputError(
            f"No site has more than {counted(int(visits.max()), 'visit')} in a season, and it takes {fewest} to tell "
            "false detections from true ones. Mark the visits that cannot err in `certain`; or if you know the rate "
            'of false detections, give it as a prior, such as priors={"false_positive_coef": "Normal(-3, 0.2)"}.'
        )
    brief = dynamic and np.bincount(chosen.unit_site[units]).max() < 3
    if visits.max() == 1 and (brief or "abundance" in roles) and not known("detection"):
        lost = (
            "or in three seasons, so a miss looks like an extinction"
            if brief
            else "so a scarce species looks like a shy one"
        )
        raise InputError(
            f"No site was visited twice in a season, {lost}. Use repeat visits; or if you know the chance of "
            'detection, give it as a prior, such as priors={"detection_coef": "Normal(0.5, 0.2)"}.'
        )


def _in_every_season(chosen: Selection, variables: Mapping[str, list[str]]) -> tuple[Selection, list[str]]:
    """For dynamics; and the variables in which empty cells were filled."""
    sites, given = chosen.unit_site[np.unique(chosen.visit_unit)], chosen.units.frame
    if len(np.unique(sites)) == len(sites):
        raise InputError(
            "No site was visited in two seasons, so the data cannot show a site being gained or lost. Leave out "
            "`colonization` and `extinction`; or if a column holds the season, map it with columns={'season': ...}."
        )
    seasonal = {name for name, each in given.items() if is_season(each, chosen.unit_season, chosen.seasons)}
    if seasonal & {*variables["occupancy"]}:
        raise InputError(
            "With colonization and extinction, `occupancy` is that of the first season, so it cannot change with the "
            "season. Move that term to `colonization` or `extinction`."
        )
    whole = every_season(chosen, {role: dict.fromkeys(each, seasons_of(role)) for role, each in variables.items()})
    if len(whole.seasons) == 2 and seasonal:
        raise InputError(
            "Two seasons make one step, so `colonization` and `extinction` cannot change with the season. "
            f"Remove {listing(sorted(map(str, seasonal)))} from them."
        )
    filled = given.isna() & whole.units.frame.reindex(given.index).notna()
    return whole, list(given.columns[filled.any()])
