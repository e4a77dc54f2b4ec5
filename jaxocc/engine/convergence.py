"""Summaries of draws, and the judgement of whether there are enough."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.engine import mixing
from jaxocc.errors import InputError, listing

MAX_RHAT = 1.01
# Among very many R-hats, chance alone lifts a few past that. So beyond `_MANY` parameters, a small share of the entries
# of the long variables may reach `_SPARED_RHAT`. A hyperparameter never may
_MANY, _LONG, _SPARED, _SPARED_RHAT = 500, 100, 0.01, 1.02
_AT_ONCE = 2**17  # values
Masks = Mapping[str, np.ndarray | bool]  # a variable's name -> which of its entries count


def flatten(posterior: xr.Dataset, masks: Masks) -> tuple[list[str], np.ndarray]:
    """The chosen entries' labels, such as `occupancy_coef[Blue.tit, elev]`, and (entry, chain, draw) values."""
    labels, blocks = [], []
    for name, mask in masks.items():
        variable = posterior[name]
        chosen = np.broadcast_to(mask, variable.shape[2:])
        axes = [[_direction(str(dim)) + str(label) for label in variable[dim].to_numpy()] for dim in variable.dims[2:]]
        for index in np.argwhere(chosen):
            at = ", ".join(axis[place] for axis, place in zip(axes, index, strict=True))
            labels.append(f"{name}[{at}]" if axes else name)
        blocks.append(variable.to_numpy().reshape(*variable.shape[:2], -1)[..., chosen.ravel()])
    return labels, np.moveaxis(np.concatenate(blocks, axis=-1), -1, 0).astype(float)


def _direction(dim: str) -> str:
    """A label on `to_state` or `from_state` says which it is."""
    return f"{dim.split('_')[0]} " if dim.startswith(("to_", "from_")) else ""


def diagnose(values: np.ndarray, *, tail: bool = False) -> dict[str, np.ndarray]:
    """Rank-normalised ESS and split R-hat (Vehtari et al. 2021). NaN for too few draws, or ones that never move."""
    names = ["ess_bulk", *(["ess_tail"] if tail else []), "r_hat"]
    result = {name: np.full(len(values), np.nan) for name in names}
    usable = np.flatnonzero((np.ptp(values, axis=2) > 0).any(axis=1) & np.isfinite(values).all(axis=(1, 2)))
    if usable.size and values.shape[2] >= 8:
        with np.errstate(all="ignore"):
            for some in np.array_split(usable, min(len(usable), 1 + len(usable) * values[0].size // _AT_ONCE)):
                result["ess_bulk"][some], result["r_hat"][some] = mixing.ess_and_rhat(values[some])
                if tail:
                    result["ess_tail"][some] = mixing.tail_ess(values[some])
    return result


def summarise(posterior: xr.Dataset, masks: Masks, prob: float) -> pd.DataFrame:
    labels, values = flatten(posterior, masks)
    if not labels:
        raise InputError(f"There is nothing to summarise: {listing(masks)} is not estimated in this model.")
    spread = values if values[0].size > 1 else np.full((len(values), 1, 2), np.nan)  # one draw has none
    lower, upper = np.quantile(spread, [(1 - prob) / 2, (1 + prob) / 2], axis=(1, 2))
    columns = {"mean": values.mean(axis=(1, 2)), "sd": spread.std(axis=(1, 2), ddof=1), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | diagnose(values, tail=True), index=pd.Index(labels, name="parameter"))


def shortfalls(
    posterior: xr.Dataset, masks: Masks, target_ess: float, max_rhat: float = MAX_RHAT, *, strict: bool = False
) -> pd.DataFrame:
    """Each entry's ESS and R-hat, and the factor by which the run seems too short for it: at most 1 if converged.

    Whatever judges only some of a fit's parameters must be `strict`, and spare none.
    """
    labels, values = flatten(posterior, masks)
    table = pd.DataFrame(diagnose(values), index=labels)
    sizes = [int(np.broadcast_to(mask, posterior[name].shape[2:]).sum()) for name, mask in masks.items()]
    long = np.repeat(np.array(sizes) >= _LONG, sizes) & (len(table) > _MANY) & (not strict)
    spared = table["r_hat"].where(long).rank(method="first", ascending=False) <= _SPARED * long.sum()
    limit = np.where(spared, max(_SPARED_RHAT, max_rhat), max_rhat)
    factor = np.maximum(target_ess / table["ess_bulk"], (table["r_hat"] - 1) / (limit - 1))
    return table.assign(factor=factor.fillna(np.inf))


def verdict(table: pd.DataFrame, target_ess: float, out_of_time: bool) -> str:
    """A few sentences on a table from `shortfalls`."""
    failing = table[table["factor"] > 1].sort_values("factor", ascending=False)
    if failing.empty:
        return (
            f"Converged: R-hat is at most {table['r_hat'].max():.3f} and the effective sample size at least "
            f"{table['ess_bulk'].min():,.0f}, over {len(table):,} parameters."
        )
    worst = (f"{name} (R-hat {row.r_hat:.3f}, ESS {row.ess_bulk:.0f})" for name, row in failing.iterrows())
    cure = "Raise `max_minutes`" if out_of_time else "Leave `draws` unset to run until convergence"
    count = ((table["factor"] > 1) | (table["r_hat"] > MAX_RHAT)).sum()
    text = (
        f"NOT converged{', and time ran out' if out_of_time else ''}: {count:,} of {len(table):,} parameters "
        f"have R-hat above {MAX_RHAT} or an effective sample size below {target_ess:g}: {listing(worst, 5)}. "
        f"{cure}, or continue with `fit.extend()`."
    )
    if failing["r_hat"].max() > 1.1:
        text += " If the chains still disagree, try a longer `warmup`, fewer terms or firmer priors."
    return text
