"""Compiled programs: kept on disk from one process to the next, and made quickly where they will not run long."""

import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import jax
from jax._src import compilation_cache as jax_cache
from jax.experimental.compilation_cache import compilation_cache

from jaxocc import seal
from jaxocc.cache import cache_folder
from jaxocc.sampling.backend import for_gpu

_LOCK = threading.RLock()
# XLA's CPU backend then compiles in about half the time, and a small sweep takes a tenth to a half longer
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
# Triton finds no tiling for some thin products, such as MultiOcc's on the Swiss tits, unless it can try them on a card
_GPU = {"xla_gpu_enable_triton_gemm": False}


@cache
def _known(name: str, value: bool) -> bool:
    """Whether this release of XLA has the option."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def compiled(lowered: jax.stages.Lowered, quick: bool = False) -> jax.stages.Compiled:
    wanted = _GPU if for_gpu() else _QUICK if quick else {}
    return lowered.compile({name: value for name, value in wanted.items() if _known(name, value)} or None)


class _Programs:
    """Stands in for JAX's store, which never replaces a damaged entry, and on some Pythons would load one."""

    def __init__(self, folder: Path) -> None:
        self._path = folder  # JAX logs it

    def get(self, key: str) -> bytes | None:
        try:
            held = (self._path / key).read_bytes()
        except OSError:
            return None
        return held[: -seal.SIZE] if seal.intact(io.BytesIO(held), max(0, len(held) - seal.SIZE)) else None

    def put(self, key: str, value: bytes) -> None:
        """An entry that is cut short, or that two processes write at once, fails its checksum and is made again."""
        with suppress(OSError):
            (self._path / key).write_bytes(value + seal.seal(value))


@contextmanager
def persistent_cache() -> Iterator[None]:
    """Keep what is compiled inside on disk. A cache that the user has set up for JAX is used as it is."""
    with _LOCK:
        folder = cache_folder("compiled")
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if jax.config.values["jax_compilation_cache_dir"] or not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            yield
            return
        wanted = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.1}
        before = {name: jax.config.values[name] for name in wanted}
        try:
            _configure(wanted)
            # JAX has no public way to choose the store. A release that ignores this one uses its own, in that folder
            jax_cache._cache, jax_cache._cache_initialized = _Programs(folder), True  # type: ignore[assignment]
            yield
        finally:
            _configure(before)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads the settings once, unless reset
