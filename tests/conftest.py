import gc
import os
import signal
import socket
import time
from contextlib import contextmanager
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from jaxocc.engine.runtime import precision

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
# Hypothesis also draws literals from the modules imported so far, so its examples would depend on the tests' order
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference posteriors beside the checkout."""
    if not (SHARED / "reference").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs ../shared, with real data and references")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep compiled programs and downloads out of the user's cache, unless JAXOCC_CACHE names one."""
    with pytest.MonkeyPatch.context() as patch:
        if "JAXOCC_CACHE" not in os.environ:
            run = tmp_path_factory.getbasetemp()
            run = run.parent if "PYTEST_XDIST_WORKER" in os.environ else run  # one cache for all the workers
            patch.setenv("JAXOCC_CACHE", str(run / "cache"))
        patch.delenv("JAXOCC_DATA", raising=False)
        yield


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    resolve = socket.getaddrinfo

    def guarded(host, *args, **kwargs):
        assert host in ("127.0.0.1", "::1", "localhost", None), f"a test tried to reach {host}"
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Tidy up after each test that took long enough to have compiled something."""
    began = time.monotonic()
    result = yield
    if time.monotonic() - began > 0.1:
        # Each compiled program holds memory mappings, of which Linux allows a process about 65,000
        maps = Path("/proc/self/maps")
        if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
            jax.clear_caches()
            gc.unfreeze()
        # A fit collects garbage, and would walk all that JAX keeps from earlier tests: a fifth of the suite's time
        gc.collect()
        gc.freeze()
    return result


@pytest.fixture
def x64():
    with precision():
        yield


@pytest.fixture
def ctrl_c():
    """A shell that starts the tests in the background has them ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@contextmanager
def unoptimised():
    """On a few dozen sites, optimising the machine code takes longer than running it."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="module")
def quick_compiles():
    with unoptimised():
        yield
