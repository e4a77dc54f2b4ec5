"""How a model is sampled."""

from collections.abc import Callable
from dataclasses import dataclass

from jaxocc.engine.methods import APPROXIMATE_DRAWS
from jaxocc.engine.methods.program import Program
from jaxocc.engine.parts import Parts
from jaxocc.engine.sampler import Data, Sampler
from jaxocc.engine.sharding import Partition


@dataclass(frozen=True)
class Sampling:
    """A sampler, the arrays that it reads, and what else the loop may do with them.

    Attributes:
        warmup: the usual number of warm-up sweeps.
        working_bytes: what a sweep needs for a moment, beyond a few arrays the size of the data.
        parts: independent parts of the posterior, if it has so many that each should run only as long as it needs.
        partition: deals the arrays to so many shards, if the sampler can run on them.
        program: the model in NumPyro, if all that is unknown in it is continuous.
        pad: gives the arrays usual sizes, so that other models share the compiled program. Each variable then has
            further entries at the ends of its axes, which a fit drops.
        brief: whether a usual run takes less time than compiling it does.
        approximate_draws: how many an approximation makes, unless told.
    """

    sampler: Sampler
    data: Data
    warmup: int
    working_bytes: int = 0
    parts: Parts | None = None
    partition: Callable[[Data, int], Partition] | None = None
    program: Program | None = None
    pad: Callable[[Data], Data] | None = None
    brief: bool = False
    approximate_draws: int = APPROXIMATE_DRAWS
