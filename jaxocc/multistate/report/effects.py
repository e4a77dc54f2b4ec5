"""The part of the report on what covariates and neighbours did."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, JaxoccWarning, counted, listing
from jaxocc.multistate import contrasts
from jaxocc.multistate.plots import MultistatePlots
from jaxocc.multistate.structure import Structure
from jaxocc.results.plots.report import Picture, Section
from jaxocc.results.result import Result

_MOST_VARIABLES, _MOST_SENTENCES, _MOST_NAMED = 6, 3, 3
_COLUMNS = ["value", "reference", "from_state", "to_state", "state", "at_reference", "at_value", "estimate"]


def _change(row: pd.Series) -> str:
    return (
        f"from {row['at_reference']:.3g} to {row['at_value']:.3g} (a difference of {row['estimate']:+.2g}, "
        f"95% interval {row['lower']:+.2g} to {row['upper']:+.2g})"
    )


def _finding(rows: pd.DataFrame) -> str:
    """Of one value against the reference."""
    first = rows.iloc[0]
    moves = rows[(rows["quantity"] == "transition") & (rows["from_state"] != rows["to_state"])]
    clear = moves[moves["lower"] * moves["upper"] > 0].sort_values("estimate", key=abs, ascending=False)
    value, reference = (f"{each:.6g}" if isinstance(each, float) else each for each in first[["value", "reference"]])
    text = f"With {first['by']} at {value} rather than {reference}, "
    if clear.empty:
        text += f"none of the {len(moves)} moves between states clearly changes, though a change may have been missed."
    else:
        named = (f"{row['from_state']} to {row['to_state']} goes {_change(row)}" for _, row in clear.iterrows())
        text += (
            f"{len(clear)} of the {len(moves)} moves clearly {'changes' if len(clear) == 1 else 'change'}"
            f". The chance of a move from {'; that from '.join(list(named)[:_MOST_NAMED])}."
        )
    for _, row in rows[rows["quantity"] == "turnover_time"].iterrows():
        text += f" The turnover time goes {_change(row)}."
    return text


def _of_neighbors(result: Result) -> str:
    low, high = np.quantile(coef := result.posterior["neighborhood_coef"], [0.025, 0.975], axis=(0, 1))
    states, middle = coef["state"].to_numpy(), np.median(coef, axis=(0, 1))
    factors = [
        "{1:.2g} for {0} ({2:.2g} to {3:.2g})".format(
            states[place], *np.exp(np.array([middle, low, high])[:, place] / 4)
        )
        for place in np.flatnonzero(low * high > 0)
    ]
    if not factors:
        return "No state is clearly more or less likely to take a point where it holds more of the neighbourhood."
    return (
        "Neighbours matter. A further quarter of the neighbourhood multiplies the odds that a state takes a point by "
        f"{listing(factors)}, with 95% intervals."
    )


def findings(structure: Structure, result: Result) -> list[str]:
    found = []
    for name in contrasts.variables(structure)[:_MOST_VARIABLES]:
        found += [
            _finding(rows) for _, rows in contrasts.every_quantity(structure, result, name).groupby("value", sort=False)
        ][:_MOST_SENTENCES]
    return found + ([] if structure.data.neighborhood is None else [_of_neighbors(result)])


def projected(structure: Structure, draw: Callable[[], Any], caption: str) -> Picture | str:
    """Or why there is no projection, as there is none beyond the levels of C(time)."""
    if structure.transition is not None and structure.transition.design.inputs:
        caption += " Any trend over time goes on, and other covariates keep their last known values."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxoccWarning)  # the caption gives the caution
            return Picture(draw(), caption)
    except InputError as error:
        return f"There is no projection. {error}"


def sections(structure: Structure, result: Result, plot: MultistatePlots) -> list[Section]:
    found, census = [], structure.census
    for name in contrasts.variables(structure)[:_MOST_VARIABLES]:
        table = (
            contrasts.every_quantity(structure, result, name)
            .set_index("quantity")[[*_COLUMNS, "lower", "upper"]]
            .rename(columns={"estimate": "difference"})
        )
        table = table.drop("persistence").fillna(dict.fromkeys(_COLUMNS[2:5], ""))
        caption = (
            f"The difference in each transition's chance if every quadrat had that {name}, and all else as it was: "
            "means with 50% and 95% intervals. About one interval in twenty misses 0 by chance alone."
        )
        found.append(Section(f"The effect of {name}", [Picture(plot.contrast(name), caption), table]))
    if structure.data.neighborhood is not None:
        steps = min(max(int(census._survey_steps[-1]), 5), 50)
        caption = (
            f"Each state's chance of holding each point, {counted(steps, 'step')} after the last survey, by simulation."
        )
        table = result.summary(["neighborhood_coef", "neighborhood_bandwidth"])[["mean", "lower", "upper"]]
        text = "A coefficient is the gain in a state's log odds of taking a point, if it holds all the neighbours."
        draw = partial(plot.projection, census._times[-1] + steps * census._step)
        found.append(Section("Neighbours", [text, table, projected(structure, draw, caption)]))
    if structure.error is not None:
        text = "The coefficients of the log odds that a reading misses its mark."
        found.append(Section("Resampling error", [text, result.summary("error_coef")[["mean", "lower", "upper"]]]))
    return found


def methods(structure: Structure) -> str:
    text = ""
    if structure.transition is not None:
        text += f" The log odds of each move against staying followed the formula {structure.transition.formula.text}."
    if structure.data.neighborhood is not None:
        text += " They also rose or fell with the invading state's share of a Gaussian neighbourhood, one step before."
    if structure.error is not None:
        text += f" The log odds of a miss followed the formula {structure.error.formula.text}."
    return text
