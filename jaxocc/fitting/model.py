"""What every model does the same way: fitting, and saying what it will fit."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Generic, Literal, Protocol, Self, TypeVar

import jax
import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from jaxocc import display
from jaxocc.engine import methods
from jaxocc.engine.devices import DeviceName
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError, checked, warn
from jaxocc.fitting.experiment import Experiment
from jaxocc.fitting.runner import Runner
from jaxocc.fitting.sampling import Sampling
from jaxocc.formulas.formula import Formula
from jaxocc.results import density
from jaxocc.results.analysis import Analysis
from jaxocc.results.description import Description
from jaxocc.storage.checkpoint import checkpointing
from jaxocc.storage.definition import Definition
from jaxocc.storage.record import Record, Settings


class _Fitted(Protocol):
    @classmethod
    def _of(cls, model: Any, record: Record) -> Self: ...


F = TypeVar("F", bound=_Fitted)


class Model(ABC, Generic[F]):
    """A subclass checks its input, sets the attributes below, and supplies five hooks.

    Attributes:
        _kind: its name in a config and in `registry`.
        _fit_class: its subclass of `Fit`.
        _source: the `Surveys` or `Census`.
        _arguments: the constructor's other arguments as JSON, with every choice made from the data filled in, so
            that a stored fit keeps its meaning when a default changes.
        _stored: arrays that another machine or release might derive differently, such as eigenvectors and knots.
            They are saved with a fit, and are here before `__init__` runs when one is loaded.
        _notes: what the user should know, which is printed, reported and stored. `_note` adds to it.
    """

    _kind: ClassVar[str]
    _fit_class: type[F]
    _source: Any
    _arguments: dict[str, Any]
    _stored: Mapping[str, np.ndarray] = {}
    _notes: Sequence[str] = ()

    @abstractmethod
    def _sampling(self, accelerate: bool = True) -> Sampling: ...

    @abstractmethod
    def _variables(self) -> Variables: ...

    @abstractmethod
    def _description(self) -> Description: ...

    @abstractmethod
    def _analysis(self) -> Analysis: ...

    @abstractmethod
    def _experiment(self) -> Experiment: ...

    @checked
    def fit(
        self,
        seed: Annotated[int, Field(ge=0, lt=2**63)] | None = None,
        *,
        chains: PositiveInt | None = None,
        warmup: NonNegativeInt | None = None,
        draws: PositiveInt | None = None,
        thin: PositiveInt = 1,
        target_ess: PositiveFloat = 400,
        max_minutes: PositiveFloat | None = None,
        init: Any = None,
        method: Literal["gibbs", "nuts", "laplace", "vi", "map"] = "gibbs",
        accelerate: bool = True,
        progress: bool | None = None,
        device: DeviceName = "auto",
        checkpoint: Path | None = None,
        shards: PositiveInt | None = None,
    ) -> F:
        """Sample the posterior.

        Args:
            seed: the same seed gives the same draws. Without one, one is chosen and kept as `fit.seed`.
            chains: how many chains, each from its own dispersed start. They share the cores. By default 4; or on a
                GPU, without `draws` or `init`, as many as fill it, up to 16.
            warmup: sweeps a chain spends tuning itself, which are discarded.
            draws: draws to keep from each chain. Without it, the run goes on until R-hat is at most 1.01 and the
                effective sample size reaches `target_ess`, for every reported parameter.
            thin: sweeps for each draw kept.
            max_minutes: stop by then, converged or not. Without `draws`, the default is 60.
            init: starting values by parameter name, on the scale of `fit.posterior`; or a list, one for each chain.
            method: for the occupancy models, also NumPyro's "nuts"; or an approximation, "laplace", "vi" or "map".
            accelerate: False runs the paper's plain Gibbs sweep, which reaches the same posterior more slowly.
            progress: whether to show progress. By default, only in a terminal or a notebook.
            device: "cpu" or "gpu". By default, a GPU if JAX sees one and the model is large enough to gain.
            checkpoint: a file in which to save the run as it goes. The same call then resumes from it.
            shards: for Occupancy or FastOcc, split the sites and visits of a large fit over the first so many of
                `jax.devices()`. After `jax.distributed.initialize()`, every process must make the same call.
        """
        settings = Settings(secrets.randbits(31) if seed is None else seed, target_ess, accelerate, method)
        runner = self._runner(settings)
        plan = runner.plan(
            chains=chains,
            warmup=warmup,
            draws=draws,
            thin=thin,
            max_minutes=max_minutes,
            init=init,
            device=device,
            shards=shards,
        )
        options = runner.options(plan, seed)
        if plan.shards is not None:
            settings = replace(settings, seed=runner.agreed_seed(plan.shards, options, checkpoint is not None))
        with checkpointing(checkpoint, self._definition, options, plan.starts) as saver:
            model = self
            if saver is not None:
                settings = replace(settings, seed=saver.choose_seed(settings.seed))
                if saver.arrays is not self._stored:
                    model = self._restore(self._source, self._arguments, saver.arrays, self._notes)
            record = model._runner(settings).run(plan, progress, saver)
        return self._fit_class._of(model, record)

    def log_density(self, params: Any) -> jax.Array:
        """The log of the joint density of the data and `params`, up to a constant. It works under jit, grad and vmap.

        `params` is a dict of every parameter, random effects included, on the scale of `fit.posterior`; `fit.params()`
        gives one. The occupancy models marginalise occupancy. Multistate takes `true_state` too, as integers.
        """
        variables = self._variables()
        return density.evaluate(self._analysis().density(variables), variables, params)

    @staticmethod
    def _formula_variables(text: str, role: str) -> list[str]:
        """The columns that one of its formulas reads."""
        return Formula(text, role).variables

    def _note(self, message: str) -> None:
        self._notes = [*self._notes, message]
        warn(message)

    def _keep_notes(self, warnings: Iterable[str]) -> None:
        """Add warnings from reading the data to the notes, so that they are printed, reported and stored."""
        known = (*self._notes, *(f"Left out {each}" for each in self._description().left_out))
        self._notes = [*self._notes, *(each for each in dict.fromkeys(warnings) if not each.startswith(known))]

    @property
    def _definition(self) -> Definition:
        return Definition(self._kind, self._source, self._arguments, self._stored)

    @classmethod
    def _given(cls, stored: Mapping[str, np.ndarray], source: Any, /, **arguments: Any) -> Self:
        """A model that takes these arrays, and does not derive them."""
        model = cls.__new__(cls)
        model._stored = stored
        cls.__init__(model, source, **arguments)  # type: ignore[call-arg]
        return model

    @staticmethod
    def _shared(source: Any) -> dict[str, np.ndarray]:
        """Those of its stored arrays that are the same for every species, and slow to derive."""
        return {}

    @staticmethod
    def _lacks_evidence(source: Any, names: Sequence[str]) -> dict[str, str]:
        """Those of these species of which it could say nothing, each with the reason."""
        return {}

    @classmethod
    def _restore(
        cls, source: Any, arguments: dict[str, Any], stored: Mapping[str, np.ndarray], notes: Sequence[str]
    ) -> Self:
        model = cls._given(stored, source, **arguments)
        model._notes = notes  # some were about choices that are now among the arguments
        return model

    def _with(self, **changes: Any) -> Self:
        """A model of the same data, with some arguments changed."""
        return type(self)(self._source, **self._arguments | changes)  # type: ignore[call-arg]

    def _laplace(self) -> Sampling:
        """Its Laplace approximation, as a sampler whose warm-up finds the mode."""
        raise InputError(f'method="laplace" is not built for {type(self).__name__}. Leave it out.')

    def _runner(self, settings: Settings) -> Runner:
        name, sampling = type(self).__name__, self._sampling(settings.accelerate)
        if settings.method == "laplace":
            sampling = replace(self._laplace(), warmup=methods.WARMUP["laplace"])
        elif settings.method != "gibbs":
            if sampling.program is None:
                raise InputError(
                    f'{name}\'s true states are discrete, and cannot be marginalised. Only method="gibbs" fits it.'
                )
            sampler = methods.sampler_for(settings.method, sampling.program)
            sampling = replace(sampling, sampler=sampler, warmup=methods.WARMUP[settings.method], pad=None, brief=False)
        return Runner(name, sampling, self._variables(), self._definition, self._notes, settings)

    def __repr__(self) -> str:
        return str(self._description())

    def _repr_html_(self) -> str:
        description = self._description()
        return display.panel(description.title, rows=description.facts)
