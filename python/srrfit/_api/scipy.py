"""SciPy's curve_fit, on this package's solver."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._engine.fitting import fit_sets, solve_in_memory
from .._engine.losses import Loss, covariance_at, linearised, solve_with_loss
from .._engine.reading import read_problem, read_set
from .._engine.record import Record, record_of
from .._engine.tasks import Refusal
from .._errors import ConvergenceError, Remark, listing, scipy_warning, suggestion, warn
from .._input.containers import is_dask
from .._input.options import fit_options
from .._input.parameters import Constraints
from .._input.request import Given, Request
from .._input.settings import labelled
from .._input.times import Clock
from .._models.function import FunctionModel, parameter_names
from .._native import AT_BOUND, CONVERGED, Floats, covariance_of
from .result import Fit

_NO_BOUNDS = (-np.inf, np.inf)
# The fit converges fully, chooses its own steps and does not depend on units.
_NEEDLESS = (
    *("ftol", "xtol", "gtol", "epsfcn", "diff_step", "factor", "diag", "x_scale"),
    *("tr_solver", "tr_options", "jac_sparsity", "workers"),
)
_OPTIONS = (*_NEEDLESS, "maxfev", "max_nfev", "loss", "f_scale", "col_deriv", "verbose", "callback")
_NO_COVARIANCE = "Covariance of the parameters could not be estimated"


class TooFewData(TypeError, ValueError):
    """SciPy's callers catch the one, and those of `srrfit.fit` the other."""


def curve_fit(
    f: Callable[..., Any] | str,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = _NO_BOUNDS,
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> Any:
    """``popt, pcov``, with the arguments and results of ``scipy.optimize.curve_fit``.

    "lm", "trf" and "dogbox" all name the one trust-region solver, which always converges fully, so
    tolerances and scales have no effect. ``maxfev`` or ``max_nfev`` limits its cycles.
    """
    check_options("curve_fit", method, jac, kwargs)
    cycles = cycles_for(kwargs.get("max_nfev") or kwargs.get("maxfev"))
    options = fit_options(absolute_sigma, 0.95, max_cycles=cycles)
    p0, bounds = _start(f, p0), None if bounds is _NO_BOUNDS else bounds
    loss = Loss.of(kwargs.get("loss", "linear"), kwargs.get("f_scale", 1.0))
    given = Given(f, xdata, ydata, sigma, jac=dense_jacobian(jac, kwargs.get("col_deriv")))
    request = Request(p0, Constraints(bounds=bounds), options, nan_policy or "raise", as_scipy=True)
    try:
        record, calls = solve_as_scipy(given, request, loss)
    except Refusal as error:
        if error.code == "too_few_data":
            raise TooFewData(*error.args) from None
        raise
    results = _conclude(record, loss)
    if kwargs.get("verbose"):
        cost = record.solution.chi2 / 2
        print(f"Converged after {record.outcome.cycles} cycles, at a cost of {cost:.4e}.")
    if kwargs.get("callback"):
        call_back(kwargs["callback"], record, calls)
    return (*results, *_details(record, calls)) if full_output else results


def solve_as_scipy(given: Given, request: Request, loss: Loss | None) -> tuple[Record, int]:
    """The fit, and how often its model was evaluated."""
    if not (callable(given.model) or (given.jac is None and loss is None)):
        raise TypeError("f must be a function, or a formula with neither jac nor loss")
    if not callable(given.model) or (loss is None and is_dask(given.x, given.y, given.sigma)):
        record = fit_sets([given], request)
        return record, record.outcome.cycles + 1
    problem = read_problem([read_set(given, request)], request)
    _tell_of_times(given.x, problem.parts[0].curve.clocks)
    function = problem.parts[0].model
    assert isinstance(function, FunctionModel)
    if loss is not None:
        return record_of(problem, solve_with_loss(problem, loss)), function.calls
    record = record_of(*solve_in_memory(problem, True))
    is_traced = record.problem.parts[0].model is not function
    return record, function.calls + is_traced * record.outcome.cycles


def check_options(caller: str, method: str | None, jac: Any, options: dict[str, Any]) -> None:
    for name in options:
        if name == "args":
            raise ValueError("'args' is not a supported keyword argument; use functools.partial")
        if name not in _OPTIONS:
            raise TypeError(f"{caller} has no option {name!r}; {suggestion(name, _OPTIONS)}")
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f'method cannot be {method!r}; choose from "lm", "trf", "dogbox"')
    if not (jac is None or callable(jac) or jac in ("2-point", "3-point", "cs")):
        raise ValueError(f'jac cannot be {jac!r}; give a function, "2-point", "3-point" or "cs"')


