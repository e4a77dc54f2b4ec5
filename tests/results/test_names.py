"""Figures with names in Chinese and Japanese, and very long ones: with a font that has them, and without."""

import base64
import io
import itertools
import logging
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import font_manager
from matplotlib.text import Text

import jaxocc
from jaxocc import JaxoccWarning
from jaxocc.results.plots import checks, communities, figures, fonts, maps, names, overview, report, studies
from tests.results.geotiffs import middles, visits
from tests.results.invented import invented

LONG = "Phylloscopus collybita, the Common Chiffchaff, subspecies {} (Vieillot, 1817), of the north European woodlands"
ASIAN = ["シジュウカラ", "ヒガラ", "红嘴蓝鹊", "灰喜鹊"]
LENGTHY = [LONG.format("abietinus"), LONG.format("tristis"), "W" * 300, "$x_$ " * 40]


@pytest.fixture
def installed(monkeypatch):
    """A machine with only matplotlib's own fonts, and then any whose paths are added to this list."""
    own = [entry for entry in font_manager.fontManager.ttflist if matplotlib.get_data_path() in entry.fname]
    paths = []
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    caches = (fonts.warn_once, fonts._list_new_fonts, font_manager.fontManager._findfont_cached)
    for each in caches:
        each.cache_clear()
    yield paths
    for each in caches:
        each.cache_clear()


def font_with(characters, path):
    """Each is a bar of its own height. It has no regular weight, as some real fonts do not."""
    glyphs = {}
    for number, name in enumerate([".notdef", *(f"uni{ord(each):04X}" for each in characters)]):
        pen = TTGlyphPen(None)
        pen.moveTo((100, 0))
        for corner in ((100, 50 * number + 50), (900, 50 * number + 50), (900, 0)):
            pen.lineTo(corner)
        pen.closePath()
        glyphs[name] = pen.glyph()
    builder = FontBuilder(1000)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(each): f"uni{ord(each):04X}" for each in characters})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 100)))
    builder.setupHorizontalHeader(ascent=880, descent=-120)
    builder.setupNameTable({"familyName": "Bars", "styleName": "Medium", "psName": "Bars-Medium"})
    builder.setupOS2(usWeightClass=500)
    builder.setupPost()
    builder.save(path)
    return str(path)


def kinds(labels):
    """A figure of each kind, with these names wherever a user's can go."""
    rng, count = np.random.default_rng(0), len(labels)
    draws = xr.DataArray(rng.random((1, 9, count, count)), {"a": labels, "b": labels}, ("chain", "draw", "a", "b"))
    xy, ends = rng.random((9, 2)), {"mean": 0.5, "sd": 0.1, "lower": 0.2, "upper": 0.8}
    counts = pd.DataFrame({"group": labels, "expected": 2, "observed": 3, "quantile": 0.5, "x": range(count)} | ends)
    parts = [counts.assign(panel=name, axis=name, y=counts["x"]) for name in labels]
    lines = pd.DataFrame(itertools.product(labels, repeat=3), columns=["panel", "series", "x"]).assign(y=1, error=0.1)
    return {
        "traces": lambda: figures.traces(labels, rng.random((count, 1, 9))),
        "intervals": lambda: figures.intervals(draws, "a", "b", "Effect"),
        "matrix": lambda: figures.matrix(draws[0, 0], "Correlation", (-1, 1), ("Species", "Species")),
        "band": lambda: figures.band([(name, pd.DataFrame({"at": labels} | ends)) for name in labels], labels[0], "P"),
        "histograms": lambda: figures.histograms({name: ("Visits", pd.Series(labels)) for name in labels}),
        "maps": lambda: maps.maps([maps.Layer(name, xy, xy[:, 0]) for name in labels], labels[0]),
        "replicates": lambda: checks.against_replicates(parts, "detections"),
        "regions": lambda: checks.regions(parts, "detections"),
        "estimators": lambda: communities.estimators(labels, {"Time": {"Naive": 1 + rng.random((3, count))}}),
        "dominance": lambda: communities.dominance(
            xy, labels, rng.random((9, count)), xy[:, [0] * count] > 0, xy[:, 0]
        ),
        "curves": lambda: studies.curves(lines, (labels[0], labels[1])),
        "ranks": lambda: studies.rank_histograms(dict.fromkeys(labels, range(10)), 9),
    }


def shown(figure):
    return [text for text in figure.findobj(Text) if text.get_visible() and text.get_text()]


