"""Exceptions, warnings, and the phrases that messages share."""

import difflib
import functools
import importlib
import inspect
import os
import warnings
from collections.abc import Iterable
from typing import Any


class FitWarning(UserWarning):
    """A fit succeeded, but part of its result needs attention."""

    __module__ = "srrfit"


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
    members = {"__module__": "srrfit", "__reduce__": lambda self: (FitWarning, self.args)}
    return type("FitWarning", (FitWarning, theirs), members)


def warn(message: str, category: type[FitWarning] = FitWarning) -> None:
    """Warn at the first line outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], limit: int = 12) -> str:
    words = [str(item) for item in items]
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
