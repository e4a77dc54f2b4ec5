"""Which parameters the data say little about, and which of those a run does not wait for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.engine.convergence import MAX_RHAT, Masks, flatten, shortfalls
from jaxocc.errors import counted, listing
from jaxocc.multistate.structure import Structure

VAGUE = 0.25  # a posterior with this much of its prior's variance has learnt little
LIKE_PRIOR = "its posterior is over half as wide as its prior"
NARROW = 0.3  # in spacings; such a kernel gives a neighbour under 0.4% of a point's own weight
HEAVY = 0.1  # the share of a column of transitions that may come from its prior
CAPPED = "only `max_bandwidth` limits it from above"
SPAN = 4.0  # between the ends of a 95% interval
Members = np.ndarray | slice  # the quadrats that a posterior holds
ALL = slice(None)


class Flag(NamedTuple):
    variable: str
    where: np.ndarray  # by quadrat, and by the variable's last axis if it has one
    reason: str
    set_aside: bool = False


def stacked(structure: Structure, posterior: xr.Dataset, name: str) -> np.ndarray:
    """A variable as (draw, quadrat, ...), whether or not the quadrats are named."""
    values = posterior[name].to_numpy()
    return values.reshape(-1, posterior.sizes.get("quadrat", 1), *values.shape[2 + structure.data.named :])


def _dirichlet_variance(concentration: Any) -> np.ndarray:
    mean = concentration / concentration.sum(axis=0)
    return mean * (1 - mean) / (concentration.sum(axis=0) + 1)


def _prior_share(structure: Structure) -> np.ndarray:
    """By quadrat and "from" state. The prior adds moves to every state, which with many states lowers persistence."""
    data = structure.data
    leaving = np.asarray(data.quadrats.readings)[:, :, :-1, 0].reshape(len(structure.members), -1)
    moves = np.array([np.bincount(each[each >= 0], minlength=data.states) for each in leaving])
    added = np.asarray(data.transition_prior).sum(axis=0)
    return added / (added + (moves.sum(axis=0) if data.shared else moves)) + np.zeros(moves.shape)


def _error_flags(structure: Structure, posterior: xr.Dataset, members: Members) -> list[Flag]:
    found = []
    rate = (
        stacked(structure, posterior, "error_rate").var(axis=0)
        > VAGUE * _dirichlet_variance(structure.data.error_prior)[0]
    )
    if "bandwidth" in posterior:
        bandwidth = stacked(structure, posterior, "bandwidth")
        low, high = np.quantile(bandwidth, [0.05, 0.975], axis=0)
        wide = bandwidth.var(axis=0) > VAGUE * structure.max_bandwidth**2 / 12
        capped = ~wide & (high > 0.9 * structure.max_bandwidth)
        narrow = low < NARROW * structure.reach[members]
        found += [
            Flag("bandwidth", wide, LIKE_PRIOR, True),
            Flag("bandwidth", capped, CAPPED, True),
            Flag("bandwidth", narrow & ~wide & ~capped, "it may be too narrow to reach a neighbouring point", True),
            Flag("error_rate", narrow.all(axis=1) & ~rate, "a very narrow kernel would hide any error rate", True),
        ]
    found.append(Flag("error_rate", rate, LIKE_PRIOR, "bandwidth" in posterior))
    if "bandwidth_corr" in posterior:
        vague = stacked(structure, posterior, "bandwidth_corr").var(axis=0) > VAGUE / 3
        found.append(Flag("bandwidth_corr", vague, LIKE_PRIOR, True))
    return found


def flags(structure: Structure, posterior: xr.Dataset) -> list[Flag]:
    data, draws = structure.data, {name: stacked(structure, posterior, name) for name in structure.recorded}
    spread = _dirichlet_variance(data.transition_prior).sum(axis=0)
    columns = draws["transition"].var(axis=0).sum(axis=1) > VAGUE * spread
    initial = draws["initial"].var(axis=0).sum(axis=1) > VAGUE * _dirichlet_variance(data.initial_prior).sum()
    heavy = (_prior_share(structure) > HEAVY) & (structure.transition is None)
    found = [
        Flag("transition", columns, LIKE_PRIOR),
        Flag("initial", initial, LIKE_PRIOR),
        Flag("transition", ~columns & heavy, "its prior counts for over a tenth of it"),
        *_error_flags(structure, posterior, ALL),
    ]
    low, high = np.quantile(draws["equilibrium"], [0.025, 0.975], axis=0)
    found.append(Flag("equilibrium", high - low > 0.5, "its 95% interval covers over half of the points"))
    for name, values, what in (
        ("turnover_time", draws["turnover_time"], "its 95% interval"),
        ("damping_ratio", np.log(draws["damping_ratio"]), "the 95% interval of its logarithm"),
    ):
        low, high = np.quantile(values, [0.025, 0.975], axis=0)
        found.append(Flag(name, high > SPAN * low, f"{what} spans a factor of over {SPAN:g}"))
    return found


def vague_coefficients(structure: Structure, posterior: xr.Dataset) -> list[str]:
    """The labels of those, intercepts apart, that are over half as wide as their priors."""
    data, masks, reported = structure.data, {}, structure.reported()
    variances: dict[str, Any] = (
        {} if data.neighborhood is None else {"neighborhood_coef": data.neighborhood.coef[1] ** 2}
    )
    for design in (each.design for each in (data.transitions, data.errors) if each is not None):
        name, to_user = f"{design.role}_coef", np.asarray(design.to_user)
        each = np.einsum("ik,mkl,il->mi", to_user, np.linalg.inv(design.prior_precision), to_user)
        variances[name] = np.full(posterior[name].shape[2:], np.inf)
        variances[name][np.broadcast_to(reported[name], variances[name].shape)] = each.ravel()
        variances[name][..., 0] = np.inf
    for name, variance in variances.items():
        masks[name] = posterior[name].var(("chain", "draw")).to_numpy() > VAGUE * variance
    if data.neighborhood is not None:
        logs = np.log(posterior["neighborhood_bandwidth"].to_numpy())
        masks["neighborhood_bandwidth"] = logs.var() > VAGUE * data.neighborhood.bandwidth[1] ** 2
    return flatten(posterior, masks)[0] if masks else []


def _without_copies(structure: Structure, posterior: xr.Dataset, masks: Masks, members: Members) -> dict[str, Any]:
    """A parameter that quadrats share counts once."""
    found = dict(masks)
    for name in (each for each in masks if each in structure.distinct and not structure.distinct[each].all()):
        found[name] = masks[name] & structure.distinct[name][members].reshape(-1, *[1] * (posterior[name].ndim - 3))
    return found


def _set_aside(structure: Structure, posterior: xr.Dataset, members: Members = ALL) -> dict[str, np.ndarray]:
    masks: dict[str, np.ndarray] = {}
    for flag in _error_flags(structure, posterior, members):
        if flag.set_aside:
            masks[flag.variable] = masks.get(flag.variable, False) | flag.where.reshape(
                posterior[flag.variable].shape[2:]
            )
    return masks


def monitored(structure: Structure, posterior: xr.Dataset, members: Members = ALL) -> Masks:
    """All but the error's unidentified parameters, and a misread rate that hardly moves, and so has no R-hat."""
    masks: dict[str, Any] = structure.reported() | {
        name: ~mask for name, mask in _set_aside(structure, posterior, members).items()
    }
    low, high = np.quantile(posterior["misread_rate"], [0.05, 0.95], axis=(0, 1))
    masks["misread_rate"] = (low > 0) & (high > low)
    return _without_copies(structure, posterior, masks, members)


