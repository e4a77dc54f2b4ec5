"""From the options of a fit to a finished run: the starts, the device, the memory, and which loop."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import jax

from jaxocc._version import __version__
from jaxocc.engine import methods
from jaxocc.engine.convergence import shortfalls
from jaxocc.engine.devices import Device, DeviceName, choose_device, running_on
from jaxocc.engine.loop import FEWEST_DRAWS, Draws, Loop, Run, start_chains
from jaxocc.engine.memory import Footprint, require_memory
from jaxocc.engine.parts import PartsLoop
from jaxocc.engine.progress import Progress
from jaxocc.engine.runtime import precision, release_memory
from jaxocc.engine.sampler import Arrays, Data
from jaxocc.engine.sharded_loop import ShardedLoop, start_sharded
from jaxocc.engine.sharding import Shards, choose_devices
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError
from jaxocc.fitting.sampling import Sampling
from jaxocc.storage.chains import restore_chains
from jaxocc.storage.checkpoint import Checkpoint, hash_of
from jaxocc.storage.definition import Definition
from jaxocc.storage.packing import pack_run, stored_chains, unpack_run
from jaxocc.storage.record import Record, Settings

DEFAULT_CHAINS, DEFAULT_MINUTES = 4, 60


@dataclass(frozen=True)
class Plan:
    """A new run's options, checked. `warmup` and `draws` are None where they are left to the sampler."""

    starts: list[Arrays]  # one for each chain
    warmup: int | None
    draws: int | None
    thin: int
    deadline: float
    device: Device
    shards: Shards | None
    data: Data  # that the shards were dealt from
    memory: int  # in bytes
    copies: int | None = None  # chains from each start, if that is left to us. A checkpoint keeps those that it has


