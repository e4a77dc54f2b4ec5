"""The one loop: Python over compiled chunks, for every model.

Chunks are sized by the clock, to keep the progress bar moving. Nothing else is: keys follow the iteration, and
convergence is judged at numbers of draws that follow from the draws themselves, so a seed fixes the result.
"""

import itertools
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxocc.engine import devices
from jaxocc.engine.compiled import compiled, persistent_cache
from jaxocc.engine.progress import Progress
from jaxocc.engine.runtime import cores, precision, release_memory
from jaxocc.engine.sampler import SLOTS, Chain, Data, Sampler, run_chunk, start_chain, take_snapshot
from jaxocc.errors import SamplingError

Draws = dict[str, np.ndarray]  # each (chain, draw, ...)
Reached = tuple[tuple[Draws, Draws], Any]  # a leg's draws and stats, and its snapshot if it has one

FIRST_CHECK = 200  # draws a chain before convergence is first judged
MANY_CHAINS = 8  # in a batch, which is then judged after half as many
FEWEST_DRAWS = 8  # kept even when time has run out, so that there is something to write
SNAPSHOTS = 64  # the most a chain keeps, unless they are small and its sampler asks for more
SNAPSHOT_BYTES = 2**24
_AHEAD = 4  # the most draws between snapshots that a run takes before it has grown to need so many
MOST_DRAWS, MOST_BYTES = 20_000, 2**29  # past either, an open-ended run thins what it holds by half
_SPARE_DRAWS = 3  # but it never keeps fewer than so many times the ESS that it needs, or it could never stop
EVEN_SWEEPS = 32  # over so many, the chains' sweeps cost about the same, and none waits long for another


class Leg(NamedTuple):
    """A part of a chunk: one call of the compiled program."""

    sweeps: list[int]  # before each draw
    snapshot: bool = False  # whether one is taken at its end


