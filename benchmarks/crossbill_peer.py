"""The dynamic crossbill model in NumPyro, with the states marginalised and written for speed: the peer for dynamics."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.nn import sigmoid

ROLES = ("occupancy", "colonization", "extinction", "detection")
Pair = tuple[jax.Array, jax.Array]


def crossbill_model(visits: pd.DataFrame) -> Callable[[], None]:
    """`elev + forest` for first occupancy, colonization and extinction, and `day + forest` for detection.

    Each role's coefficients are in that order, after the intercept. Arrays are float32, with sites on the last axis.
    """
    visits = visits.dropna(subset=["crossbill", "day"])
    sites = visits.groupby("site")[["elev", "forest"]].first()
    elev, forest = sites.to_numpy(np.float32).T
    season = (visits.season - visits.season.min()).to_numpy()
    survey = visits.groupby(["site", "season"]).cumcount().to_numpy()
    where = survey, season, sites.index.get_indexer(visits.site)
    day, sign = np.zeros((2, survey.max() + 1, season.max() + 1, len(sites)), np.float32)
    day[where], sign[where] = visits.day, 2 * visits.crossbill - 1  # the sign is 0 where there was no visit
    if_empty = (sign <= 0).all(axis=0).astype(np.float32)

    def model() -> None:
        *states, b = (numpyro.sample(f"{role}_coef", dist.Normal(0, 2.5).expand([3]).to_event()) for role in ROLES)
        first, gain, loss = (a[0] + a[1] * elev + a[2] * forest for a in states)
        colonized, stays_empty, lost, persists = sigmoid(gain), sigmoid(-gain), sigmoid(loss), sigmoid(-loss)
        each = jnp.where(sign == 0, 1, sigmoid(sign * (b[0] + b[2] * forest + b[1] * day)))

        def forward(predicted: Pair, results: Pair) -> tuple[Pair, jax.Array]:
            empty, occupied = predicted[0] * results[0], predicted[1] * results[1]
            total = empty + occupied
            empty, occupied = empty / total, occupied / total
            return (empty * stays_empty + occupied * lost, empty * colonized + occupied * persists), total

        _, totals = jax.lax.scan(forward, (sigmoid(-first), sigmoid(first)), (if_empty, each.prod(axis=0)))
        numpyro.factor("y", jnp.log(totals).sum())

    return model