@dataclass(frozen=True)
class Runner:
    """One model under one choice of settings. `sampling` is that of the chosen method."""

    name: str
    sampling: Sampling
    variables: Variables
    definition: Definition
    notes: Sequence[str]
    settings: Settings

    @cached_property
    def _padded(self) -> Data:
        return self.sampling.data if self.sampling.pad is None else self.sampling.pad(self.sampling.data)

    def _data(self, starts: Sequence[Arrays] = (), stored: Sequence[Arrays] = ()) -> Data:
        """Padded, unless the user's starting values or the stored chains are not."""
        sampler, plain, padded = self.sampling.sampler, self.sampling.data, self._padded
        if padded is plain or any(starts) or (stored and restore_chains(sampler, padded, stored[:1]) is None):
            return plain
        return padded

    @cached_property
    def footprint(self) -> Footprint:
        sampling = self.sampling
        return Footprint.of(sampling.sampler, self._padded, self.definition.table_bytes, sampling.working_bytes)

    def starts(self, init: Any, chains: int | None) -> list[Arrays]:
        starts = list(init) if isinstance(init, list | tuple) else None
        chains = chains or (len(starts) if starts else 1 if self.settings.approximate else DEFAULT_CHAINS)
        starts = starts if starts is not None else [{} if init is None else init] * chains
        if len(starts) != chains or not all(isinstance(start, Mapping) for start in starts):
            raise InputError(f"`init` should map parameter names to values, or list {chains} such, one for each chain.")
        return [self.variables.parse(start, "starting value") for start in starts]

    def plan(
        self,
        *,
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        thin: int = 1,
        max_minutes: float | None = None,
        init: Any = None,
        device: DeviceName = "auto",
        shards: int | None = None,
    ) -> Plan:
        """From the arguments of `Model.fit`. It refuses a run that would not fit in memory."""
        chains, draws = methods.lengths(self.settings.method, chains, draws, self.sampling.approximate_draws)
        if warmup == 0 and (method := self.settings.method) in methods.SEARCHING:
            raise InputError(f'With method="{method}", `warmup` counts the steps of the search. Leave it out.')
        deadline, starts = _deadline(max_minutes, draws), self.starts(init, chains)
        where = choose_device(device) if shards else self.footprint.device(device, len(starts))
        data = self._data(starts)
        split = None if shards is None else self._shards(data, shards, where.platform)
        share = None if split is None else len(split.local) / len(split.devices)
        free = chains is None and draws is None and init is None and shards is None
        copies = self.footprint.copies(where, len(starts)) if free else None
        memory = self.footprint.total((copies or 1) * len(starts), draws, share)
        require_memory(memory, "This fit", "Use fewer `chains`, fewer `draws` with more `thin`, or a smaller model.")
        return Plan(starts, warmup, draws, thin, deadline, where, split, data, memory, copies)

    def _shards(self, data: Data, count: int, platform: str) -> Shards:
        if self.sampling.partition is None:
            raise InputError(f"Only Occupancy and FastOcc can be sharded, not {self.name}. Leave out `shards`.")
        partition = self.sampling.partition(data, count)
        if (method := self.settings.method) != "gibbs":
            raise InputError(f'Only method="gibbs" can be sharded, not "{method}". Leave out one or the other.')
        return Shards(self.sampling.sampler, partition, choose_devices(count, platform))

    def options(self, plan: Plan, seed: int | None) -> dict[str, Any]:
        """Those that decide the draws, as the user gave them."""
        lengths = {"chains": len(plan.starts), "warmup": plan.warmup, "draws": plan.draws, "thin": plan.thin}
        return asdict(self.settings) | {"seed": seed} | lengths | {"init": hash_of(plan.starts)}

    def agreed_seed(self, shards: Shards, options: dict[str, Any], checkpointed: bool) -> int:
        """Make sure that every process of a sharded fit runs the same thing. Without a seed, each chose its own."""
        if checkpointed and shards.spans_processes:
            raise InputError(
                "A fit that is sharded over several processes cannot keep a checkpoint, since each would write and "
                "resume on its own. Leave out `checkpoint`, or use the devices of one process."
            )
        inputs = __version__, jax.__version__, self.definition.arguments, self.sampling.data
        shards.require_same("their data or model", *inputs)
        shards.require_same("the options of `fit`", options)
        return shards.greatest(self.settings.seed)

    def run(self, plan: Plan, progress: bool | None, checkpoint: Checkpoint | None = None) -> Record:
        sampler, data = self.sampling.sampler, self._data(plan.starts, checkpoint.chains if checkpoint else ())
        if checkpoint and plan.copies is None and len(checkpoint.chains) > len(plan.starts):
            raise InputError(
                f"The checkpoint {checkpoint.path} began on a GPU, with {len(checkpoint.chains)} chains. Leave out "
                "`chains`; or start afresh, by deleting that file or, in a command, adding --overwrite."
            )
        if plan.shards is not None and plan.data is not data:
            plan = replace(plan, shards=self._shards(data, len(plan.shards.devices), plan.device.platform))
        with running_on(plan.device), Progress(progress) as bar:
            run = None if checkpoint is None else checkpoint.begin(sampler, data, self.definition.arrays)
            run = run or self._start(data, plan)
            if not run.plan.get("finished"):
                self._advance(run, data, plan.draws, plan.deadline, bar, checkpoint, plan.shards)
                if checkpoint is not None and not run.out_of_time:
                    checkpoint.save(replace(run, plan={"finished": True}))
        return self._record(run)

    def restore(self, record: Record) -> tuple[Run, Data]:
        """With the arrays that its chains run on."""
        sampling, data = self.sampling, self._data(stored=stored_chains(record))
        return unpack_run(record, sampling.sampler, data, self.variables.startable, sampling.warmup), data

    def extend(
        self, record: Record, draws: int | None, max_minutes: float | None, device: DeviceName, progress: bool | None
    ) -> Record:
        draws = methods.lengths(self.settings.method, None, draws, self.sampling.approximate_draws)[1]
        deadline = _deadline(max_minutes, draws)
        with running_on(self.footprint.device(device, record.posterior.sizes["chain"])), Progress(progress) as bar:
            run, data = self.restore(record)
            self._advance(run, data, draws, deadline, bar)
        return self._record(run)

    def _start(self, data: Data, plan: Plan) -> Run:
        began, sampling = time.perf_counter(), self.sampling
        given = sampling.sampler, data, self.settings.seed, plan.starts * (plan.copies or 1)
        chains = start_chains(*given, sampling.brief) if plan.shards is None else start_sharded(plan.shards, *given)
        run = Run(chains, sampling.warmup if plan.warmup is None else plan.warmup, plan.thin)
        run.seconds["compile"] = time.perf_counter() - began
        return run

    def _record(self, run: Run) -> Record:
        if not self.sampling.brief:
            release_memory()
        groups = pack_run(run, self.sampling.sampler, self.variables, self.sampling.pad is not None)
        return Record.of(groups, self.definition, self.notes, self.settings, run)

    def _shortfall(self, draws: Draws) -> float:
        posterior = self.variables.label(self.variables.derive(draws))
        return float(
            shortfalls(posterior, self.variables.monitored(posterior), self.settings.target_ess)["factor"].max()
        )

    def _advance(
        self,
        run: Run,
        data: Data,
        draws: int | None,
        deadline: float,
        bar: Progress,
        checkpoint: Checkpoint | None = None,
        shards: Shards | None = None,
    ) -> None:
        """Take `run` on by `draws`, or to convergence."""
        with precision():
            parts, given = self.sampling.parts, (self.sampling.sampler, data, run, bar, deadline)
            if shards is not None:
                loop: Loop = ShardedLoop(shards, *given)
            else:
                loop = Loop(*given, self.sampling.brief) if parts is None else PartsLoop(parts, *given)
            loop.checkpoint = checkpoint
            loop.unpadded = None if data is self.sampling.data else self.variables.unpadded
            length = (
                run.plan.get("length", loop.first_check)
                if draws is None
                else run.plan.setdefault("length", run.length + draws)
            )
            sweeps = max(0, length - run.length) * run.thin
            if self.settings.method in methods.SEARCHING:
                bar.expect("Searching", None)
            else:
                bar.expect("Warming up", max(0, run.warmup - int(run.chains[0].iteration)) + sweeps)
            if not loop.warm_up():
                loop.glimpse(1 if self.settings.method == "map" else FEWEST_DRAWS)
                return loop.finish()
            bar.expect("Sampling", sweeps)
            if draws is not None:
                loop.sample(length)
            elif isinstance(loop, PartsLoop):
                loop.sample_each(self.settings.target_ess)
            else:
                loop.sample_until(self._shortfall, self.settings.target_ess)
            loop.finish()


def _deadline(max_minutes: float | None, draws: int | None) -> float:
    return time.monotonic() + 60 * (max_minutes or (math.inf if draws else DEFAULT_MINUTES))
