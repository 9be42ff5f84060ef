"""Global fits of simulated data, on one thread: beside SciPy, by size, and with sparse rows."""

import os
import resource
import tempfile

import numpy as np
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

import srrfit
from timing import ROOT, best_times, duration, print_machine, print_table

import dropin  # isort: skip

FORMULA, START = "a[run]*exp(-k*t) + b[run]", {"a": 2, "k": 1, "b": 0}


def decays(groups: int, points: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    rng = np.random.default_rng(0)
    run, t = np.arange(groups).repeat(points), np.tile(np.linspace(0, 5, points), groups)
    a, b = rng.uniform(1, 3, groups), rng.uniform(0.2, 1, groups)
    return {"t": t, "run": run}, rng.normal(a[run] * np.exp(-0.7 * t) + b[run], 0.02)


def with_scipy(table: dict[str, np.ndarray], y: np.ndarray) -> np.ndarray:
    """The standard errors, from an exact sparse Jacobian."""
    t, run, g = table["t"], table["run"], table["run"].max() + 1
    columns = np.column_stack([run, np.full_like(run, g), g + 1 + run]).ravel()
    ends = 3 * np.arange(len(y) + 1)

    def residuals(p: np.ndarray) -> np.ndarray:
        return p[run] * np.exp(-p[g] * t) + p[g + 1 + run] - y

    def jacobian(p: np.ndarray) -> sparse.csr_matrix:
        decay = np.exp(-p[g] * t)
        slopes = np.column_stack([decay, -t * p[run] * decay, np.ones_like(t)])
        return sparse.csr_matrix((slopes.ravel(), columns, ends))

    found = optimize.least_squares(residuals, np.repeat([2.0, 1, 0], [g, 1, g]), jacobian)
    variances = np.diag(np.linalg.inv((found.jac.T @ found.jac).toarray()))
    return np.sqrt(variances * 2 * found.cost / (len(y) - len(found.x)))


def beside_scipy() -> None:
    table, y = decays(300, 50)
    assert np.allclose(with_scipy(table, y), srrfit.fit(FORMULA, table, y, START).stderr, 1e-3)
    ours, theirs = best_times(
        lambda: srrfit.fit(FORMULA, table, y, START), lambda: with_scipy(table, y), seconds=3
    )
    row = duration(ours), duration(theirs), f"{theirs / ours:.1f}"
    print_table("300 decays of 50 points", ["srrfit", "least_squares", "ratio"], [row])


def by_size(groups: int) -> list[str]:
    table, y = decays(groups, 50)
    fit = srrfit.fit(FORMULA, table, y, START)
    times = best_times(lambda: srrfit.fit(FORMULA, table, y, START), fit.round, rounds=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return [f"{groups:,}", *map(duration, times), f"{peak:.0f} MB"]


def term_values() -> None:
    n, m, shared, rng = 20_103, 2433, 40, np.random.default_rng(0)
    design = np.zeros((n, m))
    design[:, :shared] = rng.uniform(size=(n, shared))
    design[np.arange(n), shared + 7 * np.arange(n) % (m - shared)] = 1
    y, rows = rng.normal(design @ np.arange(m)), sparse.csr_array(design)
    times = best_times(lambda: srrfit.fit_linear(design, y), lambda: srrfit.fit_linear(rows, y))
    with tempfile.TemporaryDirectory() as scratch:
        source = ROOT / "benchmarks" / "time_sparse.f90"
        program = dropin.Installation(scratch).program(source, "srrfit-legacy-dpotfit", "-O2")
        printed = dropin.run(program, env=os.environ | {"OMP_NUM_THREADS": "1"})
    print_table(
        "20,103 lines, 2,433 parameters, 41 non-zeros a row",
        ["fit_linear, dense", "fit_linear, sparse", "NLLSSRR"],
        [[*map(duration, times), duration(float(printed.split()[0]))]],
    )


if __name__ == "__main__":
    print_machine()
    with threadpool_limits(1):
        beside_scipy()
        header = ["groups", "fit", "round", "peak memory of the process"]
        print_table("Decays of 50 points", header, map(by_size, (100, 1000, 10_000, 100_000)))
        term_values()
