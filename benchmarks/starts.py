"""Fits with no starting values, beside curve_fit and differential_evolution, on one thread."""

import time
import warnings
from collections import Counter
from typing import Any

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import srrfit
from timing import best_times, duration, print_machine, print_table

import crowded  # isort: skip
import everyday  # isort: skip
import reference  # isort: skip

SEEDS = range(5)


def chi2_at(p: Any, values: Any) -> float:
    return float(np.nan_to_num(((p.function(p.x, *values) - p.y) ** 2).sum(), nan=1e300))


def by_evolution(p: Any) -> float:
    """It needs bounds, so it is told each value's sign and size to a factor of ten."""
    bounds = [sorted((value / 10, value * 10)) for value in p.truth.values()]
    found = scipy.optimize.differential_evolution(
        lambda values: chi2_at(p, values), bounds, maxiter=100, rng=0, polish=False
    )
    return chi2_at(p, scipy.optimize.curve_fit(p.function, p.x, p.y, found.x)[0])


FITTERS = {
    "srrfit": lambda p: srrfit.fit(p.formula, p.x, p.y).chi2,
    "srrfit, search=False": lambda p: srrfit.fit(p.formula, p.x, p.y, search=False).chi2,
    "curve_fit": lambda p: chi2_at(p, scipy.optimize.curve_fit(p.function, p.x, p.y)[0]),
    "differential_evolution": by_evolution,
}


def nist_problems() -> list[Any]:
    problems = [reference.nist_nonlinear(name) for name in reference.NIST_FORMULAS]
    for p in problems:
        p.truth, p.chi2 = dict(zip(p.names, p.values, strict=True)), chi2_at(p, p.values) + 1e-20
        if len(p.columns) > 1:
            p.formula = p.function  # whose x is a stack of the columns
    return problems


def survey(title: str, problems: list[Any]) -> None:
    rows = []
    for name, fitter in FITTERS.items():
        verdicts, seconds = Counter(), []
        for p in problems:
            start = time.perf_counter()
            verdicts[everyday.verdict(lambda f=fitter, p=p: f(p), p.chi2)] += 1
            seconds.append(time.perf_counter() - start)
        counts = (verdicts[kind] for kind in ("solved", "flagged", "silent"))
        rows.append([name, *counts, duration(np.median(seconds))])
    header = ["fitter", "solved", "failed, and said so", "wrong in silence", "median time"]
    print_table(f"{title}: {len(problems)} problems", header, rows)


def hard_families() -> None:
    rows = []
    for family in crowded.FAMILIES:
        verdicts, seconds = Counter(), []
        for p in (crowded.problem(family, seed) for seed in range(10)):
            start = time.perf_counter()
            verdicts[everyday.verdict(lambda p=p: FITTERS["srrfit"](p), p.chi2)] += 1
            seconds.append(time.perf_counter() - start)
        counts = (verdicts[kind] for kind in ("solved", "flagged", "silent"))
        rows.append([family, *counts, duration(np.median(seconds))])
    header = ["problem", "solved", "failed, and said so", "wrong in silence", "median time"]
    print_table("Harder families: 10 problems each", header, rows)


def long_data() -> None:
    x, rows = np.linspace(0, 6, 10**6), []
    for formula, truth in [
        ("a + b*exp(-c*x)", dict(a=0.35, b=2.1, c=0.84)),
        ("h*exp(-((x - m)/w)**2) + b*exp(-c*x)", dict(h=1, m=4, w=0.1, b=2, c=0.8)),
        ("a*sin(w*x + p)", dict(a=1, w=40, p=1)),
    ]:
        y = eval(formula, vars(np) | truth | {"x": x})
        y += np.random.default_rng(1).normal(0, 0.01, x.size)
        near = {name: 1.002 * value for name, value in truth.items()}
        calls = (lambda f=formula, y=y, p0=p0: srrfit.fit(f, x, y, p0) for p0 in (None, near))
        searched, started = best_times(*calls, seconds=3)
        rows.append(
            [f"`{formula}`", duration(searched), duration(started), f"{searched / started:.2f}"]
        )
    print_table("1e6 points", ["model", "no start", "start within 0.2%", "ratio"], rows)


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore")
    with threadpool_limits(1), np.errstate(all="ignore"):
        survey("Everyday", [everyday.problem(s, seed) for s in everyday.SHAPES for seed in SEEDS])
        survey("NIST", nist_problems())
        hard_families()
        long_data()