@pytest.mark.parametrize("kind", kinds(ASIAN))
def test_without_a_font_every_name_is_told_apart_in_full_view(kind, installed, caplog):
    labels = [*ASIAN[1:], *LENGTHY[:3]]
    with pytest.warns(JaxoccWarning, match="fonts-noto-cjk") as raised:
        figure = kinds(labels)[kind]()
        figure.draw_without_rendering()
    assert len(raised) == 1 and not caplog.records
    assert set(figure.key.values()) >= set(labels[:3])
    texts = [text for text in shown(figure) if any(mark in text.get_text() for mark in ("[", "…", "Phyl", "WW"))]
    assert len({text.get_text() for text in texts}) >= len(labels)
    boxes = [text.get_window_extent() for text in texts if not text.get_rotation() % 90]
    assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)
    assert not any(one.padded(-1).overlaps(other) for one, other in itertools.combinations(boxes, 2))
    sizes = [axes.bbox.size / figure.dpi for axes in figure.axes if axes.get_label() != "<colorbar>"]
    assert np.min(sizes) > 1


def test_an_installed_font_is_found_and_no_setting_changes(installed, tmp_path, caplog):
    installed.append(font_with(sorted(set("".join(ASIAN))), tmp_path / "bars.ttf"))
    before = dict(matplotlib.rcParams.copy())
    with warnings.catch_warnings(), caplog.at_level(logging.WARNING):
        warnings.simplefilter("error")
        figure = kinds([*ASIAN, LENGTHY[3]])["intervals"]()
        figure.suptitle(ASIAN[0] + ASIAN[2])
        for kind in ("png", "pdf", "svg"):
            figure.savefig(buffer := io.BytesIO(), format=kind)
    assert b"Bars" in buffer.getvalue() and not caplog.records
    assert set(ASIAN) <= {text.get_text() for text in shown(figure)}
    assert dict(matplotlib.rcParams.copy()) == before


def test_pages_give_the_names_under_the_figures_with_one_warning_in_all(installed):
    with pytest.warns(JaxoccWarning) as raised:
        pictures = [report.Picture(kinds(ASIAN[:3])[kind](), "A caption") for kind in ("traces", "estimators")]
        page = report.render("Report", [], [report.Section("Figures", pictures)], "1")
        none = pd.DataFrame({"species": [], "mean": []})
        front = overview.render("", overview.Views.plain([pictures[1]], none, none), none, [], [], "1")
    assert len(raised) == 1 and base64.b64decode(pictures[0].png).startswith(b"\x89PNG")
    assert page.count("“[higara]” is ヒガラ\n“[7EA2 5634 84DD 9E4A]” is 红嘴蓝鹊") == page.count("fonts-noto-cjk") == 2
    assert "“[higara]” is ヒガラ" in front


def test_a_fits_own_figures_give_one_warning(installed):
    table = visits(middles().assign(**{"標高": np.arange(20.0), "land": LENGTHY[:2] * 10}))
    surveys = jaxocc.Surveys(table.rename(columns={"wren": ASIAN[0]}))
    model = jaxocc.Occupancy(surveys, ASIAN[0], occupancy="標高 + land")
    plot = invented(model, {"occupancy_coef": np.random.default_rng(0).random((9, 3))}).plot
    with pytest.warns(JaxoccWarning) as raised:
        for figure in (plot.coefficients(), plot.covariates(), plot.covariate_map("標高"), plot.response("land")):
            figure.savefig(io.BytesIO(), format="svg")
    assert len(raised) == 1 and figure.axes[0].get_title() == "[siziyuukara]"


@pytest.mark.filterwarnings("error")
def test_ordinary_names_stay_as_they_are(installed):
    labels = ["Libellula quadrimaculata", "Grünspecht", "Лазоревка", "-0.7584 to -0.5816"]
    for kind in ("intervals", "replicates"):
        figure = kinds(labels)[kind]()
        assert set(labels) <= {text.get_text() for text in shown(figure)} and not report.Picture(figure, "").key


def test_a_short_label_keeps_what_tells_names_apart_and_a_number_keeps_its_sign():
    first, second = names.fitted(LENGTHY[:2], 14, 1)
    assert "abietinus" in first and "tristis" in second
    assert names.fitted(["-2.25 to -1.074"], 4.6, 3) == ["-2.25 to\n-1.074"]


@given(st.lists(st.text("aW 鹊_-(", max_size=12), max_size=12, unique=True), st.integers(5, 30), st.integers(1, 3))
def test_labels_fit_and_differ(middles, room, lines):
    labels = names.fitted([f"{'start ' * 9}{middle}{' end' * 9}" for middle in middles], room, lines)
    assert len({"".join(label.split()) for label in labels}) == len(middles)
    assert all(names.width(label) <= room and label.count("\n") < lines for label in labels)
