"""R's conventions for calls and results, as both packages use them."""

import functools
import inspect
import keyword
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from jaxocc.errors import InputError, JaxoccWarning, checked, suggest

R = TypeVar("R")
MOST_NUMBERS = 2**29  # 4 GB of results


class RList(dict[str, Any]):
    """A named list. R's `out$run.time` is `out["run.time"]` or `out.run_time`."""

    def __getattr__(self, name: str) -> Any:
        for key in self:
            if name == key.replace(".", "_"):
                return self[key]
        raise AttributeError(f"This list has no {name!r}. {suggest(name, (key.replace('.', '_') for key in self))}")

    def __setattr__(self, name: str, value: Any) -> None:
        self[next((key for key in self if name == key.replace(".", "_")), name)] = value

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(key.replace(".", "_") for key in self)]

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if isinstance(value, dict):
                return ", ".join(value)
            return f"{type(value).__name__} {value.shape}" if getattr(value, "shape", ()) else str(value)

        return "\n".join(f"{key}: {brief(value)}" for key, value in self.items())


def r_function(function: Callable[..., R]) -> Callable[..., R]:
    """Match arguments as R does: named ones first, with dots or underscores, and then the rest in order."""
    parameters = inspect.signature(function).parameters.values()
    ordered = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    call = checked(function)

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> R:
        named: dict[str, Any] = {}
        for key, value in kwargs.items():
            if (name := key.replace(".", "_")) in named:
                raise InputError(f"`{name}` is given twice, once with a dot. Give it once.")
            named[name] = value
        free = [name for name in ordered if name not in named]
        if len(args) > len(free):
            raise InputError(f"{function.__name__} was given too many arguments. It takes {', '.join(ordered)}.")
        return call(**named, **dict(zip(free, args, strict=False)))

    return wrapper


@contextmanager
def unwarned(beginning: str = "") -> Iterator[None]:
    """Hold back the warnings that begin so, where the user gets them from another step."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", beginning, JaxoccWarning)
        yield


def terms_of(columns: Iterable[str]) -> list[str]:
    """Column names as the terms of a formula."""
    return [name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`" for name in columns]


def require_room(numbers: int, cure: str) -> None:
    """Refuse, before any sampling, results that would be too large to hand back."""
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"The results would take {numbers / 2**27:,.1f} GB, and the limit is {MOST_NUMBERS / 2**27:g} GB. {cure}"
        )
