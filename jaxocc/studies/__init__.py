"""Simulation studies: many data sets, simulated and fitted in compiled batches."""

from jaxocc.studies.results import Results
from jaxocc.studies.study import Study

__all__ = ["Results", "Study"]
