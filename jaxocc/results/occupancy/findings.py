"""What a fit found, in words."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxocc.errors import listing, rounded
from jaxocc.results.occupancy.advice import holding
from jaxocc.results.occupancy.analysis import OccupancyAnalysis
from jaxocc.results.prediction import typical_draws
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample
from jaxocc.surveys.new_rows import along, powers

HOW_TO_READ = "Each effect is at a typical site, with the other covariates at their means. Brackets hold 95% intervals."
VAGUE = 0.5  # an interval for a share that is wider than this has no middle worth quoting
_CLEAR, _CLEAR_IF_CHOSEN = 0.975, 0.995  # the second is for two rows that were chosen for differing most
_DRAWS = 1000


def percent(share: float) -> str:
    if not 0.001 <= share <= 0.999:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{100 * share:.{1 if share < 0.0995 or share > 0.99 else 0}f}%"


def spoken(mean: float, lower: float, upper: float, share: bool = True) -> str:
    """Such as "33% (28% to 39%)"; or only the interval, if it is so wide that the mean would mislead."""
    middle, low, high = (percent(each) if share else rounded(each, 2) for each in (mean, lower, upper))
    return f"anywhere from {low} to {high}" if share and upper - lower > VAGUE else f"{middle} ({low} to {high})"


def with_interval(draws: np.ndarray, share: bool = True) -> str:
    lower, upper = np.quantile(draws, [0.025, 0.975])
    return spoken(float(draws.mean()), lower, upper, share)


def in_season(seasons: pd.Index, season: object = None) -> str:
    """By default the last; and nothing, if there is only one."""
    return f" in season {seasons[-1] if season is None else season}" * (len(seasons) > 1)


class Shape(NamedTuple):
    """`rows` are those that show it."""

    verb: str
    rows: tuple[int, ...]


def shape(draws: np.ndarray, numeric: bool) -> Shape | None:
    """Of a (row, draw) response, if it has a clear one."""
    top, bottom, last = int(draws.mean(axis=1).argmax()), int(draws.mean(axis=1).argmin()), len(draws) - 1

    def above(one: int, other: int, level: float = _CLEAR) -> bool:
        return bool((draws[one] > draws[other]).mean() > level)

    if numeric:
        if above(top, 0) and above(top, last):
            return Shape("peaks at middling", (0, top, last))
        if above(0, bottom) and above(last, bottom):
            return Shape("dips at middling", (0, bottom, last))
        if above(last, 0) or above(0, last):
            return Shape("rises with" if above(last, 0) else "falls with", (0, last))
    if above(top, bottom, _CLEAR if len(draws) == 2 else _CLEAR_IF_CHOSEN):
        return Shape("varies with", tuple(sorted((bottom, top))))
    return None


def _sentence(view: OccupancyAnalysis, role: str, name: str, values: pd.Series, draws: np.ndarray) -> str | None:
    numeric, title = view.inputs(role)[name], view.title(role)
    shapes = {species: shape(draws[:, place], numeric) for place, species in enumerate(view.species)}
    if not (clear := {species: each for species, each in shapes.items() if each}):
        return None
    if view.by_species:
        verbs = dict.fromkeys(each.verb for each in clear.values())
        whose = (listing(species for species, each in clear.items() if each.verb == verb) for verb in verbs)
        text = (
            f"{title} {'; and '.join(f'{verb} {name} for {names}' for verb, names in zip(verbs, whose, strict=True))}."
        )
    else:
        ((verb, rows),) = clear.values()
        where = [f"at {rounded(values[row])}" if numeric else f"for {values[row]}" for row in rows]
        sizes = [
            f"{with_interval(draws[row, 0], role != 'abundance')} {at}" for row, at in zip(rows, where, strict=True)
        ]
        text = f"{title} {verb} {name}: it is {', '.join(sizes[:-1])}, and {sizes[-1]}."
    joined = any(":" in term for design in view.designs(role) for term in holding(name, design.terms))
    return text + " That effect depends on another covariate." * joined


def responses_in_words(result: Result[OccupancyAnalysis], role: str, skipped: tuple[str, ...] = ()) -> list[str]:
    """A paragraph on a role's covariates, for each source. Place has figures of its own."""
    paragraphs, sample = [], Sample(result.record, _DRAWS)
    for view in result.analysis.views(role):
        inputs, sentences = view.inputs(role), {}
        for name in (
            name for name in inputs if name not in (*skipped, "x", "y", "site", *powers(inputs, view.rows(role)))
        ):
            rows = along(name, inputs, view.rows(role))
            sentences[name] = _sentence(view, role, name, rows[name], typical_draws(view, sample, rows, role))
        unclear = [name for name, text in sentences.items() if text is None]
        last = [f"{view.title(role)} shows no clear effect of {listing(unclear, 20)}."] * bool(unclear)
        paragraphs.append(" ".join([*filter(None, sentences.values()), *last]))
    return list(filter(None, paragraphs))
