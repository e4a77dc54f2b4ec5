"""The figures of the report that the occupancy models share."""

from jaxocc.results.occupancy.analysis import OccupancyAnalysis
from jaxocc.results.occupancy.plots import OccupancyPlots
from jaxocc.results.plots.report import Picture
from jaxocc.results.result import Result
from jaxocc.surveys.new_rows import powers

_MOST_RESPONSES = 8


def responses(result: Result[OccupancyAnalysis], role: str) -> list[Picture]:
    """Response curves. Space and time have figures of their own."""
    analysis, skipped = result.analysis, ["season", "year", "x", "y", "site"]
    skipped += [name for view in analysis.views(role) for name in powers(view.inputs(role), view.rows(role))]
    caption = "at a typical site and season, with the other covariates at their means: the mean, and a 95% interval."
    return [
        Picture(OccupancyPlots(result).response(name, role), f"{analysis.title(role)} against {name}, {caption}")
        for name in [name for name in analysis.inputs(role) if name not in skipped][:_MOST_RESPONSES]
    ]
