"""Multistate after the fit: projected composition, and each point's likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError
from jaxocc.multistate import checks, identification, joint, pointwise, projection
from jaxocc.multistate.arrays import Data
from jaxocc.multistate.draws import QuadratDraws, lifted
from jaxocc.multistate.structure import Structure
from jaxocc.readers.tables import Source
from jaxocc.results.analysis import Analysis, Prediction
from jaxocc.results.assess.checks import Check
from jaxocc.results.assess.scores import Blocks, Units, digest
from jaxocc.results.density import Density
from jaxocc.results.sample import Sample
from jaxocc.storage.record import Record
from jaxocc.surveys import new_rows
from jaxocc.surveys.raster_rows import Needs

_MOST_STEPS = 10**6


def _draws(quadrat: QuadratDraws) -> Iterator[pointwise.Draw]:
    for draws in quadrat.batches():
        weights = quadrat.neighbor_weights(draws) if quadrat.has_neighbors else None
        for place, (draw, into, rates) in enumerate(
            zip(draws, quadrat.into(draws), quadrat.error_rates(draws), strict=True)
        ):
            z, futures = quadrat.occupants[draw], np.zeros(())
            if weights is not None:
                lift = quadrat.lift(draws[[place]], z[None, :-1], weights[[place]])[0]
                into = np.concatenate([into[:1].repeat(len(z.T) // quadrat.cells, axis=1), lifted(into[1:], lift)])
                futures = pointwise.futures(into[1:], z, quadrat.sample["neighborhood_coef"][:, draw], weights[place])
            yield pointwise.Draw(into, rates, None if quadrat.kernel is None else quadrat.kernel[draw], z, futures)


class MultistateAnalysis(Analysis):
    quantities, keys = ("composition",), ("quadrat", "time")

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def cautions(self, record: Record) -> list[str]:
        return identification.cautions(self.structure, record.posterior, record.settings.target_ess)

    def density(self, variables: Variables) -> Density:
        return joint.density_of(self.structure, variables)

    def needs(self, what: str, typical: bool) -> Needs:
        raise InputError("Multistate takes no covariates from rasters. Give a table.")

    def predict(self, sample: Sample, source: Source, what: str, typical: bool) -> Prediction:
        structure, census = self.structure, self.structure.census
        if typical:
            raise InputError(
                "`typical` is for the occupancy models. For the long run, see `equilibrium` in `fit.summary()`."
            )
        table = new_rows.read_rows(source, self.keys, [census._table])
        new_rows.require(table, "time", "which says when to predict")
        quadrat = np.zeros(len(table.frame), int)
        if structure.data.named and ("quadrat" in table or len(structure.members) > 1):
            new_rows.require(table, "quadrat", "which says where to predict")
            quadrat = new_rows.known_codes(table, "quadrat", structure.quadrats)
        step = new_rows.steps_from(table, "time", census._times[0], census._step, quadrat >= 0, _MOST_STEPS)
        surveys, first = census._survey_steps, structure.spanned.argmax(axis=1)
        if (early := np.flatnonzero(step < surveys[first[quadrat]])).size:
            cure = f"Give a time from the first survey there, {census._times[first[quadrat[early[0]]]]}."
            raise new_rows.unknown(table, "time", early[0], cure)

        chosen = {name: found for name in projection.choosable(structure) if (found := table.find(name))}
        table.require_filled(*chosen.values())
        cases = pd.DataFrame({"": quadrat} | {name: table.frame[found].array for name, found in chosen.items()})

        def values(rows: slice) -> np.ndarray:
            result = np.empty((len(step[rows]), len(census._states), sample.size))
            for here in cases[rows].groupby(list(cases), observed=True).indices.values():
                at = {name: cases[name].iloc[rows].iloc[here[0]] for name in chosen}
                draws = QuadratDraws(structure, sample, quadrat[rows][here[0]])
                result[here] = projection.composition(draws, step[rows][here], at)
            return result

        return Prediction(table, values, "state", list(census._states))

    def units(self) -> Units:
        census = self.structure.census
        labels = pd.DataFrame({"point": census._points})
        if self.structure.data.named:
            labels.insert(0, "quadrat", self.structure.quadrats[census._point_quadrat])
        states = np.array(census._states.map(str), object)[census._state_of]
        times = self.structure.source._times[self.structure.source._time_of]
        read = pd.DataFrame({"point": census._point_of, "time": times, "state": states})
        return Units("point", labels, np.arange(len(labels)), census._xy, digest(labels, read.sort_values(list(read))))

    def log_likelihood(self, sample: Sample, held: np.ndarray | None = None) -> Blocks:
        for number in range(len(self.structure.members)):
            quadrat = QuadratDraws(self.structure, sample, number)
            hidden = np.zeros(len(quadrat.members), bool) if held is None else held[quadrat.members]
            fitted = np.where(hidden, -1, quadrat.readings)
            if (wanted := hidden | (held is None)).any():
                values = [
                    pointwise.log_likelihood(each, quadrat.xy, quadrat.readings, fitted) for each in _draws(quadrat)
                ]
                yield quadrat.members[wanted], np.column_stack(values)[wanted]

    def without(self, held: np.ndarray) -> Data:
        structure = self.structure
        readings: Any = np.array(structure.data.quadrats.readings)
        readings[tuple(axis[held[structure.census._point_of]] for axis in structure.cells)] = -1
        return replace(structure.data, quadrats=structure.data.quadrats._replace(readings=readings))

    def checks(self, sample: Sample, seed: int, covariates: list[str] | None) -> dict[str, Check]:
        if covariates:
            raise InputError("Multistate has no checks against covariates. Leave `covariates` out, and use `compare`.")
        return checks.checks(self.structure, sample, seed)
