"""The regions that have their own course over time."""

import numpy as np

from jaxocc.errors import InputError, listing
from jaxocc.surveys.selection import site_regions
from jaxocc.trend.recording import Recording

_HALVINGS = 2
_MOST_REGIONS = 100


def _quarters(xy: np.ndarray) -> np.ndarray:
    """Halve the sites across their longer side, and each half again."""
    code = np.zeros(len(xy), np.int64)
    for _ in range(_HALVINGS):
        code *= 2
        for part in np.unique(code):
            inside = np.flatnonzero(code == part)
            along = xy[inside, np.argmax(xy[inside].std(axis=0))]
            code[inside] += along > np.median(along)
    return code


def region_codes(recording: Recording, column: str | None) -> np.ndarray:
    """For each site. With no column, the regions are four areas with as many sites in each."""
    if column is None:
        return _quarters(recording.xy)
    codes, labels = site_regions(recording.surveys, recording.surveys._sites, column)
    if len(labels) > _MOST_REGIONS:
        raise InputError(
            f"{column!r} has {len(labels):,} regions, such as {listing(labels, 3)}, and the limit is {_MOST_REGIONS}. "
            "Group them; or leave `regions` out, and give them to `fit.trend(by=)`."
        )
    return codes
