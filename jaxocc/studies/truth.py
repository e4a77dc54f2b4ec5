"""The true values behind each replicate: fixed, or drawn from a prior."""

import zlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array

from jaxocc.engine.compiled import persistent_cache
from jaxocc.engine.devices import on_cpu
from jaxocc.engine.runtime import precision
from jaxocc.errors import InputError, check_names
from jaxocc.fitting.experiment import Experiment
from jaxocc.sampling.priors import FAMILIES, Prior, read_priors

DECLINE = "decline"
_JOINT = {"transition": "Dirichlet", "initial": "Dirichlet", "species_cov": "InverseWishart"}
_SEPARATE = [family for family in FAMILIES if family not in ("Flat", *_JOINT.values())]


def key_for(seed: int, *names: int | str) -> np.ndarray:
    """Raw key data that follows from these alone."""
    words = [zlib.crc32(name.encode()) if isinstance(name, str) else name for name in names]
    return np.random.SeedSequence(seed, spawn_key=words).generate_state(2)


@partial(jax.jit, static_argnums=2)
def _draw(key: Array, prior: Prior, shape: tuple[int, ...]) -> Array:
    key = jr.wrap_key_data(key, impl="threefry2x32")
    if prior.family == "Dirichlet":  # as in a model's priors, a row of concentrations is for one "from" state
        return jr.dirichlet(key, jnp.broadcast_to(prior.params[0], shape))
    if prior.family == "InverseWishart":
        degrees, scale = prior.params
        return (
            Prior(prior.family, (degrees, scale if scale.ndim else scale * jnp.eye(shape[0])))
            .distribution()
            .sample(key)
        )
    return prior.distribution().expand(shape).sample(key)


class Truth:
    def __init__(self, experiment: Experiment, given: Mapping[str, Any], seed: int) -> None:
        self.experiment, self.seed, variables = experiment, seed, experiment.variables
        check_names(given, [*variables.startable, DECLINE], "parameter in [truth]:")
        if lacking := [name for name in experiment.required if name not in given]:
            raise InputError(f"[truth] also needs {', '.join(lacking)}. Give each a value, or a prior to draw it from.")
        self.decline = given.get(DECLINE)
        if not isinstance(self.decline, int | float | None):
            raise InputError("`decline` should be a number: 0.3 for a fall of 30% from the first season to the last.")
        drawn = {name: value for name, value in given.items() if isinstance(value, str)}
        self.priors = read_priors(drawn, {name: [_JOINT[name]] if name in _JOINT else _SEPARATE for name in drawn})
        for name, prior in self.priors.items():
            prior.require_shape(name, experiment.free_shape(name), ", ".join(variables.dims[name]) or "one number")
        self.fixed = {name: value for name, value in given.items() if name not in (*drawn, DECLINE)}
        for name, value in self.fixed.items():
            if isinstance(value, Mapping):
                value = {str(label): each for label, each in value.items()}
                labels = [str(label) for dim in variables.dims[name][-1:] for label in variables.coords[dim]]
                check_names(value, labels, f"label of {name} in [truth]:")
                if lacking := [label for label in labels if label not in value]:
                    raise InputError(f"{name} in [truth] also needs a value for {', '.join(lacking)}.")
                moves = variables.shape(name)[:-1] if name == "transition_coef" else ()
                try:
                    self.fixed[name] = np.stack(
                        [np.broadcast_to(np.asarray(value[each], float), moves) for each in labels], -1
                    )
                except (TypeError, ValueError):
                    one = "one number, or a matrix of to_state by from_state," if moves else "one number"
                    raise InputError(
                        f"{name} in [truth] should have {one} for each label, or else be an array."
                    ) from None

    def of(self, replicate: int) -> dict[str, np.ndarray]:
        """Scenarios that draw a parameter from the same prior get the same value."""
        values = dict(self.fixed)
        for name, prior in self.priors.items():
            with on_cpu(), precision(), persistent_cache():
                drawn = np.asarray(_draw(key_for(self.seed, replicate, name), prior, self.experiment.free_shape(name)))
            values[name] = drawn.swapaxes(-1, -2) if name == "transition" else drawn
        values = self.experiment.variables.parse(values, "true value")
        return values if self.decline is None else self.experiment.with_decline(values, self.decline)
