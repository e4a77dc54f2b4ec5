"""The choice between fits."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from jaxocc.errors import InputError, JaxoccWarning, check_names, checked
from jaxocc.fitting.fit import Fit
from jaxocc.fitting.model import Model
from jaxocc.results.assess import scores
from jaxocc.results.assess.scores import Score

_ROLES = ("occupancy", "detection", "colonization", "extinction", "abundance", "false_positive", "transition", "error")
_FOR_FOLDS = ("draws", "max_minutes", "progress", "device")


def _candidates(model: Model, formulas: Sequence[Any]) -> dict[str, Model]:
    """The model under each candidate, by name. A bare formula stands for its first."""
    roles = [role for role in _ROLES if role in model._arguments]
    if not roles:
        raise InputError(f"{type(model).__name__} takes no formulas, so it has no candidates to compare.")
    first, named = "abundance" if model._arguments.get("abundance") else roles[0], {}
    for each in formulas:
        if not (isinstance(each, str | Mapping) and each):
            raise InputError(f'A candidate is a formula, or a dict such as {{"{first}": "elev"}}, and not {each!r}.')
        changes = {first: each} if isinstance(each, str) else dict(each)
        check_names(changes, roles, "formula")
        name = each if isinstance(each, str) else "; ".join(f"{role} = {text}" for role, text in changes.items())
        if name in named:
            raise InputError(f"The candidate {name!r} is listed twice. Remove one.")
        named[name] = model._with(**changes)
    return named


def _named(models: tuple[Any, ...]) -> dict[str, Any]:
    if len(models) == 2 and isinstance(models[0], Model) and isinstance(models[1], list | tuple):
        return dict(_candidates(*models))
    given = models[0] if len(models) == 1 and isinstance(models[0], Mapping | list | tuple) else models
    return dict(given) if isinstance(given, Mapping) else {f"model {n + 1}": each for n, each in enumerate(given)}


def _fitted(model: Model, options: Mapping[str, Any]) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxoccWarning)  # they would not say which model they are about
        return model.fit(**options)  # type: ignore[no-any-return]


@checked
def compare(
    *models: Any, method: Literal["loo", "waic", "kfold"] = "loo", fit: dict[str, Any] | None = None
) -> pd.DataFrame:
    """Rank models of the same data by how well they predict it, the best first.

    Args:
        models: fits, their scores, or models to fit: a dict of them by name, a list, or one after another. Or else a
            model and a list of candidates, each a formula for occupancy or a dict of formulas by argument, as in
            `compare(model, ["1", "elev", {"occupancy": "elev", "detection": "day"}])`.
        method: how to score the fits.
        fit: options for `model.fit`, such as `{"seed": 1, "method": "laplace"}`.

    Columns: elpd (higher is better), se, p, elpd_diff from the best, its diff_se, and any warning. A difference of
    less than about twice its `diff_se` is no evidence for either model.
    """
    named = _named(models)
    if len(named) < 2 or not all(isinstance(each, Model | Fit | Score) for each in named.values()):
        raise InputError(
            '`compare` needs two or more fits or scores, as in compare({"simple": fit, "full": other}); or a model '
            'and its candidate formulas, as in compare(model, ["1", "elev"]).'
        )
    if fit is not None and not any(isinstance(each, Model) for each in named.values()):
        raise InputError("These are all fitted already. Leave out `fit`.")
    units = {
        name: (each._result.analysis if isinstance(each, Fit) else each._analysis()).units()
        for name, each in named.items()
        if not isinstance(each, Score)
    }
    if units:
        data = {name: (len(each.labels), each.data) for name, each in units.items()}
        scores.require_same_data(data, next(iter(units.values())).noun)  # before the work of fitting and scoring
    used = next((each.method for each in named.values() if isinstance(each, Score)), method)
    # A model of dynamics scores whole sites, so then all must
    nouns = [each.noun for each in units.values()] + [each._noun for each in named.values() if isinstance(each, Score)]

    def score(each: Model | Fit | Score) -> Score:
        if isinstance(each, Score):
            return each
        if isinstance(each, Fit):
            return getattr(each, used)(by_site="site" in nouns)  # type: ignore[no-any-return]
        fitted = _fitted(each, options := fit or {})
        for_folds = {name: options[name] for name in _FOR_FOLDS if name in options and used == "kfold"}
        found = getattr(fitted, used)(by_site="site" in nouns, **for_folds)
        said = [fitted._result.verdict] * fitted.approximate + fitted._result.cautions
        return replace(found, warnings=(*found.warnings, *said))  # type: ignore[no-any-return]

    return scores.ranking({name: score(each) for name, each in named.items()})
