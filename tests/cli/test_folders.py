"""What the commands may replace in their folders, which here are those that the first release wrote."""

import errno
import os
import shutil
import subprocess
import sys
from functools import wraps
from pathlib import Path

import pytest
from typer.testing import CliRunner

import jaxocc
from jaxocc.cli.main import app
from jaxocc.fitting.model import Model
from jaxocc.results import reporting
from jaxocc.storage.outputs import Outputs, fit_files

STORED = Path(__file__).parents[1] / "stored"
FOLDERS = {"fastocc": "runs-1/asor", "multistate": "runs-1/multistate", "batch": "batch-1", "study": "study-1"}
COMMANDS = {"fastocc": "fit", "multistate": "fit", "batch": "batch", "study": "study"}
CASES = [
    *(("fastocc", name) for name in ("fit.nc", "index.csv", "occupancy.csv", "report.html", "checkpoint.zip")),
    *(("multistate", name) for name in ("summary.csv", "estimates.csv", "true_states.csv", "unidentified.csv")),
    *(("batch", name) for name in ("species.csv", "index.csv", "indicator.csv", "overview.html", "batch.json")),
    *(("study", name) for name in ("estimates.csv", "summary.csv", "report.html", "replicates.jsonl")),
]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a stored config into tmp_path/out. A fit gives its stored draws at once, and a bare report."""
    stored = wraps(Model.fit)(lambda model, **_: jaxocc.load(STORED / FOLDERS[model._kind] / "out/fit.nc"))
    monkeypatch.setattr(Model, "fit", stored)
    monkeypatch.setattr(reporting, "write_report", lambda *given: reporting.write_page(given[-1], "A report", [], []))
    monkeypatch.setattr(jaxocc.Fit, "check", lambda fit: type("Checks", (), {"_verdict": ""}))

    def run(kind, *flags, config=None):
        config = config or STORED / FOLDERS[kind] / "run.toml"
        arguments = [COMMANDS[kind], str(config), "--out", str(tmp_path / "out"), *flags]
        return CliRunner().invoke(app, arguments, catch_exceptions=False)

    return run


def released(kind, tmp_path):
    return shutil.copytree(STORED / FOLDERS[kind] / "out", tmp_path / "out", dirs_exist_ok=True)


def written(kind):
    return set(fit_files(kind)) - {"contrasts.csv"}  # which needs a formula


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_a_users_file_is_never_replaced(kind, name, run, tmp_path):
    out = released(kind, tmp_path)
    (out / name).write_text("site,season,forest\nA,2020,0.3\n")
    before = contents(out)
    for flags in ((), ("--overwrite",)):
        result = run(kind, *flags)
        assert result.exit_code == 2 and f"already holds {name}" in result.stderr
    assert contents(out) == before


@pytest.mark.parametrize(
    "table",
    ["site,season\n1,2001\n", (STORED / "runs-1/asor/out/occupancy.csv").read_text()],
    ids=["the user's", "jaxocc's"],
)
def test_nor_is_an_input_even_if_jaxocc_wrote_it(table, run, tmp_path):
    out = shutil.copytree(STORED / "runs-1/asor", tmp_path / "out", ignore=shutil.ignore_patterns("out", "*.zip"))
    (out / "occupancy.csv").write_text(table)
    config = (out / "run.toml").read_text().replace("[data]", '[data]\nsite_seasons = "../out/occupancy.csv"')
    (out / "run.toml").write_text(
        config.replace("grid_step = 18", "").replace('"asor"', '"none"').replace("habitat + (1 | region)", "1")
    )
    for flags in ((), ("--overwrite",)):
        result = run("fastocc", *flags, config=out / "run.toml")
        assert result.exit_code == 2 and "occupancy.csv is an input" in result.stderr
    assert (out / "occupancy.csv").read_text() == table


@pytest.mark.parametrize(("first", "then"), [("batch", "fastocc"), ("study", "multistate"), ("fastocc", "multistate")])
def test_another_runs_results_go_only_with_overwrite_and_then_all_of_them(first, then, run, tmp_path):
    out = released(first, tmp_path)
    (out / "notes.csv").write_text("mine")
    before = contents(out)
    refused = run(then)
    assert refused.exit_code == 2 and "add --overwrite" in refused.stderr and contents(out) == before
    for _ in range(2):  # the second time, they are this release's files
        assert run(then, "--overwrite").exit_code == 0
        assert set(contents(out)) == {"notes.csv", *written(then)} and not (out / "species").exists()


def test_a_batch_replaces_a_fits_index_only_with_overwrite(run, tmp_path):
    out = released("batch", tmp_path)
    (out / "species.csv").unlink()  # as when it was stopped
    released("fastocc", tmp_path)
    assert "already holds index.csv, from `jaxocc fit`" in run("batch").stderr
    assert "2 done before" in run("batch", "--overwrite").stdout
    assert not (out / "fit.nc").exists() and (out / "index.csv").read_text().startswith("species,season")


def test_overwrite_spares_an_input_and_a_users_file_that_are_not_in_the_way(tmp_path):
    out = released("fastocc", tmp_path)
    (out / "estimates.csv").write_text("mine")
    Outputs(out, "fit", True, [out / "occupancy.csv"]).clear("fit")
    assert set(contents(out)) == {"estimates.csv", "occupancy.csv"}


def test_a_batch_spares_a_users_file_in_a_species_folder(run, tmp_path):
    home = next((released("batch", tmp_path) / "species").iterdir())
    (home / "result.zip").unlink()
    (home / "summary.csv").write_text("mine")
    result = run("batch")
    assert result.exit_code == 2 and f"{home.name}/summary.csv" in result.stderr
    Outputs(tmp_path / "out", "batch", True).clear("batch")
    assert contents(tmp_path / "out") == {f"species/{home.name}/summary.csv": b"mine"}


def test_earlier_results_stay_whole_if_the_new_ones_cannot_all_be_written(run, tmp_path, monkeypatch):
    def full(*given):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(out := released("fastocc", tmp_path))
    monkeypatch.setattr(reporting, "write_report", full)
    result = run("multistate", "--overwrite")
    assert result.exit_code == 1 and contents(out) == before
    assert (
        result.stderr
        == f"Error: Cannot write {out / 'report.html'}: No space left on device. Make room, or write to another disk.\n"
    )


def test_a_result_that_another_program_holds_is_one_line(run, tmp_path, monkeypatch):
    def guarded(scratch, path, replace=os.replace):
        if Path(path).name == "summary.csv":
            raise PermissionError(errno.EACCES, "Access is denied", str(scratch))
        replace(scratch, path)

    out = released("multistate", tmp_path)
    shutil.copy(STORED / "runs-1/multistate/checkpoint.zip", out)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", guarded)
        result = run("multistate")
    (line,) = result.stderr.splitlines()
    assert result.exit_code == 1 and "summary.csv" in line and "Close it" in line and "the same command resumes" in line
    assert run("multistate").exit_code == 0 and set(contents(out)) == written("multistate")


def test_redirected_output_survives_any_name_in_a_windows_code_page(tmp_path):
    for name in ("run.toml", "data.csv"):
        text = (STORED / "runs-1/multiocc" / name).read_text().replace("wren", "ヒガラ").replace("robin", "Mésange")
        (tmp_path / name).write_text(text, encoding="utf-8")
    command = [sys.executable, "-c", "from jaxocc.cli.main import app; app()", "check", tmp_path / "run.toml"]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert done.returncode == 0 and r"\u30d2\u30ac\u30e9, Mésange" in done.stdout.decode("cp1252")
