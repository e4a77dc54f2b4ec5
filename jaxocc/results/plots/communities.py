"""Figures of community dynamics at fixed points."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from jaxocc.results.plots.canvas import panels
from jaxocc.results.plots.figures import COLOURS

_MARKERS = "x^o"


def estimators(quadrats: Sequence[object], values: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """A panel for each quantity. `values[quantity][estimator]` is (estimate, lower, upper) by quadrat."""
    count, place = len(quadrats), np.arange(len(quadrats))
    figure, axes = panels(len(values), 1, (float(np.clip(2.5 + 0.3 * count, 5.5, 12)), 2.9), sharex=True)
    for each, (quantity, series) in zip(axes, values.items(), strict=True):
        for number, (name, (estimate, lower, upper)) in enumerate(series.items()):
            x, colour = place + 0.25 * (number - (len(series) - 1) / 2), (COLOURS[6], COLOURS[1], COLOURS[0])[number]
            each.vlines(x, lower, upper, color=colour, linewidth=0.8)
            finite = np.where(np.isfinite(estimate), estimate, np.nan)
            each.plot(x, finite, _MARKERS[number], color=colour, markersize=6 if count < 30 else 3.5, label=name)
        shown = np.concatenate([np.ravel(part) for part in series.values()])
        shown = shown[np.isfinite(shown)]
        if shown.size and shown.max() > 8 * shown.min():
            each.set_yscale("log")
            each.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            each.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
            each.yaxis.set_minor_formatter(NullFormatter())
        each.set_ylabel(quantity)
    figure.name_columns(axes[-1:], quadrats, 9 if count < 30 else 7)
    axes[-1].set(xlim=(-0.7, count - 0.3), xlabel="Quadrat")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def dominance(
    xy: np.ndarray,
    states: Sequence[object],
    local: np.ndarray,
    read: np.ndarray | None = None,
    likeliest: np.ndarray | None = None,
) -> Figure:
    """A map for each state: its (point, state) share of each neighbourhood, and where it was read and is likeliest.

    Without those, `local` is its chance of holding each point.
    """
    width, height = np.ptp(xy, axis=0)
    shape = float(np.clip(height / width, 0.4, 2)) if width else 2.0
    figure, axes = panels(len(states), 3 if len(states) != 4 else 2, (3.6, 2.9 * shape + 0.5), sharex=True, sharey=True)
    side = float(np.clip(175 * np.sqrt(shape / len(xy)), 0.5, 30))  # in points: about the distance between neighbours
    for state, each in enumerate(axes):
        cells = each.scatter(*xy.T, c=local[:, state], s=side**2, marker="s", vmin=0, vmax=1, cmap="gray", linewidths=0)
        if side > 5 and read is not None:
            dots = {"s": (0.6 * side) ** 2, "color": COLOURS[1], "linewidths": 0, "label": "Read"}
            crosses = {"s": (0.5 * side) ** 2, "color": COLOURS[0], "marker": "+", "label": "Most probable true state"}
            each.scatter(*xy[read[:, state]].T, **dots)
            each.scatter(*xy[likeliest == state].T, **crosses)
        each.set(aspect="equal", facecolor="#e3ecf4")
        each.margins(max(0.02, 0.7 / np.sqrt(len(xy))))
        each.ticklabel_format(style="plain", useOffset=False)
        each.xaxis.set_major_locator(MaxNLocator(4))
        each.yaxis.set_major_locator(MaxNLocator(4))
    figure.supxlabel("x", fontsize=10)
    figure.supylabel("y", fontsize=10)
    figure.colorbar(
        cells,
        ax=axes,
        label="Chance of holding the point" if read is None else "Local composition",
        shrink=min(0.8, 3.5 / figure.get_figheight()),
    )
    figure.name_panels(axes, states)
    if side > 5 and read is not None:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
