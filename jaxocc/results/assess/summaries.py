"""The mean, sd and interval of many quantities at once."""

import numpy as np

STATISTICS = ("mean", "sd", "lower", "upper")
BLOCK = 2**22  # values held at once, wherever there is one for each row and draw


def summarise_counts(counts: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """From (..., draw), with an interval whose ends are whole numbers."""
    ends = np.quantile(counts, [(1 - prob) / 2, (1 + prob) / 2], axis=-1, method="inverted_cdf")
    return dict(zip(STATISTICS, (counts.mean(axis=-1), counts.std(axis=-1), *ends), strict=True))


def summarise(values: np.ndarray, prob: float) -> np.ndarray:
    """From (..., draw) to (statistic, ...). The interval is `np.quantile`'s, which is slower than a sort."""
    if values.shape[-1] == 1:  # a mode, which has no spread
        return np.stack([values[..., 0], *[np.full(values.shape[:-1], np.nan)] * 3])
    ordered, ranks = np.sort(values), np.array([1 - prob, 1 + prob]) / 2 * (values.shape[-1] - 1)
    below, above = ordered[..., np.floor(ranks).astype(int)], ordered[..., np.ceil(ranks).astype(int)]
    bounds = np.moveaxis(below + ranks % 1 * (above - below), -1, 0)
    return np.stack([ordered.mean(axis=-1), ordered.std(axis=-1), *bounds])
