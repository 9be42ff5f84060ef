"""fit beside curve_fit, lmfit and iminuit: one numpy function, default settings, one thread."""

import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import iminuit
import iminuit.cost
import lmfit
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import srrfit
from timing import best_times, duration, geometric_mean, print_machine, print_table

import reference  # isort: skip

Fitter = Callable[..., Any]


def by_curve_fit(function: Any, x: Any, y: Any, start: Any) -> Any:
    try:
        return scipy.optimize.curve_fit(function, x, y, start)[0]
    except RuntimeError:
        return start


def by_lmfit(function: Any, x: Any, y: Any, start: Any) -> Any:
    parameters = lmfit.create_params(**{f"p{j}": value for j, value in enumerate(start)})
    try:
        result = lmfit.minimize(lambda p: function(x, *p.valuesdict().values()) - y, parameters)
    except ValueError:
        return start
    return list(result.params.valuesdict().values())


def by_iminuit(function: Any, x: Any, y: Any, start: Any) -> Any:
    minuit = iminuit.Minuit(iminuit.cost.LeastSquares(x, y, 1.0, function), *start)
    return list(minuit.migrad().values)


FITTERS: dict[str, Fitter] = {
    "curve_fit": by_curve_fit,
    "srrfit": lambda *problem: srrfit.fit(*problem).values,
    "srrfit, trace=False": lambda *problem: srrfit.fit(*problem, trace=False).values,
    "lmfit": by_lmfit,
    "iminuit": by_iminuit,
}


def race(problem: tuple[Any, ...], seconds: float) -> list[float]:
    return best_times(*(lambda f=f: f(*problem) for f in FITTERS.values()), seconds=seconds)


def evaluations(fitter: Fitter, function: Any, *rest: Any) -> int:
    calls = []

    def counted(x: Any, *p: Any) -> Any:
        calls.append(None)
        return function(x, *p)

    counted.__wrapped__ = function  # type: ignore[attr-defined]
    fitter(counted, *rest)
    return len(calls)


def over_nist() -> None:
    times, digits, calls = [], [], []
    for name in reference.NIST_FORMULAS:
        nist = reference.nist_nonlinear(name)
        for start in nist.starts:
            problem = nist.function, nist.x, nist.y, start
            times.append(race(problem, 0.15))
            digits.append([reference.digits(f(*problem), nist.values) for f in FITTERS.values()])
            calls.append([evaluations(f, *problem) for f in FITTERS.values()])
    means = [geometric_mean(column) for column in np.transpose(times)]
    print_table(
        "NIST, 27 problems from both starts (geometric means)",
        ["fitter", "time", "speed over curve_fit", "calls of the model", "6 digits", "8 digits"],
        (
            [name, duration(mean), f"{means[0] / mean:.2f}", f"{geometric_mean(n):.0f}"]
            + [(found >= wanted).sum() for wanted in (6, 8)]
            for name, mean, n, found in zip(
                FITTERS, means, np.transpose(calls), np.transpose(digits), strict=True
            )
        ),
    )


def decay(x: Any, a: Any, b: Any, c: Any) -> Any:
    return a + b * np.exp(-c * x)


def over_sizes() -> None:
    rows = []
    for n in (50, 10**4, 10**6):
        x = np.linspace(0, 6, n)
        y = decay(x, 0.35, 2.1, 0.84) + np.random.default_rng(1).normal(0, 0.01, n)
        times = race((decay, x, y, [0.5, 1.5, 1.0]), 2)
        rows.append([n, *(f"{duration(t)} ({times[0] / t:.2f})" for t in times)])
    print_table("a + b*exp(-c*x): time (speed over curve_fit)", ["points", *FITTERS], rows)


def peak_on_a_decay() -> None:
    def model(x: Any, a: Any, k: Any, h: Any, c: Any, w: Any, b: Any) -> Any:
        return a * np.exp(-k * x) + h * np.exp(-(((x - c) / w) ** 2)) + b

    x, truth = np.linspace(0, 10, 10**6), np.array([3, 0.5, 1, 4, 0.6, 0.2])
    problem = model, x, np.random.default_rng(1).normal(model(x, *truth), 0.05), 1.1 * truth
    theirs, ours = best_times(lambda: by_curve_fit(*problem), lambda: srrfit.fit(*problem))
    print(f"\nA peak on a decay, 1e6 points: {duration(ours)}, {theirs / ours:.1f} times curve_fit")


_ROWS_SCRIPT = """
import time, numpy as np, srrfit
n, k = 10**7, np.arange(1, 10)
def rows(i, p):
    basis = np.cos(np.arange(i.start, i.stop)[:, None] * (k / n * np.pi))
    shape = np.exp(basis @ p[1:])
    return p[0] * shape, np.column_stack([shape, p[0] * shape[:, None] * basis])
truth, y, sigma = np.r_[2, 0.1 / k], np.random.default_rng(1).normal(0, 0.01, n), np.full(n, 0.01)
for i in (slice(first, first + 10000) for first in range(0, n, 10000)):
    y[i] += rows(i, truth)[0]
peak = lambda: int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) * 1024
before, start = peak(), time.perf_counter()
fit = srrfit.fit_rows(rows, y, 1.05 * truth, sigma, block=10000)
print(f"fit_rows at 1e7 x 10: {time.perf_counter() - start:.1f} s for {fit.cycles} cycles, "
      f"{(peak() - before - 8 * n) / 1e6:.0f} MB beyond y, sigma and the residuals")
"""

if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        over_sizes()
        peak_on_a_decay()
        over_nist()
    print(flush=True)
    subprocess.run([sys.executable, "-c", _ROWS_SCRIPT], check=True)
