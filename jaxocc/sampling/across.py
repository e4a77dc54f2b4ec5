"""Sums across shards, for code that runs both on one device and under `jax.shard_map`.

Under `shard_map`, an array's type says whether it differs between shards. So these leave alone any array that every
shard holds whole, and on one device they add nothing to the program. A sum that is forgotten makes a shared value
differ between shards, which JAX refuses to compile.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

AXIS = "jaxocc_shard"


def is_split(values: Any) -> bool:
    """Whether each shard has its own part of `values`."""
    return AXIS in jax.sharding.get_abstract_mesh().manual_axes and AXIS in jax.typeof(values).mat.varying


def summed(part: Array) -> Array:
    """The sum of every shard's `part`. Do not first add to it, or join it to, anything that the shards share."""
    return lax.psum(part, AXIS) if is_split(part) else part


def everywhere(true: Array) -> Array:
    return summed((~true).astype(jnp.int32)) == 0 if is_split(true) else true


def split_like(values: Any, like: Array) -> Any:
    """Shared `values`, as each shard's own if `like` is. A gradient that passes back through is summed once, here."""
    if not is_split(like):
        return values
    return jax.tree.map(lambda leaf: leaf if is_split(leaf) else lax.pcast(leaf, AXIS, to="varying"), values)
