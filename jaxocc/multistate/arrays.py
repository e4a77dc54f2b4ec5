"""The arrays that the sampler reads and changes. Shapes are one quadrat's; `Data` and `State` stack them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxocc.spatial.smoother import Kernel, Tiles


class Quadrat(NamedTuple):
    tiles: Tiles
    readings: Int[Array, "tile time reading slot"]  # y; -1 where there is none
    gaps: Int[Array, " link"]  # steps from each survey to the next; 0 outside this quadrat's own surveys


class Parameters(NamedTuple):
    transition: Float[Array, "to from"]  # P
    initial: Float[Array, " state"]  # phi
    error_rate: Float[Array, ""]  # e
    kernel: Float[Array, "3"]  # sigma_1 and sigma_2, in `Data.spacing`s, and rho


class Community(NamedTuple):
    parameters: Parameters
    occupants: Int[Array, "tile time slot"]  # z


class State(NamedTuple):
    communities: Community


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """A formula's rows, for one or many outcomes. An outcome's *values* are its coefficients and then its effects."""

    columns: Float[Array, "term step cell"]  # centred and scaled
    levels: Int[Array, "group step cell"]  # each row's effects, by their places among the values
    to_user: Float[Array, "term term"]  # from coefficients of `columns` to those of the user's columns
    prior_mean: Float[Array, "outcome term"]
    prior_precision: Float[Array, "outcome term term"]
    sd_scales: Float[Array, " group"]  # of the sds' half-normal priors
    role: str = field(metadata={"static": True})
    groups: tuple[tuple[str, int], ...] = field(metadata={"static": True})  # each one's stem and number of levels


class Transitions(NamedTuple):
    """A cell is a quadrat; or one of its slots, if a covariate differs among points. The outcomes are the moves."""

    design: Design
    active: Bool[Array, "step cell"]  # within the quadrat's own surveys
    averaged: Bool[Array, "step cell"]  # the rows behind a quadrat's mean matrix
    cell_levels: dict[int, Int[Array, " cell"]]  # `levels`, for the groups whose levels each lie in one quadrat


class Errors(NamedTuple):
    """A cell is a distinct row of the formula. There is one step, and one outcome."""

    design: Design
    cell: Int[Array, "quadrat tile time reading slot"]


class NeighborhoodPrior(NamedTuple):
    coef: Float[Array, "2 state"]  # a normal's mean and sd
    bandwidth: Float[Array, "2"]  # the same for its log, in `Data.spacing`s


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    quadrats: Quadrat
    link: Int[Array, " step"]  # the pair of surveys that each step of time lies between
    remaining: Int[Array, " step"]  # the further steps to the later of the two
    spacing: Float[Array, ""]  # the unit of length: the usual distance between neighbouring points
    max_bandwidth: Float[Array, ""]  # U, in that unit
    transition_prior: Float[Array, "to from"]
    initial_prior: Float[Array, " state"]
    error_prior: Float[Array, "2"]
    kernel: str = field(metadata={"static": True})
    longest_gap: int = field(metadata={"static": True})
    shared: bool = field(metadata={"static": True})  # one transition matrix for all quadrats
    crowded: bool = field(metadata={"static": True})  # some survey shows as many states as there are points
    named: bool = field(metadata={"static": True})  # results have a quadrat axis
    transitions: Transitions | None = None
    errors: Errors | None = None
    neighborhood: NeighborhoodPrior | None = None

    @property
    def has_formula(self) -> bool:
        return self.transitions is not None or self.errors is not None

    @property
    def states(self) -> int:
        return self.initial_prior.shape[-1]

    def kernel_of(self, parameters: Parameters) -> Kernel:
        return None if self.kernel == "none" else parameters.kernel[..., : 2 + (self.kernel == "full")]
