"""What follows from a transition matrix, and the paper's point estimates. Matrices are (..., to, from)."""

import numpy as np
from scipy.ndimage import gaussian_filter1d


def equilibrium(transition: np.ndarray) -> np.ndarray:
    """The composition that an irreducible matrix leaves unchanged.

    Grassmann, Taksar and Heyman's elimination never subtracts, so it stays accurate when states hardly ever change.
    """
    work = np.array(transition, float)
    size = work.shape[-1]
    for last in range(size - 1, 0, -1):
        work[..., last, :last] /= work[..., :last, last].sum(axis=-1, keepdims=True)
        work[..., :last, :last] += work[..., :last, last, None] * work[..., last, None, :last]
    shares = np.ones(work.shape[:-1])
    for state in range(1, size):
        shares[..., state] = (work[..., state, :state] * shares[..., :state]).sum(axis=-1)
    return shares / shares.sum(axis=-1, keepdims=True)


def properties(transition: np.ndarray, step: float) -> dict[str, np.ndarray]:
    """Equilibrium composition, mean turnover time in the units of `step`, and damping ratio."""
    shares = equilibrium(transition)
    leaving = (transition * (1 - np.eye(transition.shape[-1]))).sum(axis=-2)
    second = np.sort(np.abs(np.linalg.eigvals(transition)), axis=-1)[..., -2]
    with np.errstate(divide="ignore"):
        return {
            "equilibrium": shares,
            "turnover_time": step * (shares / leaving).sum(axis=-1),
            "damping_ratio": 1 / second,
        }


def naive_estimates(counts: np.ndarray, step: float) -> dict[str, np.ndarray]:
    """The same from one matrix of counted transitions. What the counts leave undefined is NaN."""
    totals = counts.sum(axis=0)
    seen = totals > 0
    transition = counts / np.where(seen, totals, np.nan)
    result = {"transition": transition, "equilibrium": np.full(len(counts), np.nan)}
    result |= {"turnover_time": np.array(np.nan), "damping_ratio": np.array(np.nan)}
    if seen.sum() < 2 or counts[~seen].any():
        return result
    inner = transition[np.ix_(seen, seen)]
    values, vectors = np.linalg.eig(inner)
    if (np.abs(values - 1) < 1e-10).sum() > 1:  # groups of states that never mix have no one equilibrium
        return result
    shares = np.abs(vectors[:, values.real.argmax()])
    result["equilibrium"][seen], result["equilibrium"][~seen] = shares / shares.sum(), 0
    with np.errstate(divide="ignore"):
        result["turnover_time"] = step * (result["equilibrium"][seen] / (1 - np.diag(inner))).sum()
        result["damping_ratio"] = 1 / np.sort(np.abs(values))[-2]
    return result


def mode(draws: np.ndarray) -> float:
    """The peak of a kernel density estimate, reflected at the ends so that a peak at a limit is found there."""
    low, lower, upper, high = np.quantile(draws, [0, 0.25, 0.75, 1])
    if upper == lower:
        return float(lower)
    counts, edges = np.histogram(draws, 512, (max(low, 11 * lower - 10 * upper), min(high, 11 * upper - 10 * lower)))
    # The width follows the densest quarter of the draws, so that a plateau beside a peak cannot smooth it away
    ordered, quarter = np.sort(draws, axis=None), max(1, draws.size // 4)
    spread = (ordered[quarter:] - ordered[:-quarter]).min() / 0.64
    width = max(min(draws.std(), spread) * draws.size ** (-1 / 7), edges[1] - edges[0])
    peak = gaussian_filter1d(counts.astype(float), width / (edges[1] - edges[0]), mode="reflect").argmax()
    return float(edges[peak : peak + 2].mean())


def interval(draws: np.ndarray, estimate: np.ndarray, prob: float) -> np.ndarray:
    """The ends of the central interval of (draw, ...); or if the estimate lies outside, the nearest that holds it.

    The mode of a posterior that piles up at a limit lies beyond its central interval.
    """
    lower, upper = ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    for place in map(tuple, np.argwhere((estimate < lower) | (estimate > upper))):
        own, point = draws[:, *place], estimate[place]
        below = (own < point).mean()
        other = np.quantile(own, np.clip(below + (prob if point < lower[place] else -prob), 0, 1))
        ends[:, *place] = sorted([point, other])
    return ends


def spatial_median(draws: np.ndarray) -> np.ndarray:
    """The point with the least total distance to the (draw, ...) draws, by Weiszfeld's iteration.

    It is a weighted mean of them, so whatever sums to 1 in every draw sums to 1 in it.
    """
    flat = draws.reshape(len(draws), -1)
    centre = flat.mean(axis=0)
    for _ in range(200):
        weights = 1 / np.maximum(np.linalg.norm(flat - centre, axis=1), 1e-12)
        before, centre = centre, weights @ flat / weights.sum()
        if np.abs(centre - before).max() < 1e-8:
            break
    return centre.reshape(draws.shape[1:])
