"""The arguments of a fit, as the caller gave them: those of each set of data, and the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._native import Options
from .columns import column_keys
from .parameters import Constraints


class Response(NamedTuple):
    """One of several that a formula gives for each row."""

    y: Any
    sigma: Any = None


class Given(NamedTuple):
    """One set of data with its model."""

    model: Any
    x: Any
    y: Any
    sigma: Any = None
    sigma_x: Any = None
    noise: Any = "normal"
    per: Any = None
    jac: Any = None
    trials: Any = None
    autocorrelation: Any = None
    y_name: str = ""  # if it came from x
    in_y: tuple[Any, ...] = ()  # the columns that a left side was made of
    clocks: Any = None  # of the columns that were times, if they are numbers already
    observed: Mapping[str, int] = {}  # for a formula of several lines: each response's statement
    ends_bare: bool = True  # whether y was given for a last line that has no left side
    responses: Mapping[str, Response] = {}  # if there are several; y and sigma are the first's


class Request(NamedTuple):
    """What holds for all the sets."""

    p0: Any = None
    constraints: Constraints = Constraints()
    options: Options = Options()
    nan_policy: str = "raise"
    may_trace: bool = True
    is_list: bool = False  # whether the sets came as a list, if only of one
    as_scipy: bool = False  # a single y is spread over the model's result, and x favoured as it is


def split_sets(together: Given) -> list[Given]:
    """From arguments that are lists, with an entry for each set, or one value for them all."""
    count = len(together.model)
    if not count:
        raise ValueError("the list of models is empty; give one for each set of data")
    lists = {"model": together.model}
    for name in ("x", "y", "sigma", "sigma_x", "noise", "per", "jac", "trials", "autocorrelation"):
        value = getattr(together, name)
        is_shared = column_keys(value) if name == "x" else value is None or np.isscalar(value)
        lists[name] = [value] * count if is_shared else checked_list(name, value, count)
    sets = [
        Given(**dict(zip(lists, row, strict=True))) for row in zip(*lists.values(), strict=True)
    ]
    if np.isscalar(together.trials) and any(one.noise == "binomial" for one in sets):
        sets = [one if one.noise == "binomial" else one._replace(trials=None) for one in sets]
    if len({one.sigma is None and one.noise == "normal" for one in sets}) > 1:
        raise ValueError(
            "sigma is None for some sets only, which leaves their weights open; give it for all "
            "that are not counts"
        )
    return sets


def checked_list(name: str, given: Any, count: int) -> Any:
    is_stack = isinstance(given, np.ndarray) and given.ndim > 1
    if not (isinstance(given, list | tuple) or is_stack):
        raise TypeError(
            f"with a list of {count} models, {name} must be a list with an entry for each"
        )
    if len(given) != count:
        raise ValueError(
            f"there are {count} models, but {name} has {len(given)} entries; give one each"
        )
    return given


@contextmanager
def naming_set(place: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        if type(error) not in (ValueError, TypeError):
            raise
        raise type(error)(f"in set {place}: {error}") from None


def for_each_set(action: Callable[..., Any], is_list: bool, *lists: Any) -> list[Any]:
    """action of each set's entries in the lists, of which some may repeat without end.

    An error in one of a list of sets names it.
    """
    if not is_list:
        return list(map(action, *lists))
    results = []
    for place, entries in enumerate(zip(*lists, strict=False)):
        with naming_set(place):
            results.append(action(*entries))
    return results
