"""Near-dissociation expansions of vibrational levels: Le Roy (1998), eqs. 8 to 12."""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConvergenceError, FitWarning, listing
from .._input.data import as_vector, observe
from .._input.options import choose, whole_number
from .._native import Floats
from .averaging import ModelAverage, average_models
from .linear import fit_linear
from .nonlinear import fit
from .result import Fit

KINETIC_CONSTANT = 16.857629  # hbar**2 / (2 u), in cm-1 angstrom**2
FORMS = ("outer", "inner", "exponential")


def limiting_coefficient(n: float, cn: float, mu: float) -> float:
    """X0 for a potential that ends as D - cn/r**n, with the reduced mass mu."""
    if not (2 < n < math.inf and 0 < cn < math.inf and 0 < mu < math.inf):
        raise ValueError(f"n must exceed 2, and cn and mu be positive, not {n}, {cn} and {mu}")
    root = (n - 2) * math.sqrt(math.pi * KINETIC_CONSTANT) * math.gamma(1 + 1 / n)
    k = (root / math.gamma(0.5 + 1 / n)) ** (2 * n / (n - 2))
    return float(k / (mu**n * cn**2) ** (1 / (n - 2)))


class Expansion(NamedTuple):
    """F(z), with z = vD - v: its form, and the degrees of its numerator and denominator."""

    form: str
    numerator: int
    denominator: int = 0

    @property
    def label(self) -> str:
        below = "" if self.form == "exponential" else f"/{self.denominator}"
        return f"{self.form} {self.numerator}{below}"

    @property
    def names(self) -> list[str]:
        above = [f"p{k + 1}" for k in range(self.numerator)]
        return above + [f"q{k + 1}" for k in range(self.denominator)]

    def formula(self, x0: float, power: float) -> str:
        def series(letter: str, degree: int) -> str:
            return "".join(f" + {letter}{k}*(vD - v)**{k}" for k in range(1, degree + 1))

        above = series("p", self.numerator)
        ratio = f"(1{above})/(1{series('q', self.denominator)})"
        if self.form == "inner":
            return f"D - {x0!r}*((vD - v)*{ratio})**{power!r}"
        correction = f"exp(0{above})" if self.form == "exponential" else ratio
        return f"D - {x0!r}*(vD - v)**{power!r}*{correction}"

    def coefficients(self, z: Floats, ratio: Floats, power: float, sigma: Floats) -> Fit:
        """Fit F to the ratios of binding energy to limiting energy, made linear."""
        powers = z[:, None] ** np.arange(1, max(self.numerator, self.denominator) + 1)
        if self.form == "exponential":
            return fit_linear(powers, np.log(ratio), sigma)
        if self.form == "inner":
            ratio, sigma = ratio ** (1 / power), sigma / power
        below = -ratio[:, None] * powers[:, : self.denominator]
        return fit_linear(np.hstack([powers[:, : self.numerator], below]), ratio - 1, sigma * ratio)


@dataclass(frozen=True)
class NearDissociationFit:
    """D and vD averaged over ``fits``; ``failed`` gives the cause for each other model."""

    D: ModelAverage
    vD: ModelAverage
    fits: dict[str, Fit]
    failed: dict[str, str]

    def __str__(self) -> str:
        failures = [f"{label} failed: {cause}" for label, cause in self.failed.items()]
        return "\n\n".join([f"D\n{self.D}", f"vD\n{self.vD}", "\n".join(failures)]).rstrip()


class Levels(NamedTuple):
    v: Floats
    energy: Floats
    sigma: Floats | None
    x0: float
    power: float


