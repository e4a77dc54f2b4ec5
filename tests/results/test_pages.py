"""Figures, the report in a browser, and how objects look in a notebook."""

import html
import io
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxocc
from jaxocc.results.plots.maps import Layer, maps
from jaxocc.storage.export import write_csv
from tests.results.conftest import NASTY

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
ARGUMENTS = {
    "multiocc": {"response": ["wet"], "covariate_map": ["effort"], "check": ["region"]},
    "fastocc": {
        "response": ["effort"],
        "covariate_map": ["habitat"],
        "check": ["season"],
        "detection_curve": ["effort"],
        "effects": ["gp(x, y)"],
    },
    "multistate": {"check": ["composition"]},
}
# Loads the report at each width, and writes what it finds into its own page
PROBE = """<body><script>
for (const width of [1280, 360]) {
  const frame = Object.assign(document.createElement("iframe"), {src: "report.html", width});
  frame.onload = () => {
    const page = frame.contentDocument, root = page.documentElement;
    document.body.append("FOUND" + JSON.stringify({
      width, overflow: root.scrollWidth - root.clientWidth, scripts: page.scripts.length,
      pictures: [...page.images].map(image => image.naturalWidth),
      fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
      headings: [...page.querySelectorAll("h2")].map(each => each.innerText), text: page.body.innerText,
    }) + "END");
  };
  document.body.append(frame);
}
</script>"""


@pytest.fixture(params=list(ARGUMENTS))
def fit(request):
    return request.getfixturevalue(request.param)


def test_every_figure_draws_with_labelled_axes(fit):
    figures = {name: getattr(fit.plot, name) for name in dir(fit.plot) if name[0] != "_"}
    for name, draw in figures.items():
        if name in ("abundance", "dynamics"):  # the reports of those models draw them
            with pytest.raises(jaxocc.InputError, match=f"has no {name}"):
                draw()
            continue
        if name == "contrast":  # tests/multistate draws it, with a formula
            with pytest.raises(jaxocc.InputError, match="nothing to contrast"):
                draw()
            continue
        figure = draw(*(ARGUMENTS[fit.model._kind] | {"projection": [6]}).get(name, []))
        assert isinstance(figure, Figure) and f"fit.plot.{name}()" in repr(fit.plot)
        figure.savefig(io.BytesIO(), format="svg")  # `$x_$` is not valid TeX, so this fails if it is read as such
        assert figure.get_supxlabel() or any(axes.get_xlabel() for axes in figure.axes), name
        assert (
            figure.get_supylabel() or any(axes.get_ylabel() for axes in figure.axes) or "coef" in name or "corr" in name
        )


def test_a_smooth_map_rings_the_detections(multiocc):
    axes = multiocc.plot.map(2001, species=NASTY[2], smooth=True, detections=True).axes[0]
    found = multiocc.occupancy().query("season == 2001 and species == @NASTY[2] and detected == 1")
    assert axes.collections[1].get_offsets().tolist() == found[["x", "y"]].to_numpy().tolist()


@pytest.mark.integration
def test_the_report_in_a_browser(fit, tmp_path):
    if not (browser := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium")
    assert not re.search(r"""(src|href)=["'](?!data:|#)""", fit.report(tmp_path / "report.html").read_text())
    (tmp_path / "probe.html").write_text(PROBE)
    flags = ["headless", "no-sandbox", "disable-gpu", "allow-file-access-from-files", "dump-dom"]
    flags += [
        "disable-background-networking",
        "host-resolver-rules=MAP * ~NOTFOUND",
        f"user-data-dir={tmp_path / 'user'}",
    ]
    command = [browser, *(f"--{flag}" for flag in flags), (tmp_path / "probe.html").as_uri()]
    output = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    pages = [json.loads(html.unescape(each)) for each in re.findall(r"FOUND(\{.*?\})END", output)]
    assert {page["width"] for page in pages} == {1280, 360}
    for page in pages:
        assert page["overflow"] == page["scripts"] == page["fetched"] == 0
        assert len(page["pictures"]) > 5 and min(page["pictures"]) > 0
        assert page["headings"][0] == "What the fit found"
        assert {"Model checks", "Data left out", "Priors", "Methods"} < set(page["headings"])
        assert ("Do not use these numbers" in page["text"][:80]) == (not fit.converged)
        assert fit.model._kind == "fastocc" or all(name in page["text"] for name in NASTY)


def test_names_stay_text_in_a_notebook(multiocc, multistate):
    for shown in (multiocc, multiocc.model, multiocc.model._source, multistate, multistate.model._source):
        page = shown._repr_html_()
        assert "<script" not in page and "&lt;script&gt;" in page and "mathjax_ignore" in page
    assert multiocc.plot.trace()._repr_png_().startswith(b"\x89PNG")


def test_a_spreadsheet_gets_no_formula_and_keeps_negative_numbers(tmp_path):
    labels = ["=1+1", "-2+3", "@a", "-7", "$x_$"]
    write_csv([pd.DataFrame({"=name": labels, "value": -1.5})], tmp_path / "table.csv")
    cells = ["'=1+1", "'-2+3", "'@a", "-7", "$x_$"]
    assert (tmp_path / "table.csv").read_text().splitlines() == ["'=name,value", *(f"{cell},-1.5" for cell in cells)]


def test_a_crowded_map_shows_the_average_rather_than_the_highest_site():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, [100, 300], (200_000, 2))
    values = (rng.random(len(xy)) < np.where(xy[:, 1] < 150, 0.1, 0.6)).astype(float)
    shown = maps([Layer("", xy, values)], "occupancy").axes[0].collections[0].get_array()
    np.testing.assert_allclose([shown[:90].mean(), shown[110:].mean()], [0.1, 0.6], atol=0.01)
