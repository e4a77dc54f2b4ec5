"""Figures that any model can use. They are made without pyplot, so they touch no global state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxocc.results.plots.canvas import extent, panels

# Okabe and Ito's colours, which colour-blind readers can tell apart
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def traces(labels: Sequence[str], values: np.ndarray) -> Figure:
    """`values` is (parameter, chain, draw)."""
    figure, axes = panels(len(labels), 2, (4.6, 1.9), sharex=True)
    draws = np.arange(0, values.shape[2], max(1, values.shape[2] // 1000))
    for each, chains in zip(axes, values, strict=True):
        for number, chain in enumerate(chains):
            each.plot(draws, chain[draws], color=COLOURS[number % len(COLOURS)], linewidth=0.5, alpha=0.7)
    figure.name_panels(axes, labels, 9)
    figure.supxlabel("Draw (one colour for each chain)", fontsize=10)
    figure.supylabel("Value", fontsize=10)
    return figure


def intervals(draws: xr.DataArray, rows: str, across: str | None, label: str, zero: bool = True) -> Figure:
    """Means with 50% and 95% intervals: a line for each of `rows`, and a panel for each of `across`."""
    parts = [draws.sel({across: name}) for name in draws[across].to_numpy()] if across else [draws]
    figure, axes = panels(len(parts), 4, (2.9, 0.28 * draws.sizes[rows] + 0.7), sharey=True)
    names, place = figure.labels(draws[rows].to_numpy(), 2.8, 2), np.arange(draws.sizes[rows])
    wide, high = extent(names)
    figure.grow(wide - 1.2, (high - 0.24) * len(names) * axes[0].get_gridspec().nrows)
    for each, part in zip(axes, parts, strict=True):
        values = part.transpose("chain", "draw", rows).to_numpy().reshape(-1, len(names))
        outer_low, low, high, outer_high = np.quantile(values, [0.025, 0.25, 0.75, 0.975], axis=0)
        if zero:
            each.axvline(0, color="0.7", linewidth=0.8)
        each.hlines(place, outer_low, outer_high, color=COLOURS[0], linewidth=1)
        each.hlines(place, low, high, color=COLOURS[0], linewidth=3)
        each.plot(values.mean(axis=0), place, "o", color="black", markersize=3)
        each.set_yticks(place, names)
        each.set_ylim(len(names) - 0.5, -0.5)
        each.xaxis.set_major_locator(MaxNLocator(4))
    if across:
        figure.name_panels(axes, draws[across].to_numpy())
    figure.supxlabel(label, fontsize=10)
    return figure


def matrix(values: xr.DataArray, label: str, limits: tuple[float, float], axis_names: tuple[str, str]) -> Figure:
    """A heat map of a two-dimensional array; `axis_names` are for its rows and its columns."""
    side = min(11.0, 3.4 + 0.42 * max(values.shape))
    figure, (axes,) = panels(1, 1, (side + 1, side - 0.8))
    diverging = limits[0] < 0
    image = axes.imshow(values, vmin=limits[0], vmax=limits[1], cmap="RdBu_r" if diverging else "Blues")
    cell = (side - 1.6) / max(values.shape)
    size = float(np.clip(50 * cell, 4, 10))
    rows, columns = (figure.labels(values[dim].to_numpy(), 2, 2 if cell > 0.45 else 1, size) for dim in values.dims)
    figure.grow(extent(rows, size)[0] - 0.9, 0.7 * (extent(columns, size)[0] - 0.9))
    axes.set_yticks(range(len(rows)), rows, fontsize=size)
    axes.set_xticks(
        range(len(columns)),
        columns,
        fontsize=size,
        rotation=40 if cell > 0.4 else 60,
        ha="right",
        rotation_mode="anchor",
    )
    axes.set(ylabel=axis_names[0], xlabel=axis_names[1])
    if max(values.shape) <= 14:
        for (row, column), value in np.ndenumerate(values.to_numpy()):
            colour = "white" if abs(value) > 0.6 * limits[1] else "black"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=9)
    figure.colorbar(image, ax=axes, label=label, shrink=0.8)
    return figure


def band(
    parts: Sequence[tuple[str, pd.DataFrame]],
    across: str,
    label: str,
    most: float = 1,
    probability: bool = True,
    columns: int = 3,
) -> Figure:
    """A panel for each titled table: its `mean`, `lower` and `upper` against its first column."""
    figure, axes = panels(len(parts), columns, (3.2, 2.4) if len(parts) > 1 else (7, 3.2), sharex=True, sharey=True)
    levels = pd.Index(pd.concat([table.iloc[:, 0] for _, table in parts]).unique())
    numeric = pd.api.types.is_numeric_dtype(levels)
    for each, (_, table) in zip(axes, parts, strict=True):
        along, (lower, mean, upper) = table.iloc[:, 0], (table.iloc[:, place] for place in (3, 1, 4))
        if numeric:
            each.xaxis.set_major_locator(MaxNLocator(5 if len(parts) > 1 else 9, integer=along.dtype.kind == "i"))
            each.fill_between(along, lower, upper, color=COLOURS[0], alpha=0.25, linewidth=0)
            each.plot(along, mean, color=COLOURS[0], marker="o" if len(table) <= 60 else "", markersize=3)
        else:
            each.vlines(levels.get_indexer(along), lower, upper, color=COLOURS[0])
            each.plot(levels.get_indexer(along), mean, "o", color=COLOURS[0])
            each.set_xlim(-0.5, len(levels) - 0.5)
        if not probability:
            each.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    if probability:
        axes[0].set_ylim(0, min(most, 1.15 * max(table.iloc[:, 4].max() for _, table in parts)))
    across, label = figure.label(across, figure.get_figwidth() - 1), figure.label(label, 2.7, upright=True)
    figure.name_panels(axes, [title for title, _ in parts])
    if not numeric:
        figure.name_columns(axes, list(levels))
    if len(parts) == 1:
        axes[0].set(xlabel=across, ylabel=label)
    else:
        figure.supxlabel(across, fontsize=10)
        figure.supylabel(label, fontsize=10)
    return figure


def ranked(names: Sequence[str], table: pd.DataFrame, title: str, label: str) -> Figure:
    """Each row's `mean`, `lower` and `upper`, from the lowest to the highest. Up to 40 are named, and 400 drawn."""
    order = np.argsort(table["mean"].to_numpy())
    place, named = np.unique(np.linspace(0, len(order) - 1, 400).round().astype(int)), len(order) <= 40
    shown = table.iloc[order[place]]
    figure, (axes,) = panels(1, 1, (5.5, 0.22 * len(order) + 1.2 if named else 5))
    axes.axvline(0, color="0.7", linewidth=0.8)
    axes.hlines(place + 1, shown["lower"], shown["upper"], color=COLOURS[0], linewidth=1 if named else 0.4)
    axes.plot(shown["mean"], place + 1, "o", color="black", markersize=3 if named else 1)
    if named:
        axes.set_yticks(place + 1, figure.labels([names[each] for each in order], 2.2, 1))
    axes.set(xlabel=figure.label(label, 4.5), ylabel="" if named else f"Rank among the {len(order):,} levels")
    figure.name_panels([axes], [title])
    return figure


def histograms(columns: Mapping[str, tuple[str, pd.Series]]) -> Figure:
    """For each column: what its rows are, and its values."""
    figure, axes = panels(len(columns), 3, (3.2, 2.4))
    for each, (noun, values) in zip(axes, columns.values(), strict=True):
        if pd.api.types.is_numeric_dtype(values):
            each.hist(values.to_numpy(float), 25, color=COLOURS[0])
        else:
            counts = values.value_counts().head(15)
            each.bar(range(len(counts)), counts.to_numpy(), color=COLOURS[0])
            figure.name_columns([each], list(counts.index), 8)
        each.set_ylabel(noun)
    figure.name_panels(axes, columns, below=True)
    return figure


def map_shape(xy: np.ndarray) -> float:
    width, height = np.ptp(xy, axis=0)
    return float(np.clip(height / width, 0.35, 1.8)) if width else 1.8


def as_map(axes: Any) -> None:
    axes.set_aspect("equal")
    axes.tick_params(labelsize=7)
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.yaxis.set_major_locator(MaxNLocator(4))
