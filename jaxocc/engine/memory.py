"""How much memory there is, and about how much a fit needs."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import psutil

from jaxocc.engine import devices
from jaxocc.engine.devices import Device, DeviceName, device_for
from jaxocc.engine.loop import SNAPSHOTS
from jaxocc.engine.runtime import cores, precision
from jaxocc.engine.sampler import Data, Sampler, chain_shapes
from jaxocc.errors import InputError

BASE = 10**9  # Python, the libraries, and compiling
USUAL_DRAWS = 1000  # a chain, in a run that goes on until it converges
_FILLS_A_GPU, _MOST_COPIES = 5 * 10**8, 4  # the first is of `Footprint.work`, over all the chains
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _group_limits() -> Iterator[int]:
    """Of the Linux control groups that hold this process, such as a container's or a cluster job's."""
    for line in _OWN_GROUPS.read_text().splitlines() if os.access(_OWN_GROUPS, os.R_OK) else ():
        _, controls, name = line.split(":", 2)
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents) if controls in ("", "memory") else ():
            path = _GROUPS / controls / group / ("memory.limit_in_bytes" if controls else "memory.max")
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                yield int(text)


def memory_limit() -> float:
    """In bytes: the machine's, or its container's, or what JAXOCC_MEMORY_GB says."""
    if given := os.environ.get("JAXOCC_MEMORY_GB"):
        try:
            return float(given) * 1e9
        except ValueError:
            raise InputError(f"JAXOCC_MEMORY_GB is {given!r}. Set it to a number of gigabytes, such as 16.") from None
    return min([psutil.virtual_memory().total, *_group_limits()])


def require_memory(needed: float, what: str, cure: str) -> None:
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there is {limit / 1e9:,.1f} GB. {cure} "
            "To set the limit yourself, put a number in the environment variable JAXOCC_MEMORY_GB."
        )


def bytes_of(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class Footprint(NamedTuple):
    """In bytes, from the arrays' shapes. The multiples allow for copies, and suit the runs in docs/performance.md."""

    shared: int  # the tables and the model's arrays
    data: int  # those arrays, once
    chain: int  # held by each chain
    sweep: int  # more for each chain while it is being swept
    draw: int
    snapshot: int

    @classmethod
    def of(cls, sampler: Sampler, arrays: Data, tables: int, working: int) -> "Footprint":
        """`tables` is the size of the user's, and `working` what a sweep needs beyond a few copies of `arrays`."""
        with precision():
            chain = chain_shapes(sampler, arrays)
            draw, snapshot = (jax.eval_shape(each, chain.state, arrays) for each in (sampler.record, sampler.snapshot))
        data = bytes_of(arrays)
        sweep = 6 * data + working
        return cls(2 * tables + 3 * data, data, 3 * bytes_of(chain), sweep, 3 * bytes_of(draw), bytes_of(snapshot))

    @property
    def work(self) -> int:
        """The bytes that one chain's sweep passes over, which its time on a CPU roughly follows."""
        return self.chain + self.sweep

    def device(self, asked: DeviceName, chains: int) -> Device:
        """Where so many chains should run."""
        work = self.work * math.ceil(chains / cores())
        return device_for(asked, work, self.data + chains * (self.chain + self.sweep // 2))

    def copies(self, device: Device, chains: int) -> int:
        """How many times so many chains to run. With little work, a GPU only waits on its kernels' launches."""
        if not devices.batches_chains(device):
            return 1
        most = int(min(_FILLS_A_GPU // (chains * self.work), _MOST_COPIES))
        return next((each for each in range(most, 1, -1) if self.total(each * chains, None) <= memory_limit()), 1)

    def total(self, chains: int, draws: int | None, share: float | None = None) -> int:
        """In a sharded fit, one chain is swept at a time, and this process does a `share` of that."""
        sweeping = min(chains, cores()) if share is None else share
        draws = draws or USUAL_DRAWS
        held = self.chain + draws * self.draw + min(draws, SNAPSHOTS) * self.snapshot
        return BASE + self.shared + chains * held + int(sweeping * self.sweep)
