"""A role's linear predictor at any rows, from a fit's draws."""

from collections.abc import Sequence

import numpy as np

from jaxocc.occupancy.structure import Structure
from jaxocc.occupancy.terms.parts import Part
from jaxocc.occupancy.terms.rows import Effect, Rows
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.results.sample import Sample


def summed(
    structure: Structure, sample: Sample, terms: Sequence[FormulaTerm], rows: Rows, typical: bool = False
) -> Effect:
    effects = [(term.typical if typical else term.at)(structure.draws(term, sample), rows) for term in terms]
    return lambda some: sum((effect(some) for effect in effects[1:]), effects[0](some)) if effects else np.zeros((1, 1))


def by_part(
    structure: Structure, sample: Sample, parts: Sequence[Part], codes: np.ndarray, rows: Rows, typical: bool = False
) -> Effect:
    """Each row has the formula of the part that its code numbers. At a code of -1, the predictor is -inf."""

    def effect(code: int, some: Rows) -> Effect:
        if code < 0:
            return lambda _: np.full((1, 1), -np.inf)
        return summed(structure, sample, structure.parts[parts[code]], some, typical)

    return (
        effect(int(codes[0]), rows) if codes[0] >= 0 and not np.ptp(codes) else rows.by_code(codes, effect, sample.size)
    )