def fit_near_dissociation(
    v: Any,
    energy: Any,
    sigma: Any = None,
    *,
    n: float,
    cn: float,
    mu: float,
    terms: Iterable[int] | None = None,
    forms: Iterable[str] = FORMS,
) -> NearDissociationFit:
    """Fit G(v) = D - X0 (vD - v)**(2n/(n-2)) F(vD - v) for a family of F, and average D and vD.

    Parameters
    ----------
    v, energy, sigma
        The levels, in cm-1.
    n, cn, mu
        The potential ends as D - cn/r**n, in cm-1 and angstrom; mu is the reduced mass in u.
    terms
        The numbers of coefficients in F to try. By default, the three largest up to 7 that leave
        as many degrees of freedom as coefficients.
    forms
        "outer" and "inner" are every ratio of polynomials with that many coefficients, outside or
        inside the power; "exponential" is the exponential of a polynomial.
    """
    data, v = observe(energy, sigma, "raise"), as_vector(v, "v")
    if len(v) != len(data.y) or data.covariance is not None:
        raise ValueError("v, energy and sigma must each have one value for every level")
    data.check()
    data.check_finite("v", v)
    used = np.flatnonzero(data.used())
    used = used[np.argsort(v[used])]
    if len(np.unique(v[used])) < 4:
        raise ValueError("a near-dissociation fit needs at least four levels")
    errors = None if sigma is None else np.broadcast_to(data.sigma, len(v))[used]
    levels = Levels(v[used], data.y[used], errors, limiting_coefficient(n, cn, mu), 2 * n / (n - 2))
    if terms is None:
        most = max(1, min(7, (len(used) - 2) // 2))
        terms = range(max(1, most - 2), most + 1)
    fits, failed = {}, {}
    for expansion in _family(terms, tuple(forms)):
        result = _best_fit(expansion, levels)
        if isinstance(result, Fit):
            fits[expansion.label] = result
        else:
            failed[expansion.label] = result
    if not fits:
        raise ValueError(f"no model fits these levels: {listing(set(failed.values()))}")
    return NearDissociationFit(average_models(fits, "D"), average_models(fits, "vD"), fits, failed)


def _family(terms: Iterable[int], forms: tuple[str, ...]) -> Iterator[Expansion]:
    for count in terms:
        count = whole_number("terms", count, 30)
        for form in forms:
            rational = FORMS[choose("forms", form, FORMS)] != "exponential"
            for below in range(count + 1 if rational else 1):
                yield Expansion(form, count - below, below)


def _limits_to_try(levels: Levels) -> Iterator[tuple[float, float]]:
    """Pairs (D, vD), from limiting laws of several strengths through the top two levels."""
    lower = np.flatnonzero(levels.v < levels.v[-1])[-1]
    slope = (levels.energy[-1] - levels.energy[lower]) / (levels.v[-1] - levels.v[lower])
    if not slope > 0:
        raise ValueError("energy must rise with v at the top levels")
    middle = (levels.v[-1] + levels.v[lower]) / 2
    distance = (slope / (levels.power * levels.x0)) ** (1 / (levels.power - 1))
    for stretch in (1.0, 0.8, 1.25, 0.6, 1.6, 2.2):
        z = max(0.2, middle + stretch * distance - levels.v[-1])
        for binding in (1.0, 0.5):
            depth = (
                slope * z / levels.power * (z / (z + levels.v[-1] - middle)) ** (levels.power - 1)
            )
            yield levels.energy[-1] + depth / binding**0.5, levels.v[-1] + z


def _best_fit(expansion: Expansion, levels: Levels) -> Fit | str:
    """The lowest sound minimum from all the starts, or why there is none."""
    if len(levels.v) <= len(expansion.names) + 2:
        return "it has too many parameters for these levels"
    formula = expansion.formula(levels.x0, levels.power)
    best: Fit | None = None
    cause = "it did not converge"
    for limit, v_limit in _limits_to_try(levels):
        z, binding = v_limit - levels.v, limit - levels.energy
        ratio = binding / (levels.x0 * z**levels.power)
        relative = (1.0 if levels.sigma is None else levels.sigma) / binding
        try:
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                linear = expansion.coefficients(z, ratio, levels.power, relative)
                start = dict(zip(expansion.names, linear.values, strict=True), D=limit, vD=v_limit)
                bounds = {"vD": (levels.v[-1], None)}
                result = fit(
                    formula, {"v": levels.v}, levels.energy, start, levels.sigma,
                    bounds=bounds, max_cycles=300,
                )  # fmt: skip
        except (ConvergenceError, ValueError):
            continue
        if fault := _fault(result, levels):
            cause = fault
        elif best is None or result.chi2 < best.chi2:
            best = result
    return best or cause


def _fault(result: Fit, levels: Levels) -> str:
    if result.undetermined or result.at_bound:
        return f"the levels do not determine {listing(result.undetermined + result.at_bound)}"
    grid = np.linspace(levels.v[0], result["vD"].value, 2000, endpoint=False)
    below = [result[name].value for name in result.names if name[0] == "q"]
    denominator = np.polynomial.polynomial.polyval(result["vD"].value - grid, [1.0, *below])
    if denominator.min() <= 0:
        return "its denominator has a zero among or above the levels"
    if not np.diff(result.predict(grid).value).min() >= 0:
        return "it does not rise steadily to the limit"
    return ""