@dataclass
class Run:
    """Chains and what they have drawn: all that is needed to resume."""

    chains: list[Chain]
    warmup: int
    thin: int
    draws: Draws = field(default_factory=dict)
    stats: Draws = field(default_factory=dict)
    snapshots: dict[int, Draws] = field(default_factory=dict)  # by draw; each (chain, ...)
    seconds: dict[str, float] = field(default_factory=lambda: {"compile": 0.0, "warmup": 0.0, "sampling": 0.0})
    out_of_time: bool = False
    paces: list[int] | None = None  # in a model of independent parts, how many of each one's sweeps count as one
    device: str | None = None  # the kind that it last ran on
    plan: dict[str, Any] = field(default_factory=dict)  # what it is in the middle of, which only a checkpoint keeps

    @property
    def length(self) -> int:
        return next(iter(self.draws.values())).shape[1] if self.draws else 0

    @property
    def warmed_up(self) -> bool:
        return int(self.chains[0].iteration) >= self.warmup

    def forget(self) -> None:
        """Discard the draws."""
        self.draws, self.stats, self.snapshots = {}, {}, {}
        self.chains = [
            chain._replace(tracked=jax.tree.map(np.zeros_like, chain.tracked), count=np.zeros_like(chain.count))  # type: ignore[arg-type]
            for chain in self.chains
        ]

    def halve(self) -> None:
        """Keep every second draw, counting back from the last."""
        odd = (self.length + 1) % 2
        self.draws = {name: values[:, odd::2].copy() for name, values in self.draws.items()}
        self.stats = {name: values[:, odd::2].copy() for name, values in self.stats.items()}
        self.snapshots = {draw // 2: values for draw, values in self.snapshots.items() if draw % 2 == odd}
        self.thin *= 2


class Saver(Protocol):
    def offer(self, current: Callable[[], Run], now: bool = False) -> None:
        """Called between chunks, when the run is whole. It may save the run, and may raise to stop it."""


def snapshot_stride(length: int, most: int = SNAPSHOTS) -> int:
    """The spacing of snapshots in a run of `length` draws. It only ever doubles, so none is missed."""
    return 2 ** max(0, math.ceil(math.log2(max(length, 1) / most)))


def start_chains(
    sampler: Sampler, data: Data, seed: int, starts: list[dict[str, np.ndarray]], brief: bool = False
) -> list[Chain]:
    with devices.on_cpu(), precision(), persistent_cache():
        given = [(np.int64(seed), np.uint32(number), data, start) for number, start in enumerate(starts)]
        return [compiled(start_chain.lower(sampler, *each), brief)(*each) for each in given]


class Loop:
    """Advances a `Run`, on JAX's default device: its chains side by side on the cores, or in one batch on a GPU.

    A `brief` run is compiled quickly, and holds too little memory to be worth giving back.
    """

    chunk_seconds = 0.5
    stretch = 8  # a chunk may last this many times as long, to hold `EVEN_SWEEPS`
    checkpoint: Saver | None = None
    unpadded: Callable[[Draws], Draws] | None = None  # if the data are padded

    def __init__(
        self,
        sampler: Sampler,
        data: Data,
        run: Run,
        progress: Progress,
        deadline: float = math.inf,
        brief: bool = False,
    ) -> None:
        self.sampler, self.run, self.progress, self.deadline, self.brief = sampler, run, progress, deadline, brief
        self.pieces: list[tuple[Draws, Draws]] = []  # drawn, and not yet joined to the run's
        self.sweeps_per_chunk, self.device = SLOTS if brief else 1, devices.choose_device("auto")
        self.batched, run.device = devices.batches_chains(self.device), self.device.platform
        self.together = len(run.chains) if self.batched else 1  # chains in one call
        self.first_check = FIRST_CHECK // (2 if self.together >= MANY_CHAINS else 1)
        began = time.perf_counter()
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self._prepare(data)))
        self.snapshots = size and max(SNAPSHOTS, min(sampler.most_snapshots, SNAPSHOT_BYTES // size))
        run.seconds["compile"] += time.perf_counter() - began

    def _prepare(self, data: Data) -> Any:
        """Make the process ready to run chunks. Returns the shapes of a snapshot."""
        with precision(), persistent_cache():
            kept = self._compile(data)
        if not self.brief:
            release_memory()
        self.libraries = ThreadpoolController()  # only now has JAX loaded LAPACK
        return kept

    def _compile(self, data: Data) -> Any:
        """Put the data and chains on the device, and compile for them. Returns the shapes of a snapshot."""
        self.data, self.run.chains = jax.device_put((data, self.run.chains), self.device)
        first = self.run.chains[0]
        chain, pattern = self._pattern(first, self.data)
        counts = np.zeros(SLOTS, np.int32), np.int32(0)
        self.chunk = compiled(run_chunk.lower(self.sampler, [chain] * self.together, pattern, *counts), self.brief)
        self.snapshot = compiled(take_snapshot.lower(self.sampler, first.state, self.data), self.brief)
        return self.snapshot.out_info

    def _pattern(self, chain: Chain, data: Data) -> tuple[Chain, Data]:
        """Arguments of the shapes that a chunk is compiled for."""
        return chain, data

    def _run_chunk(self, chains: list[Chain], sweeps: np.ndarray, draws: int) -> list[tuple[Chain, Any]]:
        results = jax.block_until_ready(self.chunk(chains, self.data, sweeps, np.int32(self.run.warmup)))
        return [(chain, jax.tree.map(lambda leaf: np.asarray(leaf)[:draws], out)) for chain, out in results]

    def _take_snapshot(self, chain: Chain) -> Any:
        return self.snapshot(chain.state, self.data)

    def _threads(self, calls: int) -> tuple[int, int]:
        """How many calls run at once, and LAPACK's threads for each. More would fight the chains for the cores."""
        workers = min(cores(), calls)
        return workers, cores() // workers

    def _map(self, function: Callable[[list[Chain]], Any], calls: list[list[Chain]]) -> list[Any]:
        workers, threads = self._threads(len(calls))
        with self.libraries.limit(limits=threads, user_api="blas"), ThreadPoolExecutor(workers) as pool:
            return list(pool.map(function, calls))

    def _agreed(self, value: Any) -> Any:
        """A number that decides what is run next, which every process that shares the run must take to be the same."""
        return value

    def _late(self) -> bool:
        self.run.out_of_time = self._agreed(time.monotonic() - self.deadline) > 0
        return self.run.out_of_time

    def _must_stop(self) -> bool:
        """Asked before each chunk, when the run is whole, and so can be saved."""
        late = self._late()
        if self.checkpoint is not None:
            self.checkpoint.offer(self._saved, late)
        return late

    def _joined(self) -> Run:
        run = self.run
        if self.pieces:
            pieces, self.pieces = [(run.draws, run.stats)] * bool(run.draws) + self.pieces, []
            run.draws, run.stats = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *pieces)
        return run

    def _saved(self) -> Run:
        """The run as a checkpoint holds it."""
        return self._joined()

    def finish(self) -> None:
        """Leave the run as a `Fit` holds it."""

    def _travel(self, chains: list[Chain], legs: list[Leg]) -> tuple[list[Chain], list[list[Reached]]]:
        """Take these chains through the legs, without waiting for the others. What they drew is by leg, then chain."""
        reached = []
        with jax.default_device(self.device), precision():
            for sweeps, snapshot in legs:
                padded = np.pad(np.array(sweeps, np.int32), (0, SLOTS - len(sweeps)))
                results = self._run_chunk(chains, padded, len(sweeps))
                chains = [chain for chain, _ in results]
                if any(int(chain.fault) >= 0 for chain in chains):
                    break
                kept = [jax.device_get(self._take_snapshot(chain)) if snapshot else None for chain in chains]
                reached.append([(out, each) for (_, out), each in zip(results, kept, strict=True)])
        return chains, reached

    def _advance(self, legs: list[Leg], phase: str) -> list[Reached]:
        """Run one chunk on every chain. Returns what each leg gave, with the chains on the first axis."""
        began, chains, sweeps = time.perf_counter(), self.run.chains, sum(sum(leg.sweeps) for leg in legs)
        calls = [chains[first : first + self.together] for first in range(0, len(chains), self.together)]
        ends, reached = zip(*self._map(partial(self._travel, legs=legs), calls), strict=True)
        took, chains = self._agreed(time.perf_counter() - began), list(itertools.chain(*ends))
        for number, chain in enumerate(chains):
            if (fault := int(chain.fault)) >= 0:
                raise SamplingError(
                    f"The block `{self.sampler.stage_name(fault)}` gave a value that is not finite, in chain "
                    f"{number} at iteration {int(chain.iteration)}. Look for extreme starting values, priors or "
                    "covariates; if there are none, please report it as a bug."
                )
        self.run.chains = chains
        self.run.seconds[phase] += took
        fitting = sweeps * self.chunk_seconds / took
        wanted = max(fitting, min(EVEN_SWEEPS, self.stretch * fitting))
        self.sweeps_per_chunk = max(1, min(4 * self.sweeps_per_chunk, int(wanted)))
        self.progress.advance(sweeps)
        by_leg = zip(*reached, strict=True)
        return [jax.tree.map(lambda *leaves: np.stack(leaves), *itertools.chain(*leg)) for leg in by_leg]

    def warm_up(self) -> bool:
        """Finish the warm-up, unless time runs out first."""
        while (done := int(self.run.chains[0].iteration)) < self.run.warmup:
            if self._must_stop():
                return False
            self._advance([Leg([min(self.sweeps_per_chunk, self.run.warmup - done)])], "warmup")
        return True

    def glimpse(self, draws: int = FEWEST_DRAWS) -> None:
        """Take a few draws from chains that are not warmed up, and leave them where they were, to resume later."""
        run, chains, warmup = self.run, self.run.chains, self.run.warmup
        run.warmup, self.checkpoint = int(chains[0].iteration), None
        self.sample(run.length + draws)
        run.chains = [
            old._replace(tracked=new.tracked, count=new.count) for old, new in zip(chains, run.chains, strict=True)
        ]
        run.warmup, run.out_of_time = warmup, True

    def _legs(self, have: int, end: int, stride: Callable[[int], int]) -> list[Leg]:
        """From `have` draws to `end`. A leg stops at the next snapshot, or when its slots are full."""
        legs = []
        while have < end:
            count = min(end - have, SLOTS)
            if self.snapshots:
                spacing = stride(have + 1)
                count = min(count, spacing - have % spacing)
            have += count
            legs.append(Leg([self.run.thin] * count, bool(self.snapshots) and have % stride(have) == 0))
        return legs

    def sample(self, length: int, least_stride: int = 1) -> None:
        """Draw until the run has `length` draws a chain, or time runs out. `least_stride` is between snapshots."""
        run, have = self.run, self.run.length

        def stride(draws: int) -> int:
            # A snapshot ends a call, and each call maps its work space afresh. So few are taken only to be dropped
            ahead = min(length, _AHEAD * self.snapshots) if draws > FEWEST_DRAWS else 0
            return max(least_stride, snapshot_stride(max(draws, ahead), self.snapshots))

        while have < length and not ((late := self._must_stop()) and have >= FEWEST_DRAWS):
            end = min(FEWEST_DRAWS if late else length, length, have + max(1, self.sweeps_per_chunk // run.thin))
            if self.snapshots and end < length and (whole := end - end % stride(end)) > have:
                end = whole
            legs = self._legs(have, end, stride)
            for leg, (drawn, snapshot) in zip(legs, self._advance(legs, "sampling"), strict=True):
                if self.unpadded is not None:
                    drawn, snapshot = (self.unpadded(drawn[0]), drawn[1]), self.unpadded(snapshot or {})
                self.pieces.append(drawn)
                have += len(leg.sweeps)
                if leg.snapshot:
                    kept = {draw: each for draw, each in run.snapshots.items() if (draw + 1) % stride(have) == 0}
                    run.snapshots = kept | {have - 1: snapshot}
        self._joined().out_of_time = have < length

    def sample_until(self, shortfall: Callable[[Draws], float], target_ess: float) -> None:
        """Draw until `shortfall`, the factor by which the run still seems too short, is at most 1."""
        run, length = self.run, self.run.plan.setdefault("length", max(self.first_check, self.run.length))
        while True:
            self.sample(length)
            if run.out_of_time or (factor := shortfall(run.draws)) <= 1:
                return
            fitting = MOST_BYTES * run.length / sum(values.nbytes for values in run.draws.values())
            most = max(min(MOST_DRAWS, fitting), 2 * _SPARE_DRAWS * target_ess / len(run.chains))
            if run.length > most:
                run.halve()
            # The worst of many R-hats is a noisy guide, so a run that is nearly there grows in small steps.
            growth = max(1.15, min(2.0, factor**0.4, 1.05 * most / run.length))
            length = run.plan["length"] = 2 * math.ceil(run.length * growth / 2)
            expected = max(length, run.length * min(factor, 50))
            self.progress.expect("Sampling until converged", int(expected - run.length) * run.thin)
