"""Real schedulers and worker processes, on loopback."""

import os
import re
import signal
import socket
import subprocess
import sys
import time

import dask
import psutil
import pytest

import jaxocc
from jaxocc.errors import InputError
from jaxocc.schemes import cluster, dispatch
from jaxocc.schemes.task import Outcome
from tests.schemes.small import NASTY, SLOPES, scheduler, start_worker, worker_processes

pytestmark = pytest.mark.integration
# The first worker to be well into a species' draws saves them, and is killed. Any that takes a run up says so.
KILL = """
import os, signal
from pathlib import Path
from jaxocc.storage.checkpoint import Checkpoint
offer, resume = Checkpoint.offer, Checkpoint.begin

def dying(self, current, now=False):
    if current().length >= 50 and not Path("../killed").exists():
        try:
            os.mkdir("../killed")
        except FileExistsError:
            return
        self.save(current())
        os.kill(os.getpid(), signal.SIGKILL)
    offer(self, current, now)

def resuming(self, *given):
    if run := resume(self, *given):
        Path("../resumed").write_text(str(run.length))
    return run

Checkpoint.offer, Checkpoint.begin = dying, resuming
"""
OTHER_VERSION = "import jaxocc; jaxocc.__version__ = jaxocc._version.__version__ = '0.0.1'"


def test_killing_one_of_two_workers_changes_no_result(project, threads, tmp_path):
    with worker_processes(tmp_path, 2, KILL) as (address, workers):
        broken = project.run("--scheduler", address, out="broken")
        assert {each.poll() for each in workers} == {None, -signal.SIGKILL}
    assert broken.exit_code == 0 and int((tmp_path / "resumed").read_text()) >= 50
    assert project.run("--scheduler", threads, out="unbroken").exit_code == 0
    assert list(project.table(out="broken")["status"][list(SLOPES)]) == ["converged"] * 3
    assert project.results("broken") == project.results("unbroken")
    assert not (tmp_path / "broken" / "checkpoints").exists()


def test_with_no_option_it_starts_a_cluster_on_loopback_and_stops_it(project, monkeypatch):
    """Slow tests below fit species on such a cluster."""
    listening, children, watch = set(), set(), dispatch.Dispatch._watch
    before = {each.laddr for each in psutil.Process().net_connections()}

    def watching(self):
        children.update(map(psutil.Process, self.client.run(os.getpid).values()))
        found = (each for process in (psutil.Process(), *children) for each in process.net_connections())
        listening.update(each.laddr for each in found if each.status == psutil.CONN_LISTEN)
        watch(self)

    monkeypatch.setattr(dispatch.Dispatch, "_watch", watching)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # dask sets its workers' variables here too
    monkeypatch.setattr(dispatch, "run_job", lambda surveys, job: Outcome.failed(f"Ran in {os.getpid()}"))
    project.write(model={"species": "Rising darter"})
    assert project.run().exit_code == 1
    assert list(project.table()["reason"]) == [f"Ran in {each.pid}" for each in children]
    assert {address.ip for address in listening - before} == {"127.0.0.1"}
    assert len(children) == 1 and not any(each.is_running() for each in children)


