"""A hint that makes a long loop of small steps fast on a CPU."""

from collections.abc import Callable
from typing import TypeVar

from jax.experimental.scheduling_groups import xla_metadata_call

Function = TypeVar("Function", bound=Callable[..., object])


def one_kernel(function: Function) -> Function:
    """Ask XLA's CPU backend to compile `function` whole, rather than dispatch each of its operations in turn.

    XLA does this unasked only for loops over less than a kilobyte. The result is the same either way, and other
    backends ignore the request. Keep matrix products, long sums, sorts and scatters out: they need the dispatcher.
    """
    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")
