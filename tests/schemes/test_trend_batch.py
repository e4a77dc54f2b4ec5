"""A batch of Trend, by region and period, from the records to the page."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxocc.cli.main import app
from jaxocc.engine import convergence
from jaxocc.trend import pooling
from tests.trend import scheme
from tests.trend.scheme import NORTH, RISING, SOUTHERN

CONFIG = f"""
[data]
records = "records.csv"
crs = "EPSG:27700"
[model]
kind = "trend"
species = ["{RISING}", "{SOUTHERN}", "Musca absens"]
[fit]
seed = 1
chains = 2
warmup = 60
target_ess = 20
[batch]
keep = []
regions = "region"
periods = {{ long = [2009, 2018], short = [2014, 2017], old = [1990, 2011] }}
baseline = 2012
groups = {{ southern = ["{SOUTHERN}"] }}
"""
PROBE = """<iframe src="overview.html" width="400" onload="look(this.contentWindow)"></iframe><script>
function look(page) {
  const all = name => [...page.document.querySelectorAll(name)], found = {};
  const text = (row, n) => row.cells[n].textContent.trim();
  for (const [region, period] of [[0, 0], [1, 0], [2, 1]]) {
    all("select").forEach((choice, n) => {
      choice.selectedIndex = [region, period][n];
      choice.dispatchEvent(new Event("change"));
    });
    found[`${region} ${period}`] = {
      rows: Object.fromEntries(all("tbody tr").map(row => [text(row, 0), [text(row, 3), text(row, 9)]])),
      shown: all("[data-region]:not([hidden])").map(part => part.dataset.region),
    };
  }
  found.bold = all("b").length;
  found.fetched = page.performance.getEntriesByType("resource").length;
  found.overflow = page.document.documentElement.scrollWidth - page.document.documentElement.clientWidth;
  document.body.textContent = "FOUND" + JSON.stringify(found) + "END";
}
</script>"""


def run(folder, config, *flags, command="batch", change=lambda records: records):
    change(scheme.records()).to_csv(folder / "records.csv", index=False)
    (folder / "run.toml").write_text(config)
    out = ["--out", str(folder / "out")] * (command == "batch")
    return CliRunner().invoke(app, [command, str(folder / "run.toml"), *out, *flags], catch_exceptions=False)


def test_a_species_that_is_only_recorded_alone_is_skipped(tmp_path):
    def apart(records):
        return records.assign(x=records["x"] + 200_000 * (records["species"] == SOUTHERN))

    done = run(tmp_path, CONFIG, command="check", change=apart)
    assert done.exit_code == 0 and f"Skipped: {SOUTHERN}. It is only on lists" in done.output


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('regions = "region"', 'regions = "county"', "`regions` names 'county'"),
        ("[2014, 2017]", "[2017, 2014]", "period 'short' runs from 2017 to 2014"),
        ("baseline = 2012", "baseline = 2009", "enough visits run from 2011 to 2017"),
        (f'southern = ["{SOUTHERN}"]', 'southern = ["Musca"]', "In `groups` or `generations`"),
        ("southern =", "all =", "is called 'all'"),
        ('kind = "trend"', 'kind = "trend"\nregions = "x"', "differs between [model] and [batch]"),
    ],
)
def test_what_to_publish_is_checked_before_any_fit(old, new, message, tmp_path):
    result = run(tmp_path, CONFIG.replace(old, new), command="check")
    assert result.exit_code == 2 and message in result.stdout


def in_a_browser(folder):
    if not (browser := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium")
    (probe := folder / "out" / "probe.html").write_text(PROBE)
    flags = ["headless", "no-sandbox", "disable-gpu", "allow-file-access-from-files", "dump-dom"]
    flags += [
        "disable-background-networking",
        "host-resolver-rules=MAP * ~NOTFOUND",
        f"user-data-dir={folder / 'user'}",
    ]
    command = [browser, *(f"--{flag}" for flag in flags), probe.as_uri()]
    output = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search(r"FOUND(\{.*?\})END", output)[1]))


@pytest.mark.integration
def test_a_scheme_from_its_records_to_its_page(project, threads, monkeypatch):
    folder, pooled, references = project.folder, [], pooling.references
    monkeypatch.setattr(convergence.shortfalls, "__defaults__", (1.1,))  # the limit of R-hat, so that fits are short
    monkeypatch.setattr(pooling, "references", lambda recording: pooled.append(1) or references(recording))
    assert run(folder, CONFIG, "--scheduler", threads).exit_code == 0
    trends = project.table("trends").set_index(["species", "region", "period"]).sort_index()
    assert len(trends) == 3 * 3 * 3 and trends["trend"].isna().equals(trends["reason"].notna())
    assert trends.loc[RISING, "all", "long"]["trend_lower"] > 0 > trends.loc[SOUTHERN, "South", "long"]["trend_upper"]
    assert trends.loc[SOUTHERN, NORTH]["reason"].str.contains("no usable record").all()
    assert trends.xs("old", level="period")["trend"].isna().all()
    assert project.table()["trend"][RISING] == pytest.approx(trends.loc[RISING, "all", "long"]["trend"], abs=0.3)

    series = project.table("indicators")
    assert np.allclose(series.query("season == 2012")[["mean", "smoothed"]], 100)
    assert set(series["season"]) == set(project.table("indicator")["season"]) == set(range(2011, 2018))
    verdicts = project.table("verdicts").query("period == 'long'").set_index(["group", "region"])
    assert verdicts["verdict"]["southern", "South"] == "decline"
    assert list(verdicts["species_count"]) == [2, 1, 2, 1, 0, 1]
    areas = project.table("red_list").set_index(["species", "region"])["area_km2"]
    assert areas[RISING, "all"] == pytest.approx(areas[RISING, NORTH] + areas[RISING, "South"], rel=0.01)

    page = in_a_browser(folder)
    assert page["0 0"]["rows"][RISING][0] == f"{trends.loc[RISING, 'all', 'long']['trend']:+.1f}%"
    assert page["2 1"]["rows"][SOUTHERN][0] == f"{trends.loc[SOUTHERN, 'South', 'short']['trend']:+.1f}%"
    assert page["1 0"]["rows"][SOUTHERN] == ["", f"There is no usable record of it in {NORTH}."]
    assert page["1 0"]["shown"] == ["1", "1"] and page["bold"] == page["fetched"] == page["overflow"] == 0

    again = run(folder, CONFIG.replace("short = [2014", "recent = [2013"), "--scheduler", threads)
    assert "2 done before, 0 to fit" in again.stdout and len(pooled) == 1
    assert set(pd.read_csv(folder / "out" / "trends.csv").query("period == 'recent'")["start"].dropna()) == {2013}
