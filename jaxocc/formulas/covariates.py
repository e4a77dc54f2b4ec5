"""Whether a column is a factor or a measurement, and a factor's levels."""

import re
import unicodedata

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, suggest, warn
from jaxocc.readers.labels import as_text, encode
from jaxocc.readers.tables import Table, show

_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b.*|\d{1,2}[- ][^\W\d]{3,9}[- ]\d{2,4}|(\d+ days )?\d\d?:\d\d\b.*")
_NEARLY_NUMBER = re.compile(r"[<>~$€£]? ?[-+]?[.,]?\d[\d.,' ]*(%|°.?| [^\W\d]{1,4}|[ckm]?m|ha|min)?")
_AMOUNT = r"[-+]?[.,]?\d++(?:[.,' ]\d++)*+"
_WITH_UNIT = re.compile(  # 30 minutes, ca. 5 km/h, 12 m s-1, 1 h 30 min; but not the class 10-20 m, or the rank 2nd
    rf"(?:~|c\.|ca\.?|about|approx\.?)? ?(?P<amount>{_AMOUNT}) ?(?!(?:st|nd|rd|th)\b|to |-)"
    rf"(?P<unit>[^\d\s]\D*+)(?:\d++\D*+){{0,2}}",
    re.IGNORECASE,
)
_MOST_UNITS = 6  # more endings than this make the column one of codes


def is_factor(table: Table, name: str) -> bool:
    """Whether a column that stands alone as a term is a factor. A slip must not turn a measurement into one."""
    column = table.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        if not column.cat.ordered:  # R makes a factor of any text
            _warn_of_units(table, name)
        return True
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(column) == "boolean":
        return False
    codes, values = pd.factorize(column)
    texts = [as_text(value) for value in values]

    def matching(pattern: re.Pattern[str] | str) -> np.ndarray:
        return np.array([re.fullmatch(pattern, text) is not None for text in texts])[codes]

    def refuse(rows: np.ndarray, problem: str) -> InputError:
        row = int(np.argmax(rows))
        return InputError(
            f"{table.where(row)}: {name!r} is {show(column.iloc[row])}, {problem}; "
            f"or write C({name}) if the column is a factor."
        )

    numeric = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").notna().to_numpy()[codes]
    if numeric.all():
        if (padded := matching(r"0\d+|\d{16,}")).any():
            raise refuse(padded, f"which could be a number or a label. Write I({name}) if it is a number")
        return False
    if numeric.mean() >= 0.5:
        raise refuse(~numeric, "but most of that column is numbers. Correct the cell or leave it empty")
    if (dates := matching(_DATE)).mean() > 0.5:
        raise refuse(dates, "a date or time. Use a number, such as the day of the year or minutes after sunrise")
    if (numeric | matching(_NEARLY_NUMBER)).mean() > 0.5:
        raise refuse(~numeric, "which is not a plain number. Write numbers as 1234.5, without units")
    _warn_of_units(table, name)
    return True


def _warn_of_units(table: Table, name: str) -> None:
    """Warn if most of a factor's rows are numbers with a unit, which may be any text after the number."""
    codes, values = pd.factorize(table.frame[name])
    texts = [as_text(value) for value in values]
    matches = [_WITH_UNIT.fullmatch(text) for text in texts]
    with_unit = np.array([match is not None for match in matches])
    plain = np.array([re.fullmatch(_AMOUNT, text) is not None for text in texts])
    if not with_unit.any() or (with_unit | plain)[codes].mean() <= 0.5:
        return
    if not _are_labels([match for match in matches if match]):
        row = int(with_unit[codes].argmax())
        warn(
            f"{table.where(row)}: {name!r} is {texts[codes[row]]!r}, a number with a unit, so the column was used as "
            f"a factor with {len(set(texts)):,} levels. For a slope, write plain numbers in one unit; or write "
            f"C({name}) if it is a factor."
        )


def _are_labels(matches: list[re.Match[str]]) -> bool:
    """Whether what follows the numbers is no unit, as in 1a and 1b, 2019 spring, or the scale 1 calm and 2 breezy."""
    amounts = {match["amount"] for match in matches}
    units = {re.sub(r"(?<=\w\w)s$", "", match["unit"].strip(" .").casefold()) for match in matches}
    lettered = all(len(unit) == 1 and unit.isalpha() for unit in units) and not units <= {*"dhms"}
    ranked = any(amounts == {str(rank) for rank in range(start, start + len(units))} for start in (0, 1))
    years = all(re.fullmatch(r"(19|20)\d\d", amount) for amount in amounts)
    return len(units) > _MOST_UNITS or (len(units) > 1 and (lettered or ranked or years))


def _labels(column: pd.Series) -> pd.Series:
    """Truth values as 0 and 1, which is how a column of them with gaps is stored."""
    return column.astype(float) if pd.api.types.infer_dtype(column) == "boolean" else column


def levels_of(table: Table, name: str) -> list[str]:
    """The levels in use: in a Categorical's own order, or else in natural order."""
    column = _labels(table.frame[name])
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = column.cat.remove_unused_categories().cat.categories
    else:
        found = encode([column], quantity=pd.api.types.is_numeric_dtype(column))[1]
    levels = list(dict.fromkeys(map(as_text, found)))
    folded: dict[str, str] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().removesuffix(".")
        if len(level) > 2 and (other := folded.setdefault(plain, level)) != level:
            warn(f"{name!r} has both {other!r} and {level!r}, which count as two levels. If they are one, respell one.")
    return levels


def as_factor(table: Table, name: str, levels: list[str]) -> pd.Categorical:
    """A column as a factor with these levels. formulaic would take any other for the reference level."""
    codes, values = pd.factorize(_labels(table.frame[name]))
    place = pd.Index(levels).get_indexer([as_text(value) for value in values])[codes]
    if (place < 0).any():
        row = int(np.argmin(place))
        value = table.frame[name].iloc[row]
        raise InputError(
            f"{table.where(row)}: {name!r} is {show(value)}, a level that the fitted data never had. "
            f"{suggest(value, levels)}"
        )
    return pd.Categorical.from_codes(place, pd.Index(levels))
