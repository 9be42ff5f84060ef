"""The parameters of a fit: their names, starting values and constraints."""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from .._errors import listing, suggestion, warn
from .._native import MAX_PARAMETERS, Floats, Integers, Mask, Program, settle, with_names
from .complex_numbers import in_real_terms
from .data import as_floats
from .formula import Formula
from .labels import Family, canonical, member_name, split_member
from .settings import bounds_by_name, by_member, labelled
from .times import Clock
from .units import has_dimension, unit_of

_MOVE = 2**-10
_PLAIN_NUMBERS = frozenset((float, int, np.float64))
_NO_LIMITS = np.array([[0.0], [-np.inf], [np.inf], [0.0], [np.inf]])


class Constraints(NamedTuple):
    """As the caller gave them."""

    fixed: Any = None
    tied: Any = None
    bounds: Any = None
    priors: Any = None


@dataclass(frozen=True)
class EarlierFit:
    """As a prior. The covariance of its values is root @ root.T."""

    names: tuple[str, ...]
    values: Floats
    root_of: Callable[[list[int]], Floats]  # the rows for the parameters at some places
    clocks: Mapping[Any, Clock]  # from whose origins its dates were counted


def check_count(count: int, sparse: bool = False) -> None:
    """Fortran counts the shared parameters of sparse rows."""
    if count > MAX_PARAMETERS and not sparse:
        raise ValueError(
            f"{count} parameters are more than the limit of {MAX_PARAMETERS:,}; "
            "if these are the data, transpose the design so that it has one row for each datum"
        )
    if count < 1:
        raise ValueError("the model has no parameters; give it at least one")


_NUMBERED = tuple(f"p{j}" for j in range(128))


def checked_names(
    names: Iterable[str] | None, count: int | None = None, sparse: bool = False
) -> tuple[str, ...]:
    """The names given, or p0, p1, ... for count parameters."""
    if count is not None:
        check_count(count, sparse)
        if names is None:
            return _NUMBERED[:count] + tuple(f"p{j}" for j in range(len(_NUMBERED), count))
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list of strings, not {names!r}")
    given = tuple(names)
    check_count(len(given), sparse)
    if count is not None and len(given) != count:
        raise ValueError(f"names has {len(given)} entries for {count} parameters; give one each")
    if not all(isinstance(name, str) for name in given):
        raise TypeError("names must all be strings")
    if len(set(given)) < len(given):
        raise ValueError(f"names has {Counter(given).most_common(1)[0][0]!r} more than once")
    return tuple(map(str, given))


def index_of(names: Sequence[str], key: object, argument: str) -> int:
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, Integral) and 0 <= int(key) < len(names):
        return int(key)
    raise ValueError(
        f"{argument} names {key!r}, which is not a parameter; {suggestion(key, names)}"
    )


def brought_in(tied: Any, known: Collection[str]) -> tuple[str, ...]:
    """The new parameters in some ties. One that only renames a parameter is taken for a slip."""
    texts = [t for t in tied.values() if isinstance(t, str)] if hasattr(tied, "values") else []
    texts = [text for text in texts if text not in known]
    uses = Counter(name for text in texts for name in Formula(text).names)
    slips = {text.strip() for text in texts if uses[text.strip()] == 1}
    return tuple(
        n for n in uses if n not in known and n not in slips and n != "pi" and "[" not in n
    )


def _tell_of_unit(value: Any, place: str) -> None:
    if has_dimension(value):
        warn(
            "unit_ignored",
            f"the unit '{unit_of(value)}' of {place} is ignored; give parameters as plain numbers",
        )


def _number(value: Any, place: str, finite: bool = True) -> float:
    _tell_of_unit(value, place)
    array = as_floats(value, place)
    if array.size != 1:
        raise TypeError(f"{place} must be one number, not {value!r}")
    number = float(array.item())
    if math.isnan(number) or (finite and math.isinf(number)):
        raise ValueError(f"{place} is {number}; give a finite number")
    return number