def cycles_for(limit: float | None) -> int | None:
    return math.ceil(min(limit, 2**31 - 1)) if limit else None


def _tell_of_times(x: Any, clocks: Mapping[Any, Clock]) -> None:
    """SciPy takes numpy's times for counts of their own unit."""
    dtype = getattr(x, "dtype", None)
    if clocks and isinstance(dtype, np.dtype) and dtype.kind in "Mm" and dtype != "m8[s]":
        text = (
            f"xdata of type {dtype} is counted {clocks['x']}, and not in its own unit as in "
            "SciPy; to choose the unit, convert it to numbers"
        )
        warn("times_converted", text, scipy_warning())


def _start(f: Any, p0: Any) -> Any:
    """A Series goes by its labels if they are the function's own names, and else in order."""
    by_name = labelled(p0)
    if by_name is p0 or isinstance(f, str) or set(by_name) <= set(parameter_names(f, by_name)):
        return by_name
    return list(by_name.values())


def dense_jacobian(jac: Any, by_columns: Any) -> Callable[..., Any] | None:
    if not callable(jac):
        return None

    def dense(x: Any, *parameters: float) -> Any:
        matrix = jac(x, *parameters)
        if hasattr(matrix, "toarray") or hasattr(matrix, "matmat"):  # sparse, or an operator
            matrix = matrix @ np.eye(matrix.shape[1])
        return np.transpose(matrix) if by_columns else matrix

    return dense


def _conclude(record: Record, loss: Loss | None) -> tuple[Floats, Floats]:
    solution, remarks = record.solution, record.outcome.remarks
    if record.outcome.status != CONVERGED:
        raise ConvergenceError(f"Optimal parameters not found: {remarks[0].text}", Fit(record))
    has_bounds = AT_BOUND in solution.roles.tolist()
    covariance = covariance_at(record, loss) if loss or has_bounds else covariance_of(solution)
    if not math.isfinite(covariance.flat[covariance.argmax()]):
        covariance = np.full(covariance.shape, np.inf)
        code, cause = remarks[0] if remarks else ("undetermined", "")
        remarks = (Remark(code, f"{_NO_COVARIANCE}: {cause}".rstrip(": ")), *remarks[1:])
    elif has_bounds:
        text = f"{listing(record.at_bound)} ended on a bound, which pcov takes no account of"
        remarks += (Remark("error_at_bound", text),)
    for remark in remarks:
        warn(*remark, scipy_warning())
    return solution.values.copy(), covariance.copy()


def _details(record: Record, calls: int) -> tuple[dict[str, Any], str, int]:
    """As MINPACK has them: the upper triangle of fjac.T is R, with the columns in order ipvt."""
    misfit, jacobian = linearised(record)
    orthogonal, triangle = np.linalg.qr(np.nan_to_num(jacobian))
    factored = np.zeros(jacobian.shape)
    factored[: len(triangle)] = triangle
    details = {
        "fvec": misfit,
        "nfev": calls,
        "fjac": factored.T,
        "ipvt": np.arange(len(record.names), dtype=np.int32),
        "qtf": orthogonal.T @ misfit,
    }
    if record.problem.derivatives == "supplied":
        details["njev"] = record.outcome.cycles + 1
    return details, "The fit converged: no step can lower the sum of squares.", 1


def call_back(callback: Callable[..., Any], record: Record, calls: int) -> None:
    """The cycles run in Fortran, so it is called once, with the result."""
    x, cost = record.solution.values.copy(), record.solution.chi2 / 2
    with suppress(StopIteration):
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            state = {"fun": linearised(record)[0], "nit": record.outcome.cycles, "nfev": calls}
            callback(intermediate_result=SimpleNamespace(x=x, cost=cost, **state))
        else:
            callback(x)
