"""The JAX settings and the memory that jaxocc needs, each held only for as long as it is needed."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxocc.engine.lapack import small_stacks
from jaxocc.errors import InputError
from jaxocc.sampling.backend import for_gpu

# M_TRIM_THRESHOLD; M_TOP_PAD, at the size of a thread's heap, so that none is unmapped; M_MMAP_THRESHOLD, at its most
_REUSE = {-1: 2**28, -2: 2**26, -3: 2**25}


@contextmanager
def precision() -> Iterator[None]:
    """Float64 where code asks for it, full float32 matmuls, JAX's usual rules and no hang, in this thread alone.

    Choose the device first.
    """
    with (
        jax.enable_x64(True),
        # A CPU's usual precision is full, and asked for the highest, JAX 0.12 multiplies in a scalar loop
        jax.default_matmul_precision("highest" if for_gpu() else None),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.threefry_partitionable(True),
        small_stacks(),
    ):
        yield


def release_memory() -> None:
    """Give freed memory back to the system. glibc keeps each thread's, where no other stage of the work can use it."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def reuse_memory() -> None:
    """Have glibc keep freed memory until `release_memory`. It holds for the whole process, so is only for a worker.

    Otherwise the work space of each compiled call goes back to the system, and the next call faults it in again.
    """
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, size in _REUSE.items():
            tune(option, size)


def present_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cores() -> int:
    """Those that a fit uses: all, or as many as JAXOCC_CORES says."""
    if not (given := os.environ.get("JAXOCC_CORES")):
        return present_cores()
    if not given.isdecimal() or not int(given):
        raise InputError(f"JAXOCC_CORES is {given!r}. Set it to a whole number of cores, such as 4.")
    return min(present_cores(), int(given))