def _pair(value: Any, place: str, meaning: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise TypeError(f"{place} must be a pair ({meaning}), not {value!r}") from None
    return first, second


class Parameters:
    """limits has the rows fixed, lower, upper, prior mean and prior width."""

    families: Mapping[str, Family] = MappingProxyType({})
    _bounds_on_ties: tuple[tuple[Any, ...], ...] = ()  # which the solver cannot keep
    # For priors that are correlated: their places, and the upper Cholesky factor.
    joint_prior: tuple[Integers, Floats] | None = None
    n_brought_in = 0  # by ties. They come last, and no linear solution would find them

    def __init__(
        self,
        names: tuple[str, ...],
        p0: Any = None,
        fixed: Any = None,
        tied: Any = None,
        bounds: Any = None,
        priors: Any = None,
        families: Mapping[str, Family] | None = None,
    ) -> None:
        self.names = names
        if families:
            self.families = families
        self.limits: Floats = _NO_LIMITS.repeat(len(names), axis=1)
        self.ties: dict[str, str] = {}
        self.tie_programs: list[tuple[int, Program]] = []
        self.guessed: Any = np.zeros(len(names), np.int32)  # those for which p0 has no value
        self.ranges: Floats | None = None  # the two ends for each, which are equal for no range
        self.start = self._read_start(p0)
        if fixed is not None:
            self._fix(fixed)
        if tied is not None:
            self._tie(tied)
        if bounds is not None:
            self._bound(bounds)
        if isinstance(priors, EarlierFit):
            self._take_earlier_fit(priors)
        elif priors is not None:
            self._add_priors(priors)
        if self.ranges is not None:  # whose middles need not be within the bounds
            ranged = (self.ranges[0] < self.ranges[1]) & (self.fixed == 0)
            self.start[ranged] = np.clip(self.start, *self.limits[1:3])[ranged]
        if not (tied is bounds is priors is None):
            tied_places = [j for j, _ in self.tie_programs]
            fault, j = settle(self.limits, self.start, self.guessed, tied_places)
            if fault:
                raise ValueError(with_names(fault, [names[j]]))

    @property
    def fixed(self) -> Floats:
        row: Floats = self.limits[0]
        return row

    @property
    def n_priors(self) -> int:
        return int(np.isfinite(self.limits[4]).sum())

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def place_of(self, name: str) -> int | None:
        """A member whose label is a date may be named in any resolution."""
        if name in self.places:
            return self.places[name]
        family, label = split_member(name)
        if label is not None and family in self.families:
            for k, known in enumerate(self.families[family].labels):
                if canonical(known) == canonical(label):
                    return self.families[family].first + k
        return None

    def index(self, key: Any, argument: str) -> int:
        """The place of one parameter."""
        if isinstance(key, str):
            if (j := self.place_of(key)) is not None:
                return j
            if key in self.families:
                first = self.names[self.families[key].first]
                raise ValueError(
                    f"{argument} names the family {key}; name one member, such as {first}"
                )
            key = member_name(key) or key
        return index_of(self.names, key, argument)

    def is_free(self) -> Mask:
        free: Mask = self.fixed == 0
        free[[j for j, _ in self.tie_programs]] = False
        return free

    def lacks_start(self) -> Mask:
        ranged = self.ranges is not None and self.ranges[0] < self.ranges[1]
        lacking: Mask = ((self.guessed != 0) | ranged) & self.is_free()
        return lacking

    def subset(self, places: Integers) -> Parameters:
        """Some of the parameters with their starts and bounds, and without ties or priors."""
        whole = len(places) == len(self.names) and (places == np.arange(len(places))).all()
        other = Parameters(self.names if whole else tuple(self.names[j] for j in places))
        other.start, other.guessed = self.start[places], self.guessed[places]
        other.limits[:3] = self.limits[:3, places]
        if self.ranges is not None:
            other.ranges = np.ascontiguousarray(self.ranges[:, places])
        return other

    def starting_at(self, values: Floats, holding: Any = ()) -> Parameters:
        """holding is the places of parameters to fix, or a mask of them."""
        other, held = copy.copy(self), holding if isinstance(holding, np.ndarray) else list(holding)
        other.limits = self.limits.copy()
        other.start = np.clip(values, self.limits[1], self.limits[2])
        other.guessed, other.ranges = np.zeros_like(self.guessed), None
        other.fixed[held] = 1
        return other

    def moved(self, from_zero: float = _MOVE, sign: int = 1) -> Floats:
        """A point near the start and within the bounds, where no free parameter is as it was."""
        point = self.start.tolist()
        fixed, lower, upper, _, _ = self.limits.tolist()
        for j, value in enumerate(point):
            if not fixed[j]:
                step = sign * (-_MOVE * value or from_zero) * (1 + 0.618 * j % 1)
                if not lower[j] <= value + step <= upper[j]:
                    room = max(upper[j] - value, lower[j] - value, key=abs)
                    step = math.copysign(min(abs(room) / 2, abs(step)), room)
                point[j] += step
        return np.array(point)

    def _by_index(self, mapping: Any, argument: str) -> list[tuple[Any, str, Any]]:
        """Each setting with its place, or its family's places. Those of members come last."""
        if not hasattr(mapping, "items"):
            raise TypeError(f"{argument} must map the names of parameters to their settings")
        found = []
        for key, value in sorted(mapping.items(), key=lambda item: item[0] not in self.families):
            place, family = f"{argument}[{key!r}]", self.families.get(key)
            if family and (each := by_member(value, family.labels, place)) is not None:
                firsts = {label: family.first + k for k, label in enumerate(family.labels)}
                found += [(slice(j := firsts[n], j + 1), place, v) for n, v in each.items()]
            else:
                found.append((self._place(key, argument), place, value))
        return found

    def _place(self, key: Any, argument: str) -> Any:
        if key in self.families and argument != "tied":
            return self.families[key].places
        return self.index(key, argument)

    def _numbers(self, j: Any, value: Any, place: str) -> Any:
        """One number; or for a family, one for each member if there are that many."""
        if isinstance(j, slice) and np.ndim(value) == 1 and len(value) == j.stop - j.start:
            return [_number(number, place) for number in value]
        return _number(value, place)

    def _read_start(self, p0: Any) -> Floats:
        count = len(self.names)
        is_list = type(p0) is list or type(p0) is tuple
        if p0 is None or (not is_list and isinstance(p0, Mapping)):
            self.guessed.fill(True)
            start: Floats = self.guessed.astype(float)
            for j, place, value in self._by_index(p0, "p0") if p0 else ():
                is_range = isinstance(value, tuple | list | np.ndarray) and np.size(value) == 2
                if self.ranges is not None:
                    self.ranges[:, j] = 0
                if is_range and not (isinstance(j, slice) and isinstance(value, np.ndarray)):
                    start[j] = self._range(j, place, value)
                else:
                    start[j] = self._numbers(j, value, place)
                self.guessed[j] = False
            return start
        if is_list and _PLAIN_NUMBERS.issuperset(map(type, p0)):
            start = np.array(p0, float)  # the usual form, which needs no inspection
        elif type(p0) is np.ndarray and p0.dtype == float:
            start = p0.flatten()
        else:
            _tell_of_unit(p0, "p0")
            start = as_floats(p0, "p0").flatten()
        if len(start) != count:
            raise ValueError(
                f"p0 has {len(start)} values, but the model has {count} parameters "
                f"({', '.join(self.names[:30])}); give one for each"
            )
        if not math.isfinite(sum(start.tolist())):
            for j, value in enumerate(start):
                _number(value, f"p0[{j}], the start of {self.names[j]},")
        return start

    def _range(self, j: Any, place: str, ends: Any) -> float:
        """Take a range to search, and give its middle."""
        low, high = (_number(end, place) for end in ends)
        if low > high:
            raise ValueError(f"{place} is the range ({low:g}, {high:g}); give the lower end first")
        if self.ranges is None:
            self.ranges = np.zeros((2, len(self.names)))
        self.ranges[0, j], self.ranges[1, j] = low, high
        return low / 2 + high / 2

    def _fix(self, fixed: Any) -> None:
        if isinstance(fixed, list | tuple | set):  # held at their starting values
            fixed = {key: self._place(key, "fixed") for key in fixed}
            for key, j in fixed.items():
                ranged = self.ranges is not None and np.any(self.ranges[0, j] < self.ranges[1, j])
                if self.guessed[j].any() or ranged:
                    raise ValueError(f"fixed names {key!r} without a value; write {{{key!r}: 0.5}}")
                fixed[key] = self.start[j]
        for j, place, value in self._by_index(fixed, "fixed"):
            self.start[j], self.fixed[j], self.guessed[j] = self._numbers(j, value, place), 1, False

    def _tie(self, tied: Any) -> None:
        for j, place, text in self._by_index(tied, "tied"):
            if not isinstance(text, str):
                raise TypeError(f"{place} must be a name or a formula; for a number use fixed")
            self.ties[self.names[j]] = text
        for name in self.ties:
            program = Program()
            program = in_real_terms(program, self._emit_tie(program, name, (), {}) or 0)
            self.tie_programs.append((self.places[name], program))

    def _emit_tie(
        self, program: Program, name: str, path: tuple[str, ...], done: dict[str, int | None]
    ) -> int | None:
        """A tie to a tied parameter is written out, so that each is in untied ones alone."""
        if name not in self.places:
            name = member_name(name) or name
        if name in path:
            raise ValueError(f"tied goes round in a circle: {' -> '.join((*path, name))}")
        if len(path) > 200:
            raise ValueError(f"tied has a chain of over 200 ties from {path[0]}; tie them directly")
        if name in done or (name == "pi" and name not in self.names):
            return done.get(name)
        text, onward = self.ties.get(name), (*path, name)
        if text is None:
            done[name] = program.parameter(self.index(name, f"tied[{path[-1]!r}]"))
        elif text in self.places:
            done[name] = self._emit_tie(program, text, onward, done)
        else:
            done[name] = Formula(text).emit(
                program, lambda other: self._emit_tie(program, other, onward, done)
            )
        return done[name]

    def _read_bounds(self, bounds: Any) -> list[tuple[Any, str, Any]]:
        if hasattr(bounds := bounds_by_name(bounds, self.names), "items"):
            return self._by_index(bounds, "bounds")
        if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
            bounds = bounds.lb, bounds.ub
        sides = []
        for side in _pair(bounds, "bounds", "lower, upper"):
            _tell_of_unit(side, "bounds")
            values = np.array(side, dtype=object).ravel()
            if len(values) not in (1, len(self.names)):
                raise ValueError(
                    f"bounds has {len(values)} values on one side for {len(self.names)} "
                    "parameters; give (lower, upper), each one number or one for each parameter"
                )
            sides.append(np.broadcast_to(values, len(self.names)))
        return (
            [
                (j, f"bounds for {name}", (sides[0][j], sides[1][j]))
                for j, name in enumerate(self.names)
            ]
            if np.ndim(bounds[0]) or np.ndim(bounds[1])
            else [(slice(0, len(self.names)), "bounds", (sides[0][0], sides[1][0]))]
        )

    def _bound(self, bounds: Any) -> None:
        for j, place, pair in self._read_bounds(bounds):
            for row, end in enumerate(_pair(pair, place, "lower, upper"), 1):
                open_ended = _NO_LIMITS[row, 0]
                self.limits[row, j] = (
                    open_ended if end is None else _number(end, place, finite=False)
                )
            if isinstance(j, slice):
                tied = [k for k, _ in self.tie_programs if j.start <= k < j.stop]
                self._bounds_on_ties += tuple((k, *self.limits[1:3, k].tolist()) for k in tied)
                self._release_held(j, slice(1, 3))

    def tell_of_ties_beyond_bounds(self, values: Floats) -> None:
        for j, low, high in self._bounds_on_ties:
            if not low <= values[j] <= high:
                warn(
                    "tie_beyond_bound",
                    f"{self.names[j]} is tied, so the bounds ({low:g}, {high:g}) did not hold it, "
                    f"and it is {values[j]:g}; bound the parameters that it is tied to",
                )
                return

    def _add_priors(self, priors: Any) -> None:
        for j, place, pair in self._by_index(priors, "priors"):
            given = _pair(pair, place, "value, standard error")
            self.limits[3, j], self.limits[4, j] = (self._numbers(j, v, place) for v in given)
            if isinstance(j, slice):
                self._release_held(j, slice(3, 5))

    def _take_earlier_fit(self, fit: EarlierFit) -> None:
        is_free = self.is_free()
        pairs = [(self.place_of(name), k) for k, name in enumerate(fit.names)]
        shared = sorted((j, k) for j, k in pairs if j is not None and is_free[j])
        if not shared:
            raise ValueError(
                "the fit in priors has no free parameter with the name of one of this fit's "
                f"({listing(self.names)})"
            )
        places, theirs = np.array(shared).T
        root: Any = np.linalg.qr(fit.root_of(theirs.tolist()).T, "r")
        widths = np.linalg.norm(root, axis=0)
        self.limits[3:, places] = fit.values[theirs], widths
        self.joint_prior = places, np.sign(root.diagonal())[:, None] * root / widths

    def _release_held(self, family: slice, rows: slice) -> None:
        """What is said of a family leaves out the members that are fixed or tied."""
        held = family.start + np.flatnonzero(~self.is_free()[family])
        self.limits[rows, held] = _NO_LIMITS[rows]


def named_in(*settings: Any) -> list[str]:
    """The names that are known to be parameters."""
    return [name for given in settings if hasattr(given, "keys") for name in given.keys()]  # noqa: SIM118


def read_parameters(
    names: tuple[str, ...], families: dict[str, Family], p0: Any, constraints: Constraints
) -> Parameters:
    """The model's, and then those that ties bring in. Lists of starts or bounds may have one entry
    for each family, as a function has them."""
    more = brought_in(constraints.tied, {*names, *families}) if constraints.tied else ()
    if not (families or more):
        return Parameters(names, p0, *constraints)
    outline = list(dict.fromkeys([name.partition("[")[0] for name in names]))
    for keys in [names] * bool(more) + [outline + list(more), outline]:
        if isinstance(p0, list | tuple | np.ndarray) and len(p0) == len(keys) < len(names + more):
            p0 = dict(zip(keys, p0, strict=True))
    bounds, outline = constraints.bounds, outline + list(more)
    if isinstance(bounds, tuple | list) and any(labelled(side) is not side for side in bounds):
        bounds = bounds_by_name(bounds, names + more)
    if len(outline) < len(names + more) and bounds is not None and not hasattr(bounds, "items"):
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        if any(np.shape(side) == (len(outline),) for side in sides):
            ends = (np.broadcast_to(side, len(outline)) for side in sides)
            bounds = dict(zip(outline, zip(*ends, strict=True), strict=True))
    parameters = Parameters(names + more, p0, *constraints._replace(bounds=bounds), families)
    parameters.n_brought_in = len(more)
    return parameters
