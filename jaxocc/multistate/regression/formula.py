"""A formula of `transition` or `error`: its covariates, its arrays for the sampler, and its value at any rows."""

import re
from collections.abc import Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxocc.errors import InputError
from jaxocc.formulas.arguments import column_name
from jaxocc.formulas.formula import INTERCEPT
from jaxocc.formulas.scaling import Scaling
from jaxocc.formulas.written import GROUP, FullFormula
from jaxocc.multistate.arrays import Design
from jaxocc.multistate.regression.predictor import TRANSITION, moves_of
from jaxocc.readers.labels import encode
from jaxocc.readers.tables import Table
from jaxocc.results.sample import Sample
from jaxocc.sampling.priors import Prior
from jaxocc.surveys import new_rows
from jaxocc.surveys.census_covariates import KEYS, Covariates, named_rows

MOST_VALUES = 1000  # of one outcome, whose mass matrix is dense
_INTERCEPT_SD = {TRANSITION: 2.5, "error": 1.5}  # and 1 for any other column, once it is scaled


class Group(NamedTuple):
    stem: str  # of its names in the posterior
    columns: tuple[str, ...]
    keys: tuple[str | None, ...]  # that each column is, if any. A row keeps its keys, whatever covariates are chosen

    def labels(self, table: Table) -> pd.Series:
        """Each row's, as a Categorical in their natural order."""
        frame, pairs = table.frame, zip(self.columns, self.keys, strict=True)
        encoded = [
            encode([pd.Series(frame.index.get_level_values(key)) if key else frame[name]]) for name, key in pairs
        ]
        distinct, codes = np.unique([each[0][0] for each in encoded], axis=1, return_inverse=True)
        parts = [labels[used] for (_, labels), used in zip(encoded, distinct, strict=True)]
        names = parts[0] if len(parts) == 1 else [":".join(map(str, each)) for each in zip(*parts, strict=True)]
        return pd.Series(pd.Categorical.from_codes(codes.ravel(), pd.Index(names)))


class Rows(NamedTuple):
    """A formula at some rows, on the user's scale."""

    columns: np.ndarray  # (row, term)
    labels: dict[str, pd.Series]  # by each group's stem


