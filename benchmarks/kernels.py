"""Compile each model's chunk for an H100, with no card, and say what the program is made of.

    make test-gpu                             # installs NVIDIA's compiler, and runs this
    python -m benchmarks.kernels run.toml     # your own model, where `jax[cuda13]` is installed

The chunk has four chains. It exits 1 if one does not compile. Nothing is run, so nothing here is a timing of a GPU.
"""

import argparse
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

USUAL = ["multiocc", "asor", "dynamic", "trend", "community", "grid", "neighbors"]  # one of each model's sweeps
CHAINS = 4
_CARD = {  # an H100 SXM with 80 GB
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in _CARD.items())} }} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100" dnn_version_info { major: 9 minor: 12 } '
    "runtime_version { major: 13 }"
)
_LAUNCHED = re.compile(r"\s(fusion|custom-call|copy|sort|triangular-solve|cholesky)\(")


class Loops(NamedTuple):
    launches: int  # one after another. A loop of unknown length counts once, and a branch by its shortest side
    unknown: int  # such loops


def computations(hlo: str) -> dict[str, list[str]]:
    """The instructions of each, by name."""
    found = re.findall(r"^(ENTRY )?%?([\w.\-]+) \(.*\{\n((?:.*\n)*?)\}", hlo, re.MULTILINE)
    return {"ENTRY" if entry else name: body.splitlines() for entry, name, body in found}


def _loops(lines: list[str]) -> Iterator[tuple[str, int | None]]:
    """Each one's body, and how often it runs."""
    for line in lines:
        if body := re.search(r"\swhile\(.*body=%?([\w.\-]+)", line):
            count = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
            yield body[1], int(count[1]) if count else None


def serial(name: str, program: dict[str, list[str]]) -> Loops:
    parts = [Loops(sum(bool(_LAUNCHED.search(line)) for line in program[name]), 0)]
    for body, count in _loops(program[name]):
        each = serial(body, program)
        parts.append(Loops(each.launches * (count or 1), each.unknown + (count is None)))
    for line in program[name]:
        if sides := re.search(r"branch_computations=\{([^}]*)\}|\scall\(.*to_apply=(%?[\w.\-]+)", line):
            parts.append(min(serial(side.strip(" %"), program) for side in (sides[1] or sides[2]).split(",")))
    return Loops(*map(sum, zip(*parts, strict=True)))


def sweep_of(program: dict[str, list[str]], slots: int) -> str:
    """The body of the loop over sweeps, which lies within that over a chunk's slots."""
    within = (body for body, count in _loops(program["ENTRY"]) if count == slots)
    (sweep,) = (body for slot in within for body, count in _loops(program[slot]) if count is None)
    return sweep


def compile_chunk(model: Any) -> Any:
    import jax
    from jax.experimental import topologies

    from jaxocc.engine.compiled import compiled
    from jaxocc.engine.runtime import precision
    from jaxocc.engine.sampler import SLOTS, chain_shapes, run_chunk
    from jaxocc.sampling.backend import tracing_for

    (device,) = topologies.get_topology_desc(platform="cuda", target_config=_TARGET, topology="1x1x1").devices
    sampling, there = model._sampling(), jax.sharding.SingleDeviceSharding(device)
    with tracing_for(gpu=True), precision():
        chains = [chain_shapes(sampling.sampler, sampling.data)] * CHAINS
        shapes = jax.eval_shape(lambda *same: same, chains, sampling.data, np.zeros(SLOTS, np.int32), np.int32(0))
        placed = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=there), shapes)
        return compiled(run_chunk.lower(sampling.sampler, *placed))


def main() -> None:
    os.environ["JAX_PLATFORMS"] = "cpu"
    import jax

    from jaxocc.engine.sampler import SLOTS
    from jaxocc.fitting.config import read_config
    from tests.gpu_models import MODELS

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=USUAL, help=f"configs, or of {list(MODELS)}")
    failed = False
    warnings.simplefilter("ignore")
    print("| Model | Compiles in | Kernels | Serial steps a sweep, at least | Loops of unknown length | Memory |")
    for name in parser.parse_args().names:
        model, began = MODELS[name]() if name in MODELS else read_config(Path(name))[0], time.process_time()
        try:
            chunk = compile_chunk(model)
        except jax.errors.JaxRuntimeError as error:
            failed = True
            print(f"| {name} | FAILED: {str(error)[:300]} |", flush=True)
            continue
        program, used = computations(chunk.as_text()), chunk.memory_analysis()
        kernels = sum(bool(_LAUNCHED.search(line)) for lines in program.values() for line in lines)
        steps, size = serial(sweep_of(program, SLOTS), program), used.peak_memory_in_bytes
        figures = f"{time.process_time() - began:.0f} s | {kernels:,} | {steps.launches:,} | {steps.unknown}"
        print(f"| {name} | {figures} | {size / 1e6:.1f} MB |", flush=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
