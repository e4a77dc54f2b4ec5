"""A formula's values: their linear predictor, their prior, and their names in the posterior."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxocc.engine.sampler import Values
from jaxocc.multistate.arrays import Design
from jaxocc.sampling.indexing import take

TRANSITION = "transition"
Coefficients = Float[Array, "outcome value"]


class Effects(NamedTuple):
    values: Coefficients
    sds: Float[Array, "outcome group"]


def moves_of(states: int) -> tuple[np.ndarray, ...]:
    """The (to, from) of each move: every pair of different states."""
    return np.nonzero(~np.eye(states, dtype=bool))


def as_matrix(by_move: Float[Array, "move ..."]) -> Float[Array, "to from ..."]:
    """With 0 for staying."""
    states = round((1 + (1 + 4 * len(by_move)) ** 0.5) / 2)
    return jnp.zeros((states, states, *by_move.shape[1:]), by_move.dtype).at[moves_of(states)].set(by_move)


def group_of(design: Design) -> np.ndarray:
    """Of each effect."""
    return np.repeat(np.arange(len(design.groups)), [size for _, size in design.groups])


def split(values: Coefficients, design: Design) -> tuple[Array, Array]:
    """Into coefficients and effects."""
    return values[:, : len(design.columns)], values[:, len(design.columns) :]


def sum_by_group(values: Float[Array, "outcome effect"], design: Design) -> Float[Array, "outcome group"]:
    return values @ np.eye(len(design.groups))[group_of(design)]


def predict(values: Coefficients, design: Design) -> Float[Array, "outcome step cell"]:
    values = values.astype(design.columns.dtype)
    fixed = jnp.tensordot(split(values, design)[0], design.columns, 1)
    return sum((jnp.moveaxis(take(values.T, levels), -1, 0) for levels in design.levels), fixed)


def log_prior(effects: Effects, design: Design) -> Float[Array, ""]:
    coef, random = split(effects.values, design)
    offset, sd = coef - design.prior_mean, effects.sds[:, group_of(design)]
    squares = jnp.einsum("mk,mkl,ml->", offset, design.prior_precision, offset) + ((random / sd) ** 2).sum()
    return -(squares + ((effects.sds / design.sd_scales) ** 2).sum()) / 2 - jnp.log(sd).sum()


def prior_precision(sds: Float[Array, "outcome group"], design: Design) -> Float[Array, "outcome value value"]:
    terms, effects = len(design.columns), len(group_of(design))
    diagonal = jnp.pad(sds[:, group_of(design)] ** -2, ((0, 0), (terms, 0)))
    dense = jnp.pad(design.prior_precision, ((0, 0), (0, effects), (0, effects)))
    return dense + diagonal[..., None] * jnp.eye(terms + effects)


def named(effects: Effects, design: Design) -> Values:
    """On the scale of the posterior."""
    shaped = as_matrix if design.role == TRANSITION else lambda by_outcome: by_outcome[0]
    coef, random = split(effects.values, design)
    found = {f"{design.role}_coef": shaped(coef @ design.to_user.T)}
    for number, (stem, _) in enumerate(design.groups):
        found[f"{stem}_sd"] = shaped(effects.sds[:, number])
        found[f"{stem}_effect"] = shaped(random[:, group_of(design) == number]).astype(jnp.float32)
    return found


def from_named(key: Array, given: Values, default: Effects, design: Design) -> Effects:
    """The reverse of `named`. A coefficient or sd that is not given has its default, and an effect is drawn."""

    def by_outcome(name: str) -> Array:
        value = jnp.asarray(given[name], float)
        return value[moves_of(len(value))] if design.role == TRANSITION else value[None]

    coef, sds, random = split(default.values, design)[0], default.sds, []
    if (name := f"{design.role}_coef") in given:
        coef = jnp.linalg.solve(design.to_user, by_outcome(name).T).T
    for number, (stem, size) in enumerate(design.groups):
        if f"{stem}_sd" in given:
            sds = sds.at[:, number].set(by_outcome(f"{stem}_sd"))
        drawn = sds[:, number, None] * jr.normal(jr.fold_in(key, number), (len(sds), size))
        random.append(by_outcome(f"{stem}_effect") if f"{stem}_effect" in given else drawn)
    return Effects(jnp.hstack([coef, *random]), sds)
