"""Multistate as the user meets it: a checked census in, a sampler's arrays out."""

import secrets
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import jax
import jax.random as jr
import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, PositiveFloat

from jaxocc.engine.compiled import persistent_cache
from jaxocc.engine.convergence import shortfalls
from jaxocc.engine.devices import on_cpu
from jaxocc.engine.loop import Draws
from jaxocc.engine.parts import Parts
from jaxocc.engine.runtime import precision
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError, checked, counted, listing
from jaxocc.fitting.model import Model
from jaxocc.fitting.sampling import Sampling
from jaxocc.multistate import derived, identification
from jaxocc.multistate.analysis import MultistateAnalysis
from jaxocc.multistate.arrays import Data
from jaxocc.multistate.experiment import MultistateExperiment, simulate
from jaxocc.multistate.fit import MultistateFit
from jaxocc.multistate.regression import advice, layout
from jaxocc.multistate.regression import sweep as regression_sweep
from jaxocc.multistate.sampler import rounds, sweep
from jaxocc.multistate.structure import Formulas, Structure
from jaxocc.results.description import Description
from jaxocc.sampling.priors import Prior, read_priors
from jaxocc.storage.definition import Definition
from jaxocc.surveys.census import Census

_PRIORS = {"transition": ("Dirichlet",), "initial": ("Dirichlet",), "error_rate": ("Beta",)}
_FEWEST_PARTS = 5  # from this many independent quadrats, each runs only until it has converged
_SCANS = 4  # of such a quadrat in a sweep, at the least
_CACHED_READINGS = 2000  # under one vmap on a CPU; more gain nothing, and a slow quadrat would hold up the others


def _prior_families(formulas: Formulas) -> dict[str, tuple[str, ...]]:
    families: dict[str, tuple[str, ...]] = dict(_PRIORS)
    for name, regression in (("transition", formulas.transition), ("error_rate", formulas.error)):
        if regression is not None:
            del families[name]
            families |= regression.prior_families
    return families | (layout.NEIGHBORHOOD_PRIORS if formulas.neighborhood else {})