class Regression:
    """`learn` must come before all but `table`."""

    def __init__(self, text: str, role: str, covariates: Covariates) -> None:
        self.role, self.covariates = role, covariates
        self.formula = formula = FullFormula(text, role, ("s", "gp", "rw", "ar1"))
        self.groups: list[Group] = []
        for term in formula.written:
            if term.function != GROUP or term.by is not None:
                raise formula.error(
                    f"Multistate has no term like {term.text}. It has random intercepts, such as (1 | quadrat); and "
                    "for a curve, poly(x, 2) or bs(x, df=4)."
                )
            columns = tuple(column_name(each, formula) for each in term.arguments)
            own = [covariates.require(name, role).name for name in columns]
            if "point" in own and "quadrat" not in own and "quadrat" in covariates.tables[0]:
                # Another quadrat's point of that name is another point
                columns, own = ("quadrat", *columns), ["quadrat", *own]
            stem = re.sub(r"\W+", "_", "_".join([role, *columns]))
            if stem in (group.stem for group in self.groups):
                raise formula.error(f"{term.text} is there twice. Remove one.")
            self.groups.append(Group(stem, columns, tuple(each if each in KEYS else None for each in own)))
        names = [*formula.plain.variables, *(name for group in self.groups for name in group.columns)]
        self.columns = {name: covariates.require(name, role) for name in names}

    @property
    def prior_families(self) -> dict[str, tuple[str, ...]]:
        return {f"{self.role}_coef": ("Normal",)} | {f"{group.stem}_sd": ("HalfNormal",) for group in self.groups}

    def variable(self, name: str) -> list[str]:
        """The formula's names for a column of the census, which may have two, as `time` and `year` are."""
        column = self.covariates.column(name)
        return [each for each, own in self.columns.items() if column is not None and own.name == column.name]

    def table(self, rows: pd.DataFrame, at: Mapping[str, Any] | None = None, *, carry: bool = False) -> Table:
        """The covariates at rows of keys, but for those chosen `at` one value.

        With `carry`, the rows are one quadrat's in order of time, and an unknown value is the point's last known one.
        """
        chosen = {each: value for name, value in (at or {}).items() for each in self.variable(name)}
        frame = named_rows(rows := rows.reset_index(drop=True))[[]]
        for name, column in self.columns.items():
            if name in chosen:
                frame[name] = chosen[name]
            elif carry:
                frame[name] = self.covariates.values(column, rows).groupby(rows["point"]).ffill().array
            else:
                frame[name] = self.covariates.filled(column, rows).array
        return Table(frame, "the census")

    def learn(self, table: Table, among: str, informed: np.ndarray | slice = slice(None)) -> None:
        """From the sampler's rows. `among` describes those that are `informed` by readings."""
        try:
            self.fitted, self.design = table, self.formula.plain.design(table)
        except InputError as error:  # which names a bad cell by its keys, since the rows come from several tables
            owners = (each.table.name for name, each in self.columns.items() if f": {name!r} is " in str(error))
            raise InputError(", ".join([*islice(owners, 1), str(error)])) from None
        if self.design.terms[0] != INTERCEPT:
            raise self.formula.error("it needs its intercept. Remove the 0 or -1.")
        self.design.require_independent(informed, among)
        self.levels = {group.stem: group.labels(table).cat.categories for group in self.groups}
        for group in self.groups:
            if len(self.levels[group.stem]) < 2:
                raise self.formula.error(f"{':'.join(group.columns)} has only one level{among}. Remove that term.")
        if (size := len(self.design.terms) + sum(map(len, self.levels.values()))) > MOST_VALUES:
            raise self.formula.error(
                f"it has {size:,} coefficients and effects{' for each move' * (self.role == TRANSITION)}, over the "
                f"limit of {MOST_VALUES:,}. Use groups with fewer levels."
            )

    def arrays(self, row: np.ndarray, states: int, priors: Mapping[str, Prior]) -> Design:
        """`row` is the (step, cell) place of each of the sampler's rows among those that were learnt from."""
        scaling, terms = Scaling.of(self.design.matrix, True), len(self.design.terms)
        starts = terms + np.cumsum([0, *map(len, self.levels.values())])
        codes = [group.labels(self.fitted).cat.codes.to_numpy(int)[row] for group in self.groups]
        shape, chosen = ((states, states), moves_of(states)) if self.role == TRANSITION else ((), (np.newaxis,))
        if (prior := priors.get(name := f"{self.role}_coef")) is None:
            mean = np.zeros((states * (states - 1) if shape else 1, terms))
            sd = np.ones_like(mean)
            mean[:, 0], sd[:, 0] = -np.log(states - 1) * bool(shape), _INTERCEPT_SD[self.role]
            precision = np.eye(terms) / sd[..., None] ** 2
        else:
            prior.require_shape(name, (*shape, terms), f"{'to_state, from_state, ' * bool(shape)}{self.role}_term")
            mean, sd = (np.broadcast_to(each, (*shape, terms))[chosen] for each in prior.params)
            mean, root = np.linalg.solve(scaling.to_user, mean.T).T, scaling.to_user / sd[..., None]
            precision = root.mT @ root
        scales = [priors.get(f"{group.stem}_sd", Prior.of("HalfNormal", 1)) for group in self.groups]
        for group, each in zip(self.groups, scales, strict=True):
            each.require_shape(f"{group.stem}_sd", (), "it takes one prior")
        arrays: tuple[Any, ...] = (
            np.moveaxis(scaling.apply(self.design.matrix, np.float32)[row], -1, 0).copy(),
            (np.reshape(codes, (-1, *row.shape)) + starts[:-1, None, None]).astype(np.int32),
            *(scaling.to_user, mean, precision, np.array([each.params[0] for each in scales], float)),
            *(self.role, tuple((stem, len(levels)) for stem, levels in self.levels.items())),
        )
        return Design(*arrays)

    def priors_in_words(self, priors: Mapping[str, Prior]) -> dict[str, str]:
        centre = "-log(states - 1)" if self.role == TRANSITION else "0"
        usual = (
            f"Normal(0, 1) for each centred and scaled column, and Normal({centre}, {_INTERCEPT_SD[self.role]}) then"
        )
        texts = dict.fromkeys(self.prior_families, "HalfNormal(1)") | {
            f"{self.role}_coef": f"{usual} for the intercept"
        }
        return {name: str(priors.get(name, text)) for name, text in texts.items()}

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        moves = ("to_state", "from_state") if self.role == TRANSITION else ()
        found = {f"{self.role}_coef": (*moves, f"{self.role}_term")}
        for stem in self.levels:
            found |= {f"{stem}_sd": moves, f"{stem}_effect": (*moves, f"{stem}_level")}
        return found

    @property
    def coords(self) -> dict[str, Any]:
        return {f"{self.role}_term": self.design.terms} | {f"{stem}_level": each for stem, each in self.levels.items()}

    def rows(self, table: Table) -> Rows:
        return Rows(self.design.apply(table), {group.stem: group.labels(table) for group in self.groups})

    def logits(self, rows: Rows, sample: Sample, draws: np.ndarray) -> np.ndarray:
        """As (draw, row, ...). The effect of a level that was not fitted is drawn from its prior."""
        found = np.tensordot(rows.columns, sample[f"{self.role}_coef"][..., draws], (1, -2))
        for stem, labels in rows.labels.items():
            levels, sd = pd.Series(labels.cat.categories), sample[f"{stem}_sd"][..., draws]
            codes = new_rows.codes_among(levels, self.levels[stem])
            effects = np.moveaxis(sample[f"{stem}_effect"].take(codes, axis=-2)[..., draws], -2, 0).astype(float)
            if (new := codes < 0).any():
                noise = sample.noise(stem, new_rows.hashed(levels[new]), sd[..., 0].size)[..., draws]
                effects[new] = sd * noise.reshape(-1, *sd.shape)
            found += effects[labels.cat.codes]
        return np.moveaxis(found, -1, 0)
