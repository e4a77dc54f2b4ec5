"""The calls of the R packages multiocc and FastOccupancy, over `MultiOcc` and `FastOcc`."""

from jaxocc.compat._basis import MakeBasis
from jaxocc.compat._build import multioccbuild
from jaxocc.compat._gibbs import GibbsSampler
from jaxocc.compat._grid import buildSpatialGrid
from jaxocc.compat._run_model import runModel

__all__ = ["GibbsSampler", "MakeBasis", "buildSpatialGrid", "multioccbuild", "runModel"]