class Multistate(Model[MultistateFit]):
    """Transitions among states at fixed points that are sometimes read off their mark (Fukaya et al.).

    Args:
        census: the data.
        kernel: where a reading that misses its mark lands. "isotropic" has one bandwidth, "diagonal" one for each
            axis, and "full" adds a correlation. With "none", the non-spatial model, it lands anywhere in the quadrat.
        max_bandwidth: the top of each bandwidth's uniform prior (the paper's U), in the units of x and y. By default,
            the longest side of a quadrat.
        shared_transition: whether all quadrats have one transition matrix. All else is each quadrat's own.
        transition: a formula for the log odds of each move against staying, such as "warmed + (1 | quadrat)".
        error: a formula for the log odds of a miss, such as "observer". All quadrats then share one kernel.
        neighborhood: whether a state's chance of taking a point follows its share of the points around. Without
            `transition`, all quadrats then share the other odds.
        priors: NumPyro distributions, or text such as "Beta(1, 4)", for `error_rate` (the paper's e; Beta), `initial`
            (phi; Dirichlet) and the columns of `transition` (P; Dirichlet, with a row for each "from" state if they
            differ). With formulas: `transition_coef`, `error_coef` and `neighborhood_coef` (Normal), each sd
            (HalfNormal), and `neighborhood_bandwidth` (LogNormal).
    """

    _kind, _fit_class = "multistate", MultistateFit

    @checked
    def __init__(
        self,
        census: Census,
        kernel: Literal["isotropic", "diagonal", "full", "none"] = "diagonal",
        *,
        max_bandwidth: PositiveFloat | None = None,
        shared_transition: bool = False,
        transition: str | None = None,
        error: str | None = None,
        neighborhood: bool = False,
        priors: dict[str, Any] | None = None,
    ) -> None:
        self._source, self._notes = census, census._notes
        if shared_transition and transition is not None:
            raise InputError(
                '`transition` says what the quadrats share: "1" is one matrix. Remove `shared_transition`.'
            )
        formulas = Formulas.of(census, transition, error, neighborhood)
        given = read_priors(priors, _prior_families(formulas))
        uniform = Prior.of("Dirichlet", 1)
        self._priors = {"transition": uniform, "initial": uniform, "error_rate": Prior.of("Beta", 1, 1)} | given
        self._structure = structure = Structure(
            census, kernel, max_bandwidth, shared_transition and not neighborhood, self._priors, formulas
        )
        self._data = structure.data
        if kernel != "none" and structure.max_bandwidth < structure.spacing / 2:
            self._note(
                f"`max_bandwidth` is {structure.max_bandwidth:g}, but neighbouring points are about "
                f"{structure.spacing:g} apart, so a missed reading can hardly reach one. Give it in the units of x "
                "and y."
            )
        self._arguments = {
            "kernel": kernel,
            "max_bandwidth": structure.max_bandwidth,
            "shared_transition": shared_transition,
            "priors": {name: str(prior) for name, prior in given.items()},
        }
        if self._data.has_formula:
            self._arguments |= {"transition": transition, "error": error, "neighborhood": neighborhood}
        for message in advice.warnings(census, formulas.transition, formulas.error):
            self._note(message)
        self._notes = [*self._notes, *advice.remarks(formulas.transition)]

    @property
    def _definition(self) -> Definition:
        """Covariates that no formula could read are not stored, so they cannot make a checkpoint another run's."""
        source = self._source if self._data.has_formula else self._source._without_covariates()
        return super()._definition._replace(source=source)

    def _check_values(self, values: dict[str, np.ndarray]) -> None:
        structure = self._structure
        for name, axis, over in (("transition", -2, "each column (the moves from one state)"), ("initial", -1, "it")):
            if name in values:
                totals = values[name].sum(axis=axis, keepdims=True)
                if (values[name] < 0).any() or (np.abs(totals - 1) > 0.005).any():
                    raise InputError(f"{name} must hold probabilities, and {over} must sum to 1.")
                values[name] = np.maximum(values[name] / totals, 1e-12)
        if self._data.shared and "transition" in values and np.ptp(values["transition"], axis=0).any():
            raise InputError("With `shared_transition`, give one transition matrix for all quadrats.")
        if "error_rate" in values:
            if ((values["error_rate"] < 0) | (values["error_rate"] > 1)).any():
                raise InputError("error_rate must lie between 0 and 1.")
            values["error_rate"] = np.clip(values["error_rate"], 1e-12, 1 - 1e-12)
        if (bandwidth := values.get("bandwidth")) is not None:
            if ((bandwidth <= 0) | (bandwidth > structure.max_bandwidth)).any():
                raise InputError(
                    f"bandwidth must be above 0, and at most `max_bandwidth`, {structure.max_bandwidth:g}."
                )
            if structure.kernel == "isotropic" and np.ptp(bandwidth, axis=-1).any():
                raise InputError('An isotropic kernel has one bandwidth. Give one number, or use kernel="diagonal".')
        if (np.abs(values.get("bandwidth_corr", 0)) >= 1).any():
            raise InputError("bandwidth_corr must lie strictly between -1 and 1.")
        for name in {"bandwidth", "bandwidth_corr"} & set(values) if structure.error and self._data.named else ():
            if np.ptp(values[name], axis=0).any():
                raise InputError(f"With `error`, all quadrats share one kernel. Give one {name} for all.")
        for name in (each for each in values if each.endswith(("_sd", "_bandwidth"))):
            if (values[name] < 0).any():
                raise InputError(f"{name} cannot be negative.")
            values[name] = np.maximum(values[name], 1e-6)

    def _sampling(self, accelerate: bool = True) -> Sampling:
        if self._data.has_formula:
            sampler, working = regression_sweep.SAMPLER, regression_sweep.working_bytes(self._data)
            return Sampling(sampler, self._data, regression_sweep.WARMUP, working)
        sampler, warmup = (sweep.FAST, 400) if accelerate else (sweep.PLAIN, 3000)
        parts, present = self._parts(), self._data.quadrats.tiles.present
        kernels = 12 * present.size * present.shape[-1] * (self._structure.kernel != "none")  # each tile's own
        working = kernels + rounds.working_bytes(self._data)
        return Sampling(sampler, self._data, warmup // (1 if parts is None else _SCANS), working, parts)

    def _parts(self) -> Parts | None:
        if self._data.shared or (count := len(self._structure.members)) < _FEWEST_PARTS:
            return None

        def select(data: Data, members: np.ndarray) -> Data:
            return replace(data, quadrats=jax.tree.map(lambda leaf: leaf[members], data.quadrats))

        together = max(1, _CACHED_READINGS // self._data.quadrats.readings[0].size)
        return Parts(count, min(together, max(2, count // 4)), _SCANS, select, self._shortfall)

    def _shortfall(self, draws: Draws, members: np.ndarray, target_ess: float) -> np.ndarray:
        structure, arrays = self._structure, self._derive(draws)
        posterior = xr.Dataset(
            {name: (("chain", "draw", *structure.dims[name]), arrays[name]) for name in structure.recorded}
        )
        masks = identification.monitored(structure, posterior, members)
        factors = shortfalls(posterior, masks, target_ess, strict=True)["factor"].to_numpy()
        worst = np.zeros(len(members))
        owners = [np.nonzero(np.broadcast_to(mask, posterior[name].shape[2:]))[0] for name, mask in masks.items()]
        np.maximum.at(worst, np.concatenate(owners), factors)
        return worst

    def _derive(self, draws: Draws) -> Draws:
        return draws | derived.properties(draws["transition"], self._source._step)

    def _variables(self) -> Variables:
        structure = self._structure
        reported, monitor = structure.reported(), partial(identification.monitored, structure)
        return Variables(
            structure.dims, structure.coords, reported, structure.parameters, self._check_values, self._derive, monitor
        )

    def _description(self) -> Description:
        census, structure = self._source, self._structure
        whose = (
            "; shared by all quadrats" if self._data.shared else "; one matrix a quadrat" * (len(structure.members) > 1)
        )
        priors = {name: str(prior) for name, prior in self._priors.items()}
        priors |= {"bandwidth": f"Uniform(0, {structure.max_bandwidth:g})", "bandwidth_corr": "Uniform(-1, 1)"}
        if self._priors["transition"].params[0].ndim == 2:
            priors["transition"] += ', with a row for each "from" state'
        priors = {name: text for name, text in priors.items() if name in structure.parameters}
        for each in structure.regressions:
            priors |= each.priors_in_words(self._priors)
        if structure.transition is not None:
            whose = f"; {structure.transition.formula.text}"
        if self._data.neighborhood is not None:
            whose += "; and each state's share of the neighbourhood"
            priors |= {
                name: str(each) for name, each in layout.neighborhood_priors(structure.spacing, self._priors).items()
            }
        rows = [
            ("States", listing(census._states, 30)),
            ("Data", census._extent()),
            ("Replicates", f"up to {counted(census._replicate_of.max() + 1, 'reading')} of a point at a survey"),
            ("Transitions", f"over a time of {census._step:g}{whose}"),
            *([("Error rate", structure.error.formula.text)] if structure.error else []),
            (
                "Kernel",
                f"{structure.kernel}; points are about {structure.spacing:.3g} apart"
                if structure.kernel != "none"
                else "none (non-spatial)",
            ),
            *(("Prior", f"{name} ~ {prior}") for name, prior in priors.items()),
        ]
        return Description("Multistate", rows, census._left_out, self._notes)

    def _analysis(self) -> MultistateAnalysis:
        return MultistateAnalysis(self._structure)

    def _experiment(self) -> MultistateExperiment:
        return MultistateExperiment(self._variables(), self._structure)

    @checked
    def simulate(self, params: Any, seed: Annotated[int, Field(ge=0, lt=2**63)] | None = None) -> Census:
        """The same census with new readings. Its `points` table also has each reading's `true_state`.

        Args:
            params: `transition` (to, from), `initial`, `error_rate`, and the kernel's `bandwidth` and `bandwidth_corr`
                if it has them. A dict, or one draw such as `fit.posterior.isel(chain=0, draw=0)`. A formula's
                coefficients and sds take the place of what it governs; random effects that are not given are drawn.
        """
        structure = self._structure
        given = {
            name: value for name, value in params.items() if name in structure.parameters or name not in structure.dims
        }
        values = self._variables().parse(given, "parameter")
        if lacking := [name for name in self._experiment().required if name not in values]:
            raise InputError(f"To simulate, `params` also needs {', '.join(lacking)}.")
        census = self._source
        with on_cpu(), precision(), persistent_cache():
            key = jr.key(secrets.randbits(31) if seed is None else seed, impl="threefry2x32")
            occupants, readings = map(np.asarray, simulate(key, values, self._data)[:2])
        quadrat, tile, time, _, slot = structure.cells
        drawn = {"state": readings[structure.cells], "true_state": occupants[quadrat, tile, time, slot]}
        labelled = {name: pd.Categorical.from_codes(codes, census._states, True) for name, codes in drawn.items()}
        return census._with_states(labelled)
