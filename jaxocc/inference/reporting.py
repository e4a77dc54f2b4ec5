"""The parts of the report that every model shares."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxocc._version import __version__
from jaxocc.inference.convergence import flatten
from jaxocc.inference.storage import replacing
from jaxocc.plots import figures
from jaxocc.plots.report import Facts, Picture, Section, render

if TYPE_CHECKING:
    from jaxocc.inference.fit import Fit


def write_report(fit: "Fit", path: Path) -> Path:
    model = fit.model
    labels, values = flatten(fit.posterior, model._monitored(fit.posterior))
    slowest = fit._shortfalls["factor"].to_numpy().argsort()[::-1][:4]
    traces = figures.traces([labels[place] for place in slowest], values[slowest])
    caption = "The parameters that mix most slowly. The chains should overlap, with no drift."
    facts = [*model._describe(), *(("Note", note) for note in model._notes)]
    facts += [("Left out", str(each)) for each in model._left_out] or [("Left out", "Nothing")]
    intervals = "Lower and upper bound a central 95% credible interval."
    sections = [
        *model._sections(fit),
        Section("Convergence", [fit._effort + ".", Picture(traces, caption)]),
        Section("Model and data", [Facts(facts)]),
        Section("All parameters", [intervals, fit.summary()]),
    ]
    page = render(f"{type(model).__name__} report", fit.converged, fit._verdict, fit._cautions, sections, __version__)
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
    return path
