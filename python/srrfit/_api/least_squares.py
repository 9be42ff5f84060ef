"""SciPy's least_squares, on this package's solver."""

import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._engine.losses import Loss, linearised
from .._engine.record import Record
from .._errors import warn
from .._input.data import as_floats
from .._input.options import fit_options
from .._input.parameters import Constraints
from .._input.request import Given, Request
from .._native import CONVERGED, Floats
from .scipy import call_back, check_options, cycles_for, dense_jacobian, solve_as_scipy


class Result(dict[str, Any]):
    """Stands in for SciPy's OptimizeResult where SciPy is not installed."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Callable[..., Any] | str = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Callable[..., Any] | str = "linear",
    f_scale: float = 1.0,
    *,
    max_nfev: int | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Minimise a sum of squares, with the arguments and results of SciPy's ``least_squares``.

    There is one solver, and it always converges fully, so the method, the tolerances and the scales
    have no effect. ``max_nfev`` limits its cycles. There may be fewer residuals than unknowns.

    Examples
    --------
    >>> import srrfit
    >>> srrfit.least_squares(lambda p: [10 * (p[1] - p[0] ** 2), 1 - p[0]], [-1.2, 1]).x.round(9)
    array([1., 1.])
    """
    check_options("least_squares", method, jac, options)
    start = np.atleast_1d(as_floats(x0, "x0"))
    if start.ndim != 1:
        raise ValueError(f"x0 has shape {start.shape}; give one value for each unknown")
    system = _System(fun, jac, args, kwargs or {}, start)
    given = Given(system.residuals, None, np.zeros(system.n_rows), jac=system.jacobian())
    limits = Constraints(bounds=bounds)
    settings = fit_options(False, 0.95, max_cycles=cycles_for(max_nfev), search=False)
    chosen_loss = Loss.of(loss, f_scale)
    record, calls = solve_as_scipy(given, Request(start, limits, settings), chosen_loss)
    for remark in record.outcome.remarks:
        if remark.code == "wrong_derivatives":
            warn(*remark)
    result = _result(record, system.count, chosen_loss, calls + 1)
    if options.get("verbose"):
        print(f"{result.message} The cost is {result.cost:.4e}.")
    if options.get("callback"):
        call_back(options["callback"], record, calls)
    return result


class _System:
    """The residuals as a model whose data are zeros. Rows of zeros make up for too few."""

    def __init__(self, fun: Any, jac: Any, args: Any, kwargs: Any, start: Floats) -> None:
        self.fun, self.jac, self.args, self.kwargs = fun, jac, args, kwargs
        first = np.atleast_1d(as_floats(fun(start.copy(), *args, **kwargs), "the result of fun"))
        if first.ndim != 1:
            raise ValueError(f"fun gives the shape {first.shape}; flatten its residuals")
        if not np.isfinite(first).all():
            raise ValueError("the residuals are not finite at x0; start elsewhere")
        self.count, self.n_rows = len(first), max(len(first), len(start) + 1)

    def _padded(self, rows: Any) -> Any:
        if self.n_rows == self.count:
            return rows
        rows = np.asarray(rows, float)
        return np.concatenate([rows, np.zeros((self.n_rows - self.count, *rows.shape[1:]))])

    def residuals(self, _: None, *point: Any) -> Any:
        found = self.fun(np.array(point), *self.args, **self.kwargs)
        return self._padded(np.atleast_1d(found) if self.n_rows > self.count else found)

    def jacobian(self) -> Callable[..., Any] | None:
        if not callable(self.jac):
            return None
        dense = dense_jacobian(
            lambda _, *p: self.jac(np.array(p), *self.args, **self.kwargs), False
        )
        assert dense is not None
        return lambda _, *point: self._padded(np.reshape(dense(_, *point), (self.count, -1)))


def _result(fit: Record, count: int, loss: Loss | None, calls: int) -> Any:
    x, (lower, upper) = fit.solution.values.copy(), fit.problem.parameters.limits[1:3]
    misfit, jacobian = (array[:count] for array in linearised(fit))
    roots, slopes = loss.roots(misfit) if loss else (misfit, 1.0)
    gradient = jacobian.T @ (roots * slopes)
    active = (x >= upper).astype(int) - (x <= lower)
    is_solved = fit.outcome.status == CONVERGED
    kind: Any = Result
    with suppress(ImportError):
        kind = importlib.import_module("scipy.optimize").OptimizeResult
    return kind(
        x=x,
        cost=math.fsum(roots**2) / 2,
        fun=misfit,
        jac=np.sqrt(loss.curvature(misfit))[:, None] * jacobian if loss else jacobian,
        grad=gradient,
        optimality=float(abs(gradient[active * gradient >= 0]).max(initial=0)),
        active_mask=active,
        nfev=calls,
        njev=fit.outcome.cycles + 1,
        status=int(is_solved),
        message="No step can lower the cost." if is_solved else fit.outcome.remarks[0].text,
        success=is_solved,
    )
