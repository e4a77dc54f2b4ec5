"""The loop for a sharded fit: chains take turns on all the devices, and the processes agree on every decision."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from threadpoolctl import ThreadpoolController

from jaxocc.engine.compiled import persistent_cache
from jaxocc.engine.loop import Draws, Loop, Run
from jaxocc.engine.progress import Progress
from jaxocc.engine.runtime import precision
from jaxocc.engine.sampler import (
    SLOTS,
    Chain,
    Data,
    Drawn,
    Sampler,
    chain_shapes,
    scan_slots,
    start_chain,
    take_snapshot,
)
from jaxocc.engine.sharding import SHARED, Shards, mapped
from jaxocc.errors import SamplingError
from jaxocc.sampling.across import AXIS, is_split

# Every shard factorises the same matrices, and must get the same bits. LAPACK's would depend on its number of threads.
BLAS_THREADS = 1


def start_sharded(
    shards: Shards, sampler: Sampler, whole: Data, seed: int, starts: list[dict[str, np.ndarray]]
) -> list[Chain]:
    """As `start_chains`, with no device holding the whole of the data."""
    chains = []
    with precision(), persistent_cache():
        like = chain_shapes(sampler, whole)
        given = SHARED, SHARED, shards.data_specs, SHARED
        begin = mapped(start_chain, shards.mesh, given, shards.specs(like), sampler)
        for number, start in enumerate(starts):
            arguments = np.int64(seed), np.uint32(number), shards.data, start
            compiled = begin.lower(*arguments).compile()
            with ThreadpoolController().limit(limits=BLAS_THREADS, user_api="blas"):
                chains.append(shards.gather(compiled(*arguments)))
    return chains


def in_step(tree: Any) -> Array:
    """Whether every shard has the same bits in its copy of each shared array, by a checksum."""
    shared = [leaf for leaf in jax.tree.leaves(tree) if not is_split(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)]
    checksum = sum(lax.bitcast_convert_type(leaf, jnp.uint32).sum(dtype=jnp.int64) for leaf in shared)
    own = lax.pcast(jnp.stack([checksum, -checksum]), AXIS, to="varying")
    return lax.pmax(own, AXIS).sum() == 0


def _chunk(sampler: Sampler, chain: Chain, data: Data, sweeps: Array, warmup: Array) -> tuple[Chain, Drawn, Array]:
    chain, drawn = scan_slots(sampler, chain, data, sweeps, warmup)
    return chain, drawn, in_step(chain.state)


class ShardedLoop(Loop):
    """Until `finish`, the run's chains are on the devices, in the shards' order."""

    def __init__(
        self, shards: Shards, sampler: Sampler, data: Data, run: Run, progress: Progress, deadline: float
    ) -> None:
        self.shards = shards
        super().__init__(sampler, data, run, progress, deadline)

    def _compile(self, data: Data) -> Any:
        shards, run, sampler = self.shards, self.run, self.sampler
        kept = take_snapshot.eval_shape(sampler, run.chains[0].state, data)
        self.together, self.data, run.chains = 1, shards.data, [shards.scatter(chain) for chain in run.chains]
        first, specs = run.chains[0], shards.specs(run.chains[0])
        given, returned = (specs, shards.data_specs, SHARED, SHARED), (specs, SHARED, SHARED)
        chunk = mapped(_chunk, shards.mesh, given, returned, sampler)
        program = chunk.lower(first, self.data, np.zeros(SLOTS, np.int32), np.int32(0))
        if shards.spans_processes:  # programs that differ at all might pair one sum with another
            shards.require_same("their program", program.as_text())
        self.chunk = program.compile()
        snapshot = mapped(sampler.snapshot, shards.mesh, (specs.state, shards.data_specs), shards.specs(kept))
        self.snapshot = snapshot.lower(first.state, self.data).compile()
        return kept

    def _threads(self, calls: int) -> tuple[int, int]:
        return 1, BLAS_THREADS  # two chains at once could reach their sums in a different order on each device

    def _agreed(self, value: Any) -> Any:
        return self.shards.greatest(value)

    def _run_chunk(self, chains: list[Chain], sweeps: np.ndarray, draws: int) -> list[tuple[Chain, Any]]:
        chain, out, same = jax.block_until_ready(self.chunk(chains[0], self.data, sweeps, np.int32(self.run.warmup)))
        if not same:
            raise SamplingError(
                f"By iteration {int(chain.iteration)}, the shards' copies of the shared parameters had come to differ, "
                "because their devices round differently. Use devices of one kind, on machines with the same "
                "processor, number of cores and libraries."
            )
        return [(chain, jax.tree.map(lambda leaf: np.asarray(leaf)[:draws], out))]

    def _take_snapshot(self, chain: Chain) -> Any:
        return self.shards.gather(super()._take_snapshot(chain))

    def _saved(self) -> Run:
        return replace(self._joined(), chains=[self.shards.gather(chain) for chain in self.run.chains])

    def sample_until(self, shortfall: Callable[[Draws], float], target_ess: float) -> None:
        super().sample_until(lambda draws: self._agreed(shortfall(draws)), target_ess)

    def finish(self) -> None:
        self.run.chains = self._saved().chains
        self.run.seconds = {phase: self._agreed(seconds) for phase, seconds in self.run.seconds.items()}
