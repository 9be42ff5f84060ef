"""Fits of formulas, functions and row callbacks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._engine.fitting import fit_sets
from .._input.options import fit_options, whole_number
from .._input.parameters import Constraints, checked_names
from .._input.request import Given, Request, split_sets
from .._input.settings import labelled
from .._models.curves import RowsCurve
from .._native import Floats
from .result import Fit, as_priors, conclude


def fit(
    model: str | Callable[..., Any] | Sequence[str | Callable[..., Any]],
    x: Any,
    y: Any = None,
    p0: Any = None,
    sigma: Any = None,
    *,
    sigma_x: Any = None,
    per: Any = None,
    jac: Callable[..., Any] | Sequence[Callable[..., Any] | None] | None = None,
    fixed: Mapping[str, float] | Iterable[str] | None = None,
    tied: Mapping[str, str] | None = None,
    bounds: Any = None,
    priors: Mapping[str, tuple[float, float]] | Fit | None = None,
    noise: str | Sequence[str] = "normal",
    trials: Any = None,
    autocorrelation: Any = None,
    robust: str | None = None,
    absolute_sigma: bool = False,
    confidence: float = 0.95,
    nan_policy: str = "raise",
    method: str = "marquardt",
    max_cycles: int | None = None,
    trace: bool = True,
    search: bool | int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a formula or a function to y by weighted least squares.

    Parameters
    ----------
    model
        A formula such as ``"a + b*exp(-c*x)"``, or a function ``f(x, a, b, ...)`` or ``f(x, *p)``.
        In a formula, ``a[run]`` is one parameter for each label in the column run. A list of
        models fits lists of x, y and sigma together, and the same name is the same parameter.
    x
        An array, or named columns. In a formula, the names that are not columns are parameters.
    y
        N observations, in any shape, real or complex; or the name of a column. Leave it out if the
        formula has a left side, as in ``"signal = a + b*t"``.
    p0
        Starting values, in order or by name. Those left out are searched for. By name, a pair
        ``(low, high)`` is a range to search, which is not a bound.
    sigma
        The uncertainties, which broadcast to y, or an N x N covariance. inf leaves a datum out.
        Or the name of a column, or a formula in columns and ``fitted``, the model's value.
        Any other name in that formula is a parameter of the noise, and is fitted too.
    sigma_x
        The uncertainties of x, or a mapping of them by column, for an orthogonal distance fit.
    noise
        "normal", "poisson" for counts, or "binomial" for successes, whose probability the model
        is. A list of models may have a list of these.
    trials
        For successes: the number of tries behind each, or the name of a column.
    autocorrelation
        True fits a correlation ``rho`` between neighbouring rows. The name of a column, or an
        array of times, fits a correlation of exp(-dt/``length``).
    per
        ``{"a": run}`` gives a function one a for each label, as an array with a value a datum.
    jac
        ``jac(x, *p)`` gives a function's N x M derivatives, unweighted. A list of models may have
        a list of these, with None for the formulas.
    fixed
        ``{"a": 0.35}``, or a list of names to hold at their starting values.
    tied
        ``{"w2": "w1"}``: a name, or a formula in other parameters, which may be new ones.
    bounds
        ``{"c": (0, None)}``, or SciPy's ``(lower, upper)``.
    priors
        ``{"a": (0.3, 0.05)}``: a value with its standard error, which counts as one more datum.
        Or an earlier fit, whose values and covariance hold for the parameters of the same names.
    robust
        "watson", "huber" or "bisquare", to give outliers less weight.
    absolute_sigma
        Take sigma as it is, instead of scaling the errors by the DSE.
    confidence
        Of the uncertainties.
    nan_policy
        "raise", or "omit" to leave out the rows that hold NaN. Masked rows are always left out.
    method
        "marquardt", "gauss-newton", "gradient" or "grid".
    max_cycles
        A limit on the solver's steps.
    search
        True searches even with a full p0, a number multiplies the effort, and False is the plain
        local fit. By default a function that cannot be traced is searched only if it has a range,
        or if it lacks starts and its plain fit is poor.
    trace
        Whether to try running a numpy function in Fortran, with exact derivatives.
    progress
        Show a progress bar.

    Raises
    ------
    ConvergenceError
        If the fit does not converge. Its ``fit`` is the best point reached.
    """
    options = fit_options(absolute_sigma, confidence, robust, method, max_cycles, progress, search)
    given, is_list = (
        Given(model, x, y, sigma, sigma_x, noise, per, jac, trials, autocorrelation),
        isinstance(model, list | tuple),
    )
    constraints = Constraints(fixed, tied, bounds, as_priors(priors))
    request = Request(labelled(p0), constraints, options, nan_policy, trace, is_list)
    return conclude(fit_sets(split_sets(given) if is_list else [given], request), Fit)


def fit_rows(
    rows: Callable[[Any, Floats], Any],
    y: Any,
    p0: Any,
    sigma: Any = None,
    *,
    names: Iterable[str] | None = None,
    block: int | None = None,
    fixed: Mapping[str, float] | Iterable[str] | None = None,
    tied: Mapping[str, str] | None = None,
    bounds: Any = None,
    priors: Mapping[str, tuple[float, float]] | Fit | None = None,
    noise: str = "normal",
    trials: Any = None,
    autocorrelation: Any = None,
    robust: str | None = None,
    absolute_sigma: bool = False,
    confidence: float = 0.95,
    nan_policy: str = "raise",
    method: str = "marquardt",
    max_cycles: int | None = None,
    search: bool | int | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a model that is computed a datum at a time, as NLLSSRR does with DYIDPJ.

    Parameters
    ----------
    rows
        ``rows(i, p)`` returns ``(y_calc, derivatives)`` for datum i. Each sweep goes from 0 to
        N - 1 with one p, and the last sweep is at the result. The Jacobian is never stored.
    names
        Of the parameters; by default the keys of p0, or p0, p1, ...
    block
        Makes i a slice of up to this many data.

    The other arguments are those of `srrfit.fit`.
    """
    options = fit_options(absolute_sigma, confidence, robust, method, max_cycles, progress, search)
    if not callable(rows):
        raise TypeError("rows must be a function rows(i, p) that returns (y_calc, derivatives)")
    p0 = labelled(p0)
    if p0 is None or isinstance(p0, Mapping):
        if names is None and not p0:
            raise ValueError("give p0 or names, to tell how many parameters there are")
        names = checked_names(p0 if names is None else names, sparse=True)
    else:
        names = checked_names(names, np.size(p0), sparse=True)
    curve = RowsCurve(rows, names, None if block is None else whole_number("block", block))
    request = Request(p0, Constraints(fixed, tied, bounds, as_priors(priors)), options, nan_policy)
    given = Given(
        curve, None, y, sigma, noise=noise, trials=trials, autocorrelation=autocorrelation
    )
    return conclude(fit_sets([given], request), Fit)
