"""Which device a fit runs on."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Literal

import jax

from jaxocc.errors import InputError, checked

DeviceName = Literal["auto", "cpu", "gpu"]
Device = Any

# Of `Footprint.work`. Below it a GPU's sweep is no quicker, or saves less than its longer compilation costs
WORTH_A_GPU = 30 * 10**6
_LESS_ROOM = 'Use fewer `chains` or a smaller model, stop other programs that use the card, or choose device="cpu".'


def _present(platform: str) -> list[Device]:
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        return []


@checked
def choose_device(device: DeviceName) -> Device:
    """The user's default JAX device, if it is of the kind asked for, or else the first of that kind."""
    usual = jax.config.values["jax_default_device"]
    candidates = [*_present(usual)] if isinstance(usual, str) else [usual] if usual is not None else []
    for each in [*candidates, *_present("gpu"), *_present("cpu")]:
        if device in ("auto", each.platform):
            return each
    allowed = os.environ.get("JAX_PLATFORMS")
    cure = f"JAX_PLATFORMS is set to {allowed!r}, so unset it first. " if allowed else ""
    if device == "gpu":
        cure += (
            "For an NVIDIA card on Linux, install its driver (version 580 or later, from nvidia.com/drivers or your "
            'distribution) until `nvidia-smi` lists it. Then, in jaxocc\'s folder, run: pip install ".[cuda]". '
            'For a card older than Turing (2018), or a driver from 525, install ".[cuda12]". Or choose device="cpu".'
        )
    raise InputError(f"The device is {device!r}, but JAX sees no {'GPU' if device == 'gpu' else 'CPU'}. {cure}".strip())


def device_for(device: DeviceName, work: float, needed: float) -> Device:
    """For a fit with so much `work` in a sweep, which would need so many bytes of a GPU's memory.

    "auto" takes a GPU only if it gains and has room, unless the user has made it JAX's default device.
    """
    chosen = choose_device(device)
    if chosen.platform == "cpu":
        return chosen
    optional = device == "auto" and jax.config.values["jax_default_device"] is None and _present("cpu")
    room = gpu_memory(chosen)
    if optional and (work < WORTH_A_GPU or needed > room):
        return choose_device("cpu")
    if needed > room:
        raise InputError(
            f"This fit would need about {needed / 1e9:,.1f} GB of the GPU's memory, and JAX may use "
            f"{room / 1e9:,.1f} GB. {_LESS_ROOM}"
        )
    return chosen


def gpu_memory(device: Device) -> float:
    """The bytes that JAX may use: by default, three quarters of the card's."""
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


@contextmanager
def running_on(device: Device) -> Iterator[None]:
    """Make it JAX's default device, and say what to do if its memory runs out."""
    try:
        with jax.default_device(device):
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
        if device.platform == "cpu" or not re.search("RESOURCE_EXHAUSTED|OUT_OF_MEMORY", str(error)):
            raise
        raise InputError(f"The GPU ran out of memory. {_LESS_ROOM}") from error


def on_cpu() -> AbstractContextManager[Any]:
    """For work that is done once, which a GPU would take longer to compile than a CPU takes to do."""
    return jax.default_device(cpus[0]) if (cpus := _present("cpu")) else nullcontext()


def batches_chains(device: Device) -> bool:
    """A GPU is filled by chains in one program. A CPU does better with a thread for each."""
    return device.platform != "cpu"