def unidentified(structure: Structure, posterior: xr.Dataset) -> pd.DataFrame:
    rows, names = [], structure.quadrats
    for flag in flags(structure, posterior):
        for quadrat, *entry in np.argwhere(flag.where):
            label = flag.variable
            if entry:
                dim = structure.dims[flag.variable][-1]
                label += f"[{'from ' * (dim == 'from_state')}{structure.coords[dim][entry[0]]}]"
            rows.append((quadrat, label, flag.reason, flag.set_aside))
    rows += [(-1, label, LIKE_PRIOR, False) for label in vague_coefficients(structure, posterior)]
    table = pd.DataFrame(sorted(rows, key=lambda row: row[0]), columns=["quadrat", "parameter", "reason", "set_aside"])
    if names is None:
        return table.drop(columns="quadrat")
    places = table["quadrat"].to_numpy(int)
    return table.assign(quadrat=np.array([*names, "all"], object)[places] if (places < 0).any() else names[places])


def cautions(structure: Structure, posterior: xr.Dataset, target_ess: float) -> list[str]:
    messages = []
    found, names = flags(structure, posterior), structure.quadrats

    def flagged(*variables: str) -> Any:
        masks = [flag.where.reshape(len(flag.where), -1) for flag in found if flag.variable in variables]
        return np.column_stack([np.zeros(len(structure.members), bool), *masks]).any(axis=1)

    def within(mask: np.ndarray) -> str:
        return "" if len(mask) == 1 else f" in {mask.sum():,} of {len(mask):,} quadrats ({listing(names[mask])})"

    if (mask := flagged("bandwidth", "bandwidth_corr")).any():
        what = "bandwidth" if flagged("bandwidth").any() else "kernel's correlation"
        messages.append(
            f"The {what} is not identified{within(mask)}: the readings show too few resampling errors, or too little "
            "pattern in them, so it mostly reflects its prior. The transitions allow for that uncertainty, within the "
            "prior's range."
        )
    if (mask := np.any([flag.where.any(axis=1) for flag in found if flag.reason == CAPPED], axis=0)).any():
        messages.append(
            f"The bandwidth presses against `max_bandwidth`{within(mask)}. If a miss could land further off, raise it "
            "and fit again: the error rate and the transitions depend on it."
        )
    if (mask := flagged("error_rate")).any():
        messages.append(
            f"The error rate is not identified{within(mask)}, since a miss that lands on the same state leaves no "
            "trace. `misread_rate`, the share of readings that show a wrong state, is better determined."
        )
    if (mask := flagged("transition")).any():
        pooling = ', or let the quadrats share them: set `shared_transition`, or transition="(1 | quadrat)"'
        states = structure.census._states[
            np.any([flag.where for flag in found if flag.variable == "transition"], (0, 1))
        ]
        messages.append(
            f"The data say little about transitions from {listing(states, 5)}{within(mask)}. Those columns lean on the "
            "prior, and the equilibrium, turnover time and damping ratio may too. Pool rare states with `min_count`"
            f"{pooling * (len(mask) > 1 and not structure.data.shared and structure.transition is None)}."
        )
    if vague := vague_coefficients(structure, posterior):
        messages.append(
            f"The data say little about {counted(len(vague), 'coefficient')} ({listing(vague, 3)}), so an interval "
            "that holds 0 does not show that there is no effect. Use fewer terms, or pool rare states with `min_count`."
        )
    if (mask := flagged("initial", "equilibrium", "turnover_time", "damping_ratio")).any():
        loose = (name for name in ("initial", "equilibrium", "turnover_time", "damping_ratio") if flagged(name).any())
        messages.append(f"The data say little about {listing(loose)}{within(mask)}. Quote intervals, not estimates.")
    aside = _without_copies(structure, posterior, _set_aside(structure, posterior), ALL)
    if any(mask.any() for mask in aside.values()):
        table = shortfalls(posterior, aside, target_ess)
        unsettled = table.index[~(table["r_hat"] <= MAX_RHAT)]
        outcome = f"Of these, R-hat is above {MAX_RHAT} for {listing(unsettled, 4)}" if len(unsettled) else ""
        messages.append(
            f"The run did not wait for {counted(len(table), 'unidentified parameter')} ({listing(table.index, 3)}), "
            f"and the verdict on convergence leaves them out. {outcome or f'Their R-hat is at most {MAX_RHAT} anyway'}."
        )
    if messages:
        messages[-1] += " `fit.unidentified()` lists each such parameter, with the reason."
    return messages
