import jax
import pytest

from tests.schemes.small import Project, scheduler


@pytest.fixture
def project(tmp_path, monkeypatch):
    jax.devices()  # started now, with its usual threads, for the sake of other tests
    for name in ("JAXOCC_CORES", "PJRT_NPROC"):  # which a worker in this process would otherwise leave set
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # so that workers share this process's programs
    return Project(tmp_path)


@pytest.fixture
def threads(quick_compiles):
    """The address of a cluster whose one worker is in this process, so that a test can patch it."""
    with scheduler(workers=1) as cluster:
        yield cluster.scheduler_address
