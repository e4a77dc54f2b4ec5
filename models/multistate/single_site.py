"""The multistate model by single-site Gibbs and Metropolis steps, with a dense kernel. README.md has the maths.

`y` is (time, point, replicate), with a row for every step of time and -1 where there is no reading.
"""

import numpy as np


def smoother(xy: np.ndarray, kernel: str, sigma: np.ndarray, rho: float) -> np.ndarray:
    """K, with each row divided by its sum."""
    d = xy[:, None] - xy
    cov = np.outer(sigma, sigma) * np.array([[1, rho], [rho, 1]])
    k = np.ones(d.shape[:2]) if kernel == "none" else np.exp(-0.5 * ((d @ np.linalg.inv(cov)) * d).sum(axis=-1))
    return k / k.sum(axis=1, keepdims=True)


def log_likelihood(counts: np.ndarray, z: np.ndarray, e: float, w: np.ndarray) -> np.ndarray:
    """One value for each leading index of `z` (..., point). `counts` (..., point, state) tallies the readings."""
    indicators = np.eye(counts.shape[-1])[z]
    chance = (1 - e) * indicators + e * w @ indicators
    return (counts * np.log(np.maximum(chance, 1e-300))).sum(axis=(-2, -1))


def sample(
    y: np.ndarray, xy: np.ndarray, states: int, kernel: str, max_bandwidth: float, draws: int, seed: int
) -> dict[str, np.ndarray]:
    """One chain, warm-up included."""
    rng = np.random.default_rng(seed)
    times, points, _ = y.shape
    counts = (y[..., None] == np.arange(states)).sum(axis=2)
    z = (counts + rng.random(counts.shape)).argmax(axis=-1)
    theta = np.array([0.5, 0.3, 0.3, 0.5])  # e, sigma_1, sigma_2 and rho, each as a share of its prior's range
    free = {"none": [0], "isotropic": [0, 1], "diagonal": [0, 1, 2], "full": [0, 1, 2, 3]}[kernel]

    def unpack(theta: np.ndarray) -> tuple[float, np.ndarray, float]:
        return theta[0], max_bandwidth * theta[[1, 1 if kernel == "isotropic" else 2]], 2 * theta[3] - 1

    def fit(theta: np.ndarray) -> float:
        e, sigma, rho = unpack(theta)
        return log_likelihood(counts, z, e, smoother(xy, kernel, sigma, rho)).sum()

    kept = []
    for _ in range(draws):
        moves = np.zeros((states, states))
        np.add.at(moves, (z[1:], z[:-1]), 1)
        p = np.column_stack([rng.dirichlet(1 + column) for column in moves.T])
        phi = rng.dirichlet(1 + np.bincount(z[0], minlength=states))

        current = fit(theta)
        for index in free:
            proposal = theta.copy()
            proposal[index] += rng.choice([0.03, 0.1, 0.4]) * rng.normal()
            if 0 < proposal[index] < 1 and np.log(rng.random()) < (proposed := fit(proposal)) - current:
                theta, current = proposal, proposed

        e, sigma, rho = unpack(theta)
        w = smoother(xy, kernel, sigma, rho)
        for t, i in np.ndindex(times, points):
            options = np.tile(z[t], (states, 1))
            options[:, i] = np.arange(states)
            log_weight = np.log(p[:, z[t - 1, i]] if t else phi) + (np.log(p[z[t + 1, i]]) if t + 1 < times else 0)
            z[t, i] = (log_weight + log_likelihood(counts[t], options, e, w) + rng.gumbel(size=states)).argmax()
        kept.append((p, phi, e, sigma, rho))
    names = ("transition", "initial", "error_rate", "bandwidth", "bandwidth_corr")
    return {name: np.array(values) for name, values in zip(names, zip(*kept, strict=True), strict=True)}
