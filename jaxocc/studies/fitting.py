"""A block of replicates of one scenario: simulated, and then fitted by one estimator until each has converged."""

import threading
import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxocc.engine import devices
from jaxocc.engine.loop import Draws
from jaxocc.engine.memory import BASE, bytes_of, memory_limit, require_memory
from jaxocc.engine.runtime import cores, precision
from jaxocc.engine.sampler import Chain, Data, Sampler
from jaxocc.fitting.experiment import Experiment
from jaxocc.storage.record import Settings
from jaxocc.studies import batch, rows
from jaxocc.studies.plan import Effort, Estimator, Scenario
from jaxocc.studies.truth import key_for

MOST_LANES = 1024
# On a CPU, more outcomes than these in a batch gain nothing, and make a short batch wasteful
_CACHED_OUTCOMES, _CACHED_REPLICATE = 4000, 10_000


def batch_width(estimator: Estimator, effort: Effort, device: Any, replicates: int, asked: int | None) -> int:
    """How many lanes go under one `vmap`. Refuses a study for which not even the least would fit in memory."""
    sizes = estimator.model._runner(Settings(accelerate=effort.accelerate)).footprint
    lane, workers = sizes.chain + sizes.sweep + effort.max_draws * sizes.draw, threads(device)
    least = BASE + sizes.shared + workers * (asked or 1) * effort.chains * lane
    require_memory(least, f"The estimator {estimator.name!r}", "Make the design, `max_draws` or `batch` smaller.")
    if asked:
        return asked * effort.chains
    room = (memory_limit() - BASE - sizes.shared) / 2 / workers
    if devices.batches_chains(device):
        most = min(room, devices.gpu_memory(device) / 2) / lane
    else:
        size = len(estimator.places)
        most = min(room / lane, max(_CACHED_OUTCOMES / size, effort.chains * (size <= _CACHED_REPLICATE)))
    width = max(1, int(min(most, MOST_LANES, effort.chains * replicates)))
    return width - width % effort.chains or 1


def block_size(width: int, effort: Effort) -> int:
    """Replicates that are saved together: a few batches, so that those that need more rounds can be packed."""
    return 4 * width // effort.chains if width > effort.chains else 1


def threads(device: Any) -> int:
    return 1 if devices.batches_chains(device) else cores()


@dataclass(frozen=True)
class Block:
    scenario: Scenario
    estimator: Estimator
    replicates: list[int]
    width: int


@dataclass
class Runner:
    effort: Effort
    variables: list[str] | None
    seed: int
    device: Any

    def __post_init__(self) -> None:
        self.programs, self.stop = batch.Programs(), threading.Event()

    def simulate(self, scenario: Scenario, replicates: list[int]) -> list[tuple[np.ndarray, Draws]]:
        """Each replicate's outcomes and true values."""
        generator = scenario.truth.experiment
        given = [(key_for(self.seed, each, scenario.name), scenario.truth.of(each)) for each in replicates]
        width = 8 if bytes_of(generator.data) + scenario.model._sampling().working_bytes < 10**6 else 1
        return [
            each
            for count, stack in batch.stacked(given, width)
            for each in batch.unstacked(self.programs(batch.simulate, type(generator), *stack, generator.data), count)
        ]

    def run(self, block: Block) -> list[dict[str, Any]]:
        """A record for each replicate."""
        with devices.running_on(self.device), precision():
            simulated = self.simulate(block.scenario, block.replicates)
            outcomes = [each[block.estimator.places] for each, _ in simulated]
            fits = (self._count if block.estimator.naive else self._sample)(block, outcomes)
        return [
            rows.record(block.scenario, block.estimator, replicate, truth, fit, self.variables)
            for replicate, (_, truth), fit in zip(block.replicates, simulated, fits, strict=True)
        ]

    def _count(self, block: Block, outcomes: list[np.ndarray]) -> list[rows.Fitted]:
        began = time.perf_counter()
        found = [block.estimator.experiment.naive(each) for each in outcomes]
        seconds = (time.perf_counter() - began) / len(found)
        return [
            rows.Fitted(jax.tree.map(lambda leaf: leaf[None, None], each), {}, "converged", seconds) for each in found
        ]

    def _start(self, block: Block, sampler: Sampler, data: Data, outcomes: list[np.ndarray]) -> list[Chain]:
        """Each replicate's lanes in turn."""
        seeds = [key_for(self.seed, each, block.scenario.name, "fit").view(np.int64)[0] for each in block.replicates]
        numbers = np.arange(self.effort.chains, dtype=np.uint32)
        given = [(seed, number, own) for seed, own in zip(seeds, outcomes, strict=True) for number in numbers]
        return [
            lane
            for count, stack in batch.stacked(given, block.width)
            for lane in batch.unstacked(self.programs(batch.start, sampler, *stack, data), count)
        ]

    def _sample(self, block: Block, outcomes: list[np.ndarray]) -> list[rows.Fitted]:
        """In rounds, after each of which the replicates that have converged or failed are left out."""
        experiment, effort, chains = block.estimator.experiment, self.effort, self.effort.chains
        sampling, data = block.estimator.model._sampling(effort.accelerate), jax.device_put(experiment.data)
        sampler = batch.lane_sampler(sampling.sampler, type(experiment))
        usual = sampling.warmup * (sampling.parts.pace if sampling.parts else 1)  # a sweep of parts is several of these
        warmup, lanes = usual if effort.warmup is None else effort.warmup, self._start(block, sampler, data, outcomes)
        loop = batch.BatchLoop(self.programs, self.stop, block.width, sampler, data, lanes, warmup, effort.thin)
        fits = [rows.Fitted({}, {}, "unconverged", 0.0) for _ in outcomes]
        active, have = fits, 0
        while active and have < effort.max_draws:
            more = min(effort.max_draws - have, max(effort.draws, have // 2))
            lanes, drawn, seconds = loop.round(lanes, more)
            have += more
            for place, fit in enumerate(active):
                own = slice(place * chains, (place + 1) * chains)
                fit.seconds += chains * seconds
                self._judge(experiment, fit, lanes[own], {name: values[own] for name, values in drawn.items()})
            lanes = [lane for place, lane in enumerate(lanes) if active[place // chains].status == "unconverged"]
            active = [fit for fit in active if fit.status == "unconverged"]
        return fits

    def _judge(self, experiment: Experiment, fit: rows.Fitted, lanes: list[Chain], draws: Draws) -> None:
        """Add a round to a replicate's fit, and give it its status."""
        if any(lane.state.broken for lane in lanes):
            fit.status = "failed"
            return
        fit.add(experiment.derive(draws))
        fit.means = {name: np.mean([lane.tracked[name].mean for lane in lanes], axis=0) for name in lanes[0].tracked}
        if rows.converged(experiment, fit.draws, self.variables, self.effort):
            fit.status = "converged"
