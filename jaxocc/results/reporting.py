"""The parts of the report that every model shares."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxocc._version import __version__
from jaxocc.engine.convergence import MAX_RHAT
from jaxocc.errors import counted
from jaxocc.results.assess.checks import LEVEL, MOST_PANELS, REPLICATES
from jaxocc.results.description import Description
from jaxocc.results.plots.report import Facts, Picture, Section, render
from jaxocc.results.plotting import Plots
from jaxocc.results.references import VEHTARI_2021
from jaxocc.results.result import Result
from jaxocc.storage.netcdf import write_text

_APPROXIMATIONS = {
    "vi": "by variational inference with a low-rank normal distribution",
    "laplace": "by Laplace's method",
}


class Narrative(NamedTuple):
    """A model's own part of the report."""

    findings: list[str]
    sections: list[Section]
    methods: str  # the model, in sentences for a paper
    references: Sequence[str]


def _checks(result: Result) -> list[Any]:
    parts: list[Any] = [
        f"Each check sets the data beside about {REPLICATES} data sets simulated from the fit, and fails if fewer than "
        f"{LEVEL:.0%} of them are as extreme. A figure shows at most the {MOST_PANELS} worst panels. Passing does not "
        "prove the model right. With much data a slight misfit can fail, so a failure also gets a rough size."
    ]
    for name, check in result.check().items():
        parts.append(Picture(check.plot(), f"{name.replace('_', ' ').capitalize()}. {check.verdict}"))
    return parts


def _methods(result: Result, narrative: Narrative) -> list[str]:
    sizes, table = result.posterior.sizes, result.shortfalls
    checked = result.check()._verdict.partition(". ")[0].rstrip(".")
    outcome = "The chains converged" if result.converged else f"The chains did NOT converge (the limit is {MAX_RHAT})"
    if result.settings.approximate:
        how = _APPROXIMATIONS[result.settings.method]
        return [
            f"{narrative.methods} We approximated the posterior {how}, in jaxocc {__version__}. {checked}.",
            *narrative.references,
        ]
    tool = f"{'NUTS in ' * (result.settings.method == 'nuts')}jaxocc {__version__}"
    text = (
        f"{narrative.methods} We sampled the posterior with {tool}, keeping "
        f"{counted(sizes['draw'], 'draw')} from each of {counted(sizes['chain'], 'chain')} after warm-up. {outcome}: "
        f"the largest rank-normalised R-hat was {table['r_hat'].max():.3f}, and the smallest bulk effective sample "
        f"size {table['ess_bulk'].min():,.0f} (Vehtari et al. 2021). {checked}."
    )
    return [text, *narrative.references, VEHTARI_2021]


def _trust(result: Result) -> list[tuple[str, str]]:
    checks = (
        []
        if result.settings.method == "map"
        else [("caution" if result.check().serious else "good", result.check()._verdict)]
    )
    if not result.converged:
        first = "bad", "Do not use these numbers yet."
    elif result.settings.approximate:
        first = "caution", "Do not publish these numbers."
    elif not result.check().serious and not result.cautions:
        first = "good", f"Nothing {'' if result.check().passed else 'serious '}speaks against this fit."
    else:
        first = "caution", "Use this fit with care, for the reasons below."
    return [(first[0], f"{first[1]} {result.verdict}"), *checks, *(("caution", each) for each in result.cautions)]


def write_report(result: Result, description: Description, narrate: Callable[[], Narrative], path: Path) -> Path:
    described = [*description.rows, *(("Note", note) for note in description.notes)]
    sections = [
        Section("Model and data", [Facts([row for row in described if row[0] != "Prior"])]),
        Section("Data left out", [f"Left out {each}." for each in description.left_out] or ["Nothing was left out."]),
        Section("Priors", [text for heading, text in described if heading == "Prior"]),
    ]
    if result.settings.method == "map":  # every finding, figure and check speaks of uncertainty
        sections.insert(0, Section("The mode", [result.summary()[["mean"]].rename(columns={"mean": "mode"})]))
    else:
        narrative = narrate()
        caption = "The parameters that mix most slowly. The chains should overlap, with no drift."
        traces = [] if result.settings.approximate else [Picture(Plots(result).trace(), caption)]
        sections = [
            Section("What the fit found", narrative.findings),
            *narrative.sections,
            Section("Model checks", _checks(result)),
            Section("Convergence", [result.effort + ".", *traces]),
            *sections,
            Section("Methods", _methods(result, narrative)),
            Section("All parameters", ["Lower and upper bound a central 95% credible interval.", result.summary()]),
        ]
    return write_page(path, f"{description.title} report", _trust(result), sections)


def write_page(path: Path, title: str, trust: list[tuple[str, str]], sections: list[Section]) -> Path:
    write_text(render(title, trust, sections, __version__), path)
    return path
