"""What jaxocc raises, and the helpers that make a message say what to do."""

import difflib
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


class InputError(ValueError):
    """The data, a formula or an argument cannot be used. The message says where, and what to do."""


class SamplingError(RuntimeError):
    """The sampler reached a value that is not finite."""


class JaxoccWarning(UserWarning):
    """The run goes on, but something about the data or the fit needs attention."""


def warn(message: str) -> None:
    """Warn at the first line outside jaxocc, which is the one the user wrote."""
    frame, level = inspect.currentframe(), 1
    inside = (os.path.dirname(__file__) + os.sep,)
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxoccWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 or noun.endswith('species') else 's'}"


def rounded(number: float, digits: int = 3) -> str:
    """To so many significant digits, with no exponent."""
    return f"{float(f'{number:.{digits}g}'):.15g}"


def nearest(name: object, valid: Iterable[object], cutoff: float = 0.5) -> str | None:
    """The valid name most like `name`, ignoring case, if any is alike enough."""
    folded = {str(each).casefold(): str(each) for each in valid}
    close = difflib.get_close_matches(str(name).casefold(), list(folded), n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def suggest(name: object, valid: Iterable[object]) -> str:
    """A sentence that offers the nearest valid name, or else all of them."""
    names = list(valid)
    if (close := nearest(name, names)) is not None:
        return f"Did you mean {close!r}?"
    return f"Choose from: {listing(names, 20)}." if names else "There are none to choose from."


def check_names(given: Iterable[object], valid: Iterable[object], what: str) -> None:
    """Refuse the first of `given` that is not in `valid`; `what` is its kind, such as "prior"."""
    names = list(valid)
    for name in given:
        if name not in names:
            raise InputError(f"Unknown {what} {name!r}. {suggest(name, names)}")


def checked(function: Callable[P, R]) -> Callable[P, R]:
    """Check a public function's arguments against its annotations, and convert them where that is safe."""
    signature = inspect.signature(function)
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        check_names(kwargs, [name for name in signature.parameters if name != "self"], f"{owner} option")
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise InputError(f"{owner}: {error}.") from None
        for name, value in bound.arguments.items():
            annotation = signature.parameters[name].annotation
            if annotation is not inspect.Parameter.empty:
                bound.arguments[name] = convert(name, value, annotation)
        return function(*bound.args, **bound.kwargs)

    return wrapper


def convert(name: str, value: object, annotation: Any) -> Any:
    from typing import Literal, get_args, get_origin

    from pydantic import ConfigDict, TypeAdapter, ValidationError

    config = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
    try:
        return TypeAdapter(annotation, config=config).validate_python(value)
    except ValidationError as error:
        shown = repr(value) if isinstance(value, str | int | float | list | None) else f"a {type(value).__name__}"
        if get_origin(annotation) is Literal:
            raise InputError(f"`{name}` cannot be {shown}. {suggest(value, get_args(annotation))}") from None
        wanted = dict.fromkeys(each["msg"].removeprefix("Input should be ") for each in error.errors())
        raise InputError(f"`{name}` cannot be {shown}. It should be {', or '.join(wanted)}.") from None
