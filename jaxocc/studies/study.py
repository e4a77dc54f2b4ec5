"""A study as the user meets it."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PositiveInt
from threadpoolctl import threadpool_limits

from jaxocc import display
from jaxocc.engine.devices import DeviceName, choose_device
from jaxocc.engine.memory import require_memory
from jaxocc.engine.progress import Progress
from jaxocc.errors import InputError, check_names, checked, counted, listing, warn
from jaxocc.fitting import config
from jaxocc.fitting.experiment import Experiment
from jaxocc.storage import guard
from jaxocc.storage.outputs import Outputs
from jaxocc.studies import fitting, plan, store
from jaxocc.studies.results import Results
from jaxocc.studies.tables import Tables
from jaxocc.surveys.census import Census

_SECTIONS = ("study", "data", "design", "model", "truth", "grid", "estimators", "fit")
_ROW_BYTES = 1000  # of a row of estimates, with the copies made in summarising it


class Study:
    """Simulate and fit many data sets. The arguments are the sections of a study's config.

    Args:
        model: `kind`, and the arguments of the model that makes the data.
        truth: its parameters: values, or priors such as "Normal(0, 1)" from which each replicate draws its own.
        design: the size of an invented survey.
        data: or else a `Surveys` or `Census`, whose layout and covariates are used with simulated results.
        grid: lists of values for keys of `truth`, `design` or `model`. Every combination is a scenario.
        estimators: by name, how each fitted model differs from `model`. By default `model` itself is fitted.
        fit: `chains`, `warmup`, `draws`, `max_draws`, `thin`, `target_ess`, `max_rhat` and `accelerate`.
        variables: the parameters to estimate and to wait for. By default, all that a fit's summary shows.
    """

    _input_files: Sequence[Path] = ()

    @checked
    def __init__(
        self,
        model: Mapping[str, Any],
        truth: Mapping[str, Any],
        *,
        design: Mapping[str, Any] | None = None,
        data: Any = None,
        grid: Mapping[str, Any] | None = None,
        estimators: Mapping[str, Mapping[str, Any]] | None = None,
        fit: Mapping[str, Any] | None = None,
        variables: Annotated[list[str], Field(min_length=1)] | None = None,
        replicates: PositiveInt = 100,
        seed: Annotated[int, Field(ge=0, lt=2**63)] = 0,
    ) -> None:
        self._effort, self._variables = plan.effort(**fit or {}), variables
        self._replicates, self._seed = replicates, seed
        self._grid = plan.as_json(grid or {})
        self._scenarios = plan.plan_scenarios(model, truth, data, design or {}, grid or {}, estimators or {}, seed)
        fitted = (each.experiment for scenario in self._scenarios for each in scenario.estimators)
        check_names(variables or [], {name: 0 for each in fitted for name in each.reported()}, "variable")
        given = {"model": model, "truth": truth, "design": design or {}, "estimators": estimators or {}}
        self._given = plan.as_json(given)
        rest = {"grid": self._grid, "fit": asdict(self._effort), "variables": variables, "seed": seed}
        self._inputs = guard.flattened(self._given | rest)
        if data is not None:
            models = [
                *(each.model for each in self._scenarios),
                *(each.model for scenario in self._scenarios for each in scenario.estimators),
            ]
            unread = isinstance(data, Census) and not any(each._definition.source is data for each in models)
            self._inputs |= guard.data_fingerprint(data._without_covariates() if unread else data)

    @classmethod
    @checked
    def from_config(cls, path: Path) -> "Study":
        """Read a study's TOML file."""
        sections = config.parse(path, _SECTIONS)
        _, source_class, options = config.model_options(sections["model"], path)
        check_names(sections["study"], ["replicates", "seed", "variables"], f"[study] key in {path.name}:")
        check_names(sections["fit"], config.keys(plan.effort), f"[fit] key in {path.name}:")
        if not all(isinstance(each, dict) for each in sections["estimators"].values()):
            raise InputError(f"In {path.name}, give each estimator a section of its own, such as [estimators.simple].")
        study = cls(
            options | {"kind": sections["model"]["kind"]},
            config.located(sections["truth"], path),
            data=config.read_source(sections["data"], source_class, path) if sections["data"] else None,
            estimators={name: config.located(each, path) for name, each in sections["estimators"].items()},
            design=sections["design"],
            grid=sections["grid"],
            fit=sections["fit"],
            **sections["study"],
        )
        study._input_files = [path, *config.input_paths(sections, path)]
        return study

    @checked
    def run(
        self,
        out: Path | None = None,
        *,
        replicates: PositiveInt | None = None,
        batch: PositiveInt | None = None,
        overwrite: bool = False,
        progress: bool | None = None,
        device: DeviceName = "auto",
    ) -> Results:
        """Simulate and fit every replicate.

        Args:
            out: a folder for `estimates.csv`, `summary.csv` and `report.html`. The same call then resumes from it.
            replicates: this many, in place of the study's. More can be added to a folder later.
            batch: how many replicates go under one `vmap`. By default it follows the memory and the device.
            overwrite: whether to discard what the folder holds of a different study.
        """
        count, where = replicates or self._replicates, choose_device(device)
        pairs = [(scenario, each) for scenario in self._scenarios for each in scenario.estimators]
        rows = count * sum(self._entries(each.experiment) for _, each in pairs)
        require_memory(rows * _ROW_BYTES, f"A study of {rows:,} estimates", "Use fewer `replicates` or `variables`.")
        distinct = {each.experiment: each for _, each in pairs}
        widths = {key: fitting.batch_width(each, self._effort, where, count, batch) for key, each in distinct.items()}
        for scenario in self._scenarios:
            for replicate in range(1, count + 1) if scenario.truth.priors else ():
                scenario.truth.of(replicate)  # a prior may give a value that the model refuses
        with ExitStack() as stack:
            records: list[dict[str, Any]] = []
            if out is not None:
                stack.enter_context(guard.holding(out / ".lock", out))
                outputs = Outputs(out, "study", overwrite, self._input_files)
                records = store.open_store(outputs, self._inputs)
                if (held := max((each["replicate"] for each in records), default=0)) > count:
                    raise InputError(
                        f"{out} already holds {held:,} replicates. Ask for as many, or choose another folder."
                    )
            done, blocks = {(each["scenario"], each["estimator"], each["replicate"]) for each in records}, []
            for scenario, estimator in pairs:
                left = [n for n in range(1, count + 1) if (scenario.name, estimator.name, n) not in done]
                size = fitting.block_size(width := widths[estimator.experiment], self._effort)
                blocks += [
                    fitting.Block(scenario, estimator, left[n : n + size], width) for n in range(0, len(left), size)
                ]

            def keep(new: list[dict[str, Any]]) -> None:
                records.extend(new)
                if out is not None:
                    store.append(out, new)

            runner = fitting.Runner(self._effort, self._variables, self._seed, where)
            _run_blocks(runner, sorted(blocks, key=lambda block: block.replicates[0]), keep, progress)
            results = Results(self, records)
            if out is not None:
                results._write(outputs)
        if not results.converged:
            warn(results._tables.verdict)
        return results

    def _entries(self, experiment: Experiment) -> int:
        names = (name for name in experiment.reported() if name in (self._variables or [name]))
        return sum(math.prod(experiment.shape(name)) for name in names)

    def _tabulate(self, records: list[dict[str, Any]]) -> Tables:
        return Tables(self._scenarios, list(self._grid), self._effort, records)

    def _facts(self) -> list[tuple[str, str]]:
        def shown(options: Mapping[str, Any]) -> str:
            return "; ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in options.items())

        effort, first = self._effort, self._scenarios[0]
        rows = [(name.capitalize(), shown(self._given[name])) for name in ("model", "design", "truth")]
        rows += [
            ("Scenarios", f"{len(self._scenarios):,}" + f": {shown(self._grid)}" * bool(self._grid)),
            ("Estimators", listing((f'"{each.name}"' for each in first.estimators), 40)),
            (
                "Sampling",
                f"{counted(effort.chains, 'chain')} of {effort.draws:,} to {effort.max_draws:,} draws, until R-hat is "
                f"at most {effort.max_rhat:g} and the effective sample size at least {effort.target_ess:g}",
            ),
            ("Seed", str(self._seed)),
            *(("Left out", str(each)) for each in first.model._description().left_out),
        ]
        return [(heading, text) for heading, text in rows if text]

    def __repr__(self) -> str:
        return "\n".join(["Study", *(f"  {heading:10}  {text}" for heading, text in self._facts())])

    def _repr_html_(self) -> str:
        return display.panel("Study", rows=self._facts())


def _run_blocks(
    runner: fitting.Runner, blocks: list[fitting.Block], keep: Callable[[list[Any]], None], progress: bool | None
) -> None:
    """A thread for each core. On a signal, they stop at the end of their chunks."""
    with (
        guard.Signals() as signals,
        Progress(progress, "fits") as bar,
        threadpool_limits(1, "blas"),
        ThreadPoolExecutor(fitting.threads(runner.device)) as pool,
    ):
        bar.expect("Fitting", sum(len(block.replicates) for block in blocks))
        waiting = {pool.submit(runner.run, block) for block in blocks}
        try:
            while waiting:
                finished, waiting = wait(waiting, 0.2, FIRST_COMPLETED)
                for each in finished:
                    keep(each.result())
                    bar.advance(len(each.result()))
                signals.stop()
        finally:
            runner.stop.set()
            pool.shutdown(cancel_futures=True)
