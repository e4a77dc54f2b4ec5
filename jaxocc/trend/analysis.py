"""Trend's draws at new rows, which need only a place and a season: its covariates follow from those."""

import numpy as np
from scipy.spatial import KDTree

from jaxocc.occupancy.advice import TermsAdvice
from jaxocc.occupancy.analysis import TermsAnalysis
from jaxocc.occupancy.structure import Structure
from jaxocc.readers.tables import Table
from jaxocc.results.occupancy.analysis import Linear
from jaxocc.results.occupancy.evidence import Evidence
from jaxocc.results.occupancy.trends import Courses
from jaxocc.results.sample import Sample
from jaxocc.storage.record import Record
from jaxocc.surveys import new_rows
from jaxocc.surveys.new_rows import Places
from jaxocc.surveys.raster_rows import Needs
from jaxocc.trend.prepared import Prepared
from jaxocc.trend.terms import REGION

_NO_OPTION = "Trend has no option for that, so weigh the size of the misfit."


class TrendAdvice(TermsAdvice):
    def covariate(self, *_: object) -> str:  # type: ignore[override]
        return _NO_OPTION

    season = region = uneven_detection = persistence = spatial = covariate  # type: ignore[assignment]


class TrendAnalysis(TermsAnalysis):
    advice_class = TrendAdvice

    def __init__(self, structure: Structure, by: str | None) -> None:
        """`by` is the user's column of regions."""
        super().__init__(structure)
        self.by = by
        assert isinstance(structure.surveys, Prepared)
        self.effort, self.regions = structure.surveys.effort, structure.surveys.regions
        self.recording = self.effort.recording

    def cautions(self, record: Record) -> list[str]:
        index = record.posterior["occupancy_index"].to_numpy()
        evidence = Evidence.of(self.surveys, self.species[0], np.zeros(len(self.chosen.sites), int), [None])
        (trend,) = Courses(index.reshape(-1, 1, index.shape[-1]), evidence, True).trends().to_dict("records")
        doubt = "It has no trend." if trend["reason"] else "Its trend's grade is poor: too uncertain to publish."
        doubts = [f"{doubt} {trend['reason']}".rstrip()] if trend["grade"] in ("", "poor") else []
        return [*doubts, *super().cautions(record)]

    def needs(self, what: str, typical: bool) -> Needs:
        return super().needs(what, typical)._replace(covariates={}, groups=[])

    def completed(self, table: Table, places: Places | None) -> Table:
        """With each covariate that the table lacks. A visit's are those of a usual one at the species' peak."""
        recording, size = self.recording, len(table.frame)
        found: dict[str, np.ndarray | float] = dict.fromkeys(self.inputs("occupancy") | self.inputs("detection"), 0.0)
        found[REGION] = self.regions[0]
        if "season" in table:
            found["decade"] = recording.decades(table.numbers("season"))
        if day := table.find("day"):
            found |= self.effort.of_days(table.numbers(day))
        if places is not None and places.xy is not None:
            found |= self.effort.of_sites(places.site) | dict(
                zip(("east", "north"), recording.centred(places.xy).T, strict=True)
            )
            found |= {REGION: self.regions[KDTree(recording.xy).query(places.xy)[1]], "site": self._names(places)}
        lacking = {name: np.broadcast_to(each, size) for name, each in found.items() if name not in table}
        return Table(table.frame.assign(**lacking), table.name)

    def _names(self, places: Places) -> np.ndarray:
        assert places.xy is not None
        return np.where(
            places.site >= 0, self.chosen.sites[places.site], -1 - (new_rows.hashed(places.xy) >> 12).astype(int)
        )

    def predicted(self, sample: Sample, what: str, table: Table, places: Places | None, typical: bool) -> Linear:
        if not typical:
            places = places or self.locate(table, needed=True)
        if not typical or (what == "occupancy" and "decade" not in table):
            new_rows.require(table, "season", "which the trend needs")
        return super().predicted(sample, what, self.completed(table, None if typical else places), places, typical)
