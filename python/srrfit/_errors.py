"""Exceptions, warnings, and the phrases that messages share."""

import difflib
import functools
import importlib
import inspect
import os
import re
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Remark(NamedTuple):
    """What there is to say about a fit. Programs go by the code, and never by the text."""

    code: str
    text: str


class FitWarning(UserWarning):
    """A fit succeeded, but part of its result needs attention.

    Attributes
    ----------
    code : str
        A short name for the cause, such as ``"undetermined"``. It stays the same in later
        releases, whereas the text may change. The manual lists the codes.
    """

    __module__ = "srrfit"
    code = ""


class ConvergenceError(RuntimeError):
    """A fit did not converge. ``fit`` is the best point that it reached."""

    __module__ = "srrfit"

    def __init__(self, message: str, fit: Any) -> None:
        super().__init__(message)
        self.fit = fit

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.fit)


@functools.cache
def scipy_warning() -> type[FitWarning]:
    """A FitWarning that is SciPy's OptimizeWarning too, if SciPy is installed."""
    try:
        theirs = importlib.import_module("scipy.optimize").OptimizeWarning
    except ImportError:
        return FitWarning
    members = {
        "__module__": "srrfit",
        "__reduce__": lambda self: (FitWarning, self.args, vars(self)),
    }
    return type("FitWarning", (FitWarning, theirs), members)


def printable(text: str) -> str:
    """With the characters that would steer a terminal written out. Line breaks stay."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def warn(code: str, message: str, category: type[FitWarning] = FitWarning) -> None:
    """Warn at the first line outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warning = category(printable(message))
    warning.code = code
    warnings.warn(warning, stacklevel=level)


def one_of_each(remarks: Iterable[Remark]) -> tuple[Remark, ...]:
    """The first remark with each code."""
    found: dict[str, Remark] = {}
    for remark in remarks:
        found.setdefault(remark.code, remark)
    return tuple(found.values())


def listing(items: Iterable[object], limit: int = 12) -> str:
    words = [printable(str(item)) for item in items]
    if len(words) > limit:
        return f"{', '.join(words[:limit])} and {len(words) - limit} more"
    return ", ".join(words)


def suggestion(name: object, choices: Iterable[str]) -> str:
    """A hint at the nearest choice, or else a list of all of them."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        return f"did you mean {by_folded[close[0]]!r}?"
    return f"choose from {listing(by_folded.values(), 40)}"


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say in one line how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        hint = f" (srrfit's {extra!r} extra)" if extra else ""
        raise ImportError(f"{purpose} needs {package}{hint}: pip install {package}") from None
