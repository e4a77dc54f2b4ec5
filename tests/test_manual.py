"""The notebooks, run whole on their real data; and the code in the README and the manual, with its fits cut short."""

import re
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

from jaxocc.fitting.fit import Fit
from jaxocc.fitting.model import Model
from tests.multiocc.community import community

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def workspace(shared, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXOCC_DATA", str(shared / "data" / "originals"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.integration
@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("crossbill", "community", "fastocc", "study")),
        pytest.param("multistate", marks=pytest.mark.slow),
        "multiocc",
    ],
)
def test_a_notebook_runs_and_shows_its_results(name, workspace):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "outputs can hold local paths; clear them"
    NotebookClient(notebook, timeout=900).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in each for each in shown) == sum(".plot." in cell.source for cell in notebook.cells)
    assert any(
        ("fits converged" if name == "study" else "Converged") in each.get("text/html", "") for each in shown
    ) and list(workspace.glob("*.html"))


def write_the_files_that_pages_name(page):
    visits, rng = community().rename(columns={"wet": "forest", "effort": "minutes"}), np.random.default_rng(0)
    if page.stem == "data":
        visits = visits.rename(columns={"site": "plot", "x": "easting", "y": "northing"})
        visits[["plot", "easting", "northing"]].drop_duplicates().to_csv("sites.csv", index=False)
    visits.to_csv("visits.csv", index=False)
    places = rng.uniform([56, 13], [57, 15], (60, 2))[rng.integers(60, size=3000)]
    dates = [f"{rng.integers(2010, 2015)}-0{rng.integers(5, 8)}-{rng.choice([10, 20])}" for _ in places]
    names = rng.choice(["Libellula quadrimaculata", "Aeshna viridis", "Lestes sponsa", "Ischnura elegans"], len(dates))
    records = pd.DataFrame(places, columns=["latitude", "longitude"]).assign(date=dates, species=names)
    records.to_csv("records.csv", index=False)


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.stem)
def test_a_pages_code_runs(page, workspace, monkeypatch, quick_compiles):
    fit, short = Model.fit, {"chains": 1, "warmup": 10, "draws": 32}
    monkeypatch.setattr(Model, "fit", lambda model, *seed, **options: fit(model, *seed, **options | short))
    kfold = Fit.kfold  # whose refits do not go through `Model.fit`
    monkeypatch.setattr(Fit, "kfold", lambda fit, *k, **options: kfold(fit, *k, **options | {"draws": 32}))
    write_the_files_that_pages_name(page)
    if page.stem == "fit-file":
        Path("fit.nc").write_bytes((ROOT / "tests" / "stored" / "format-1" / "multiocc.nc").read_bytes())
    names = {}
    exec(compile(code_of(page), str(page), "exec"), names)
    assert {"fit", "surveys", "posterior", "study", "Harmonic"} & set(names)


def test_the_readmes_commands_need_no_make_and_it_names_the_platforms():
    text = PAGES[0].read_text(encoding="utf-8")
    commands = [line for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL) for line in block.splitlines()]
    assert not any(line.startswith("make") for line in commands) and any("pytest" in line for line in commands)
    assert all(platform in text for platform in ("Windows", "Apple silicon", "Intel Macs"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}
