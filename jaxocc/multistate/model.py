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
from jaxocc.multistate.experiment import MultistateExperiment
from jaxocc.multistate.fit import MultistateFit
from jaxocc.multistate.sampler import sweep
from jaxocc.multistate.simulate import simulate
from jaxocc.multistate.structure import DERIVED, Structure
from jaxocc.readers.tables import Table
from jaxocc.results.description import Description
from jaxocc.sampling.priors import Prior, read_priors
from jaxocc.surveys.census import Census

_PRIORS = {"transition": ("Dirichlet",), "initial": ("Dirichlet",), "error_rate": ("Beta",)}
_FEWEST_PARTS = 5  # from this many independent quadrats, each runs only until it has converged
_SCANS = 4  # of such a quadrat in a sweep, at the least
_CACHED_READINGS = 2000  # under one vmap on a CPU; more gain nothing, and a slow quadrat would hold up the others


class Multistate(Model[MultistateFit]):
    """Transitions among states at fixed points that are sometimes read off their mark (Fukaya et al.).

    Args:
        census: the data.
        kernel: where a reading that misses its mark lands. "isotropic" has one bandwidth, "diagonal" one for each
            axis, and "full" adds a correlation. With "none", the non-spatial model, it lands anywhere in the quadrat.
        max_bandwidth: the top of each bandwidth's uniform prior (the paper's U), in the units of x and y. By default,
            the longest side of a quadrat.
        shared_transition: whether all quadrats have one transition matrix. All else is always each quadrat's own.
        priors: NumPyro distributions, or text such as "Beta(1, 4)", for `error_rate` (the paper's e; Beta), `initial`
            (phi; Dirichlet) and the columns of `transition` (P; Dirichlet, with a row for each "from" state if they
            differ).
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
        priors: dict[str, Any] | None = None,
    ) -> None:
        self._source, self._notes = census, census._notes
        given = read_priors(priors, _PRIORS)
        uniform = Prior.of("Dirichlet", 1)
        self._priors = {"transition": uniform, "initial": uniform, "error_rate": Prior.of("Beta", 1, 1)} | given
        self._structure = structure = Structure(census, kernel, max_bandwidth, shared_transition, self._priors)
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

    def _sampling(self, accelerate: bool = True) -> Sampling:
        sampler, warmup = (sweep.FAST, 400) if accelerate else (sweep.PLAIN, 3000)
        parts, present = self._parts(), self._data.quadrats.tiles.present
        kernels = (
            12 * present.size * present.shape[-1] * (self._structure.kernel != "none")
        )  # bytes, for each tile's own
        return Sampling(sampler, self._data, warmup // (1 if parts is None else _SCANS), kernels, parts)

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
        reported, monitor = dict.fromkeys(structure.recorded, True), partial(identification.monitored, structure)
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
        rows = [
            ("States", listing(census._states, 30)),
            ("Data", census._extent()),
            ("Replicates", f"up to {counted(census._replicate_of.max() + 1, 'reading')} of a point at a survey"),
            ("Transitions", f"over a time of {census._step:g}{whose}"),
            (
                "Kernel",
                f"{structure.kernel}; points are about {structure.spacing:.3g} apart"
                if structure.kernel != "none"
                else "none (non-spatial)",
            ),
            *(("Prior", f"{name} ~ {prior}") for name, prior in priors.items() if name in structure.recorded),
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
                if it has them. A dict, or one draw such as `fit.posterior.isel(chain=0, draw=0)`.
        """
        given = {name: value for name, value in params.items() if name not in DERIVED}
        structure, values = self._structure, self._variables().parse(given, "parameter")
        if lacking := [name for name in structure.parameters if name not in values]:
            raise InputError(f"To simulate, `params` also needs {', '.join(lacking)}.")
        census = self._source
        with on_cpu(), precision(), persistent_cache():
            parameters = sweep.parameters_at(values, self._data)  # type: ignore[arg-type]
            key = jr.key(secrets.randbits(31) if seed is None else seed, impl="threefry2x32")
            occupants, readings = map(np.asarray, simulate(key, parameters, self._data))
        quadrat, tile, time, _, slot = structure.cells
        drawn = {"state": readings[structure.cells], "true_state": occupants[quadrat, tile, time, slot]}
        labelled = {name: pd.Categorical.from_codes(codes, census._states, True) for name, codes in drawn.items()}
        table = Table(census._table.frame[census._used].assign(**labelled), "the simulated points")
        return Census._restore({"points": table}, {"min_count": None, "step": census._step})
