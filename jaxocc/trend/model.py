"""`Trend` as the user meets it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from jaxocc.errors import InputError, checked
from jaxocc.fitting.sampling import Sampling
from jaxocc.formulas.written import FullFormula
from jaxocc.occupancy.model import Occupancy
from jaxocc.occupancy.sampler.data import Data
from jaxocc.occupancy.structure import Structure
from jaxocc.occupancy.terms.setting import Context, Sampled
from jaxocc.readers.tables import Table
from jaxocc.surveys.surveys import Surveys
from jaxocc.trend import pilot, pooling, terms
from jaxocc.trend.analysis import TrendAnalysis
from jaxocc.trend.effort import Effort
from jaxocc.trend.fit import TrendFit
from jaxocc.trend.prepared import Prepared
from jaxocc.trend.recording import Recording
from jaxocc.trend.regions import region_codes
from jaxocc.trend.sampler import sweep

_ROLES = ("occupancy", "detection")
_MOST_PADDED = 10**6  # visits


def _under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): each for name, each in arrays.items() if name.startswith(prefix)}


def _prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {prefix + name: np.asarray(each) for name, each in arrays.items()}


def _unsharded(data: Data, count: int) -> NoReturn:
    raise InputError("Sharding is not built for Trend. Leave out `shards`; a batch shares out the species.")


class Trend(Occupancy):
    """One species' trend in opportunistic records, allowing for changes in where, when and how people record.

    It has nothing to tune. What the other species' records say of each visit and site takes the place of covariates.

    Args:
        surveys: the records of the whole group, from `Surveys.from_records`.
        species: one that is named in them.
        regions: a column of the records or sites. Each of its values has its own course over time. Without it, each
            quarter of the area has.
    """

    _kind, _title, _fit_class = "trend", "Trend", TrendFit

    @checked
    def __init__(self, surveys: Surveys, species: str | list[str] | None = None, *, regions: str | None = None) -> None:
        recording, stored = Recording.of(surveys), self._stored
        name = surveys._species_name(self._one_species(species, surveys))
        codes = stored["regions"] if "regions" in stored else region_codes(recording, regions)
        if "pilot" not in stored and (reason := self._lacks_evidence(surveys, [name]).get(name)):
            raise InputError(f"{name} can have no trend. {reason}")
        effort = Effort.of(recording, name, _under("effort_", stored))
        if "pilot" in stored:
            table = pooling.restored(stored["pilot"])
        else:
            table = pooling.priors(effort, name, _under("shared_", stored) or pooling.references(recording))
        texts = {role: " + ".join(terms.plain_terms(table, role)["term"].iloc[1:]) for role in _ROLES}
        formulas = {role: FullFormula(text, role, ()) for role, text in texts.items()}
        prepared = Prepared(effort, codes)
        chosen = prepared.selection(name, *(each.plain.variables for each in formulas.values()))
        priors = terms.PooledPriors(table, pilot.surface_sd(table, recording))
        context = Context(prepared, Sampled(chosen), priors, stored, self._note)
        parts = terms.build_terms(formulas, context)
        context.to_store |= _prefixed("effort_", effort.tables) | {"regions": codes, "pilot": pooling.stored(table)}
        self._adopt(Structure(name, context, parts), {})
        self._source, self._arguments, self._recording = surveys, {"species": name, "regions": regions}, recording

    if TYPE_CHECKING:

        def fit(self, *arguments: Any, **options: Any) -> TrendFit: ...

    @staticmethod
    def _shared(surveys: Surveys) -> dict[str, np.ndarray]:
        return _prefixed("shared_", pooling.references(Recording.of(surveys)))

    @staticmethod
    def _lacks_evidence(surveys: Surveys, names: Sequence[str]) -> dict[str, str]:
        recording = Recording.of(surveys)
        reason = (
            f"It is only on lists with fewer than {recording.fewest_others} other species, which may be casual "
            "records, and say nothing of where it was missed. It needs records on longer lists."
        )
        usable = recording.usable_records()
        return {name: reason for name in names if not usable.get(name)}

    def _analysis(self) -> TrendAnalysis:
        return TrendAnalysis(self._structure, self._arguments["regions"])

    @cached_property
    def _padded(self) -> Data:
        """To the visits that could count for any species, so that a scheme needs one program.

        With very many, the copy would cost more than compiling does.
        """
        if len(self._recording.length) > _MOST_PADDED:
            return self._structure.data
        possible = self._recording.length >= int(self._stored["effort_fewest_others"])
        units = len(np.unique(self._recording.surveys._unit_of["visits"][possible]))
        return self._structure.data.padded(units + 1, int(possible.sum()))

    def _sampling(self, accelerate: bool = True) -> Sampling:
        sampling, data = super()._sampling(accelerate), self._padded
        return Sampling(
            sweep.SAMPLER, data, sweep.WARMUP, sweep.working_bytes(data), None, _unsharded, sampling.program
        )

    def _simulated(self, seen: np.ndarray) -> Surveys:
        """The same records, but for this species' on the visits that count."""
        recording, chosen = self._recording, self._structure.chosen
        before = recording.surveys._results(self._structure.species) == 1
        after = before.copy()
        after[recording.visits.index.get_indexer(chosen.visits.frame.index)] = seen
        lists = recording.lists.with_results(self._structure.species, after)
        visits = Table(recording.visits.assign(list_length=recording.length - before + after), "the simulated visits")
        tables, details = recording.surveys._stored()
        return Surveys._restore(tables | lists.stored()[0] | {"visits": visits}, details)