def test_an_unreachable_scheduler_is_an_error_before_the_data_are_read(project, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    project.write(data={"records": "absent.csv"})
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = project.run("--scheduler", address)
    assert result.exit_code == 2 and f"Cannot reach a dask scheduler at {address}" in result.stderr
    assert "tcp://HOST:8786" in project.run("--scheduler", "tcp://127.0.0.1:port").stderr
    assert not (project.folder / "out").exists()


def test_a_worker_of_another_version_is_an_error_before_the_data_are_read(project, tmp_path):
    project.write(data={"records": "absent.csv"})
    with worker_processes(tmp_path, 1, OTHER_VERSION) as (address, _):
        result = project.run("--scheduler", address)
    assert result.exit_code == 2 and "The worker at tcp://127.0.0.1:" in result.stderr
    assert f"has jaxocc 0.0.1, but this is jaxocc {jaxocc.__version__}" in result.stderr


@pytest.mark.parametrize(
    ("preload", "message"),
    [
        (OTHER_VERSION, "has jaxocc 0.0.1"),
        pytest.param("sys.modules['jaxocc'] = None", "cannot import jaxocc", marks=pytest.mark.slow),
    ],
    ids=["other", "none"],
)
def test_so_is_one_that_joins_later(project, tmp_path, monkeypatch, preload, message):
    with worker_processes(tmp_path, 0) as (address, workers):

        def say(text):
            if "no workers" in str(text):
                workers.append(start_worker(address, tmp_path / "late", preload))

        monkeypatch.setattr("jaxocc.cli.batch._say", say)
        result = project.run("--scheduler", address)
    assert result.exit_code == 2 and message in result.stderr and not (tmp_path / "out" / "species").exists()


def test_a_scheduler_that_goes_away_ends_the_run(project, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2)
    with scheduler() as running:
        monkeypatch.setattr("jaxocc.cli.batch._say", lambda text: "no workers" in str(text) and running.close())
        result = project.run("--scheduler", running.scheduler_address)
    assert result.exit_code == 1 and "connection to the cluster was lost" in result.stderr
    assert "The same command does the rest" in result.stderr


def test_local_workers_suit_the_cores_the_memory_and_the_gpus(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("JAXOCC_MEMORY_GB", "17")
    monkeypatch.delenv("JAXOCC_CORES", raising=False)

    def plan(asked=None, species=100, gb=1, gpus=()):
        return cluster.plan_workers(asked, species, gb * 10**9, list(gpus))

    assert [len(each) for each in (plan(), plan(gb=4), plan(species=3), plan(2))] == [8, 4, 3, 2]
    assert [each["CUDA_VISIBLE_DEVICES"] for each in plan(gpus=["2", "5"])] == ["2", "5"]
    monkeypatch.setenv("JAXOCC_CORES", "4")
    assert len(plan()) == 2
    for options, message in [
        ({"asked": 8, "gb": 4}, "Give --workers 4"),
        ({"gb": 20}, "One species would need about 20.0 GB"),
        ({"asked": 3, "gpus": "01"}, "each needs a GPU"),
    ]:
        with pytest.raises(InputError, match=message):
            plan(**options)


@pytest.mark.parametrize(("device", "least", "used"), [("auto", 10**9, []), ("auto", 1, ["0"]), ("gpu", 10**9, ["0"])])
def test_a_gpu_replaces_the_cores_only_if_it_gains_or_is_asked_for(project, monkeypatch, device, least, used):
    def planned(asked, species, footprint, gpus):
        raise InputError(f"planned for {gpus}")

    monkeypatch.setattr(cluster, "claim_gpus", lambda device: ["0"])
    monkeypatch.setattr(cluster, "plan_workers", planned)
    monkeypatch.setattr("jaxocc.schemes.scheme.WORTH_A_GPU", least)
    project.write(fit={"device": device})
    assert f"planned for {used}" in project.run().stderr


def test_a_local_worker_that_is_slow_to_start_again_is_not_given_up():
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}), cluster.local([{}]) as client:
        os.kill(first := client.submit(os.getpid, pure=False).result(), signal.SIGKILL)
        time.sleep(1)
        assert client.submit(os.getpid, pure=False).result(timeout=30) != first


@pytest.mark.slow
def test_a_species_that_kills_every_worker_fails_alone(project, monkeypatch):
    def deadly(surveys, job):
        from jaxocc.schemes import task

        return os._exit(1) if job.species == NASTY else task.run_job(surveys, job)

    monkeypatch.setattr(dispatch, "run_job", deadly)
    assert project.run("--workers", "1").exit_code == 1
    table = project.table()
    assert list(table["status"][list(SLOPES)]) == ["converged", "converged", "failed"]
    assert "died" in table["reason"][NASTY]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_a_signal_stops_the_command_and_its_workers_and_it_resumes(project, threads, number, ctrl_c):
    project.write(fit={"draws": 2000})
    command = [sys.executable, "-c", "from jaxocc.cli.main import app; app()", "batch", "run.toml", "--workers", "1"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=project.folder, start_new_session=True, **pipes) as process:
        next(line for line in process.stdout if line.startswith("[1/3]"))
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, number)  # as a terminal or a job's scheduler does
        errors = process.communicate()[1]
    assert process.returncode == 128 + number and "The same command does the rest" in errors
    assert "Traceback" not in errors
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in psutil.wait_procs(children, 10)[1])
    assert re.search("[12] done before", project.run("--scheduler", threads).stdout)
    project.run("--scheduler", threads, out="unbroken")
    assert project.results("out") == project.results("unbroken")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_a_signal_while_the_workers_start_is_one_line(project, number, ctrl_c):
    command = [sys.executable, "-c", "from jaxocc.cli.main import app; app()", "batch", "run.toml", "--workers", "1"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=project.folder, start_new_session=True, **pipes) as process:
        while process.poll() is None and not any(
            each.info["ppid"] == process.pid and "spawn_main" in " ".join(each.info["cmdline"] or ())
            for each in psutil.process_iter(["ppid", "cmdline"])  # which passes over a child that has just ended
        ):
            time.sleep(0.01)
        time.sleep(0.1)  # by when the worker's Python has started, and is importing dask
        os.killpg(process.pid, number)
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == 128 + number
    assert errors == "Stopped after 0 of 3 species. The same command does the rest.\n"
