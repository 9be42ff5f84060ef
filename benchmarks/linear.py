"""fit_linear beside numpy and LAPACK. Times include the weighting; ours, the statistics too."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular
from threadpoolctl import ThreadpoolController, threadpool_limits

import srrfit
from timing import best_times, duration, print_machine, print_table

Floats = NDArray[np.float64]
POOLS = ThreadpoolController()
SIZES = [(326, 26), (9552, 47), (900_000, 6), (10**6, 26), (200_000, 100), (20_000, 500)]


def simulate(n: int, m: int, order: str = "C") -> tuple[Floats, Floats, Floats]:
    rng = np.random.default_rng(1)
    design = rng.normal(size=(n, m)) if order == "C" else rng.normal(size=(m, n)).T
    sigma = rng.uniform(0.5, 2, n)
    return design, design @ rng.normal(size=m) + sigma * rng.normal(size=n), sigma


def weighted(design: Floats, y: Floats, sigma: Floats) -> Floats:
    rows = np.empty((len(y), design.shape[1] + 1), order="F")
    weights = 1 / sigma
    np.multiply(design, weights[:, None], out=rows[:, :-1])
    np.multiply(y, weights, out=rows[:, -1])
    return rows


def by_lstsq(design: Floats, y: Floats, sigma: Floats) -> object:
    return np.linalg.lstsq(design / sigma[:, None], y / sigma)


def by_normal_equations(design: Floats, y: Floats, sigma: Floats) -> object:
    rows = design / sigma[:, None]
    return np.linalg.solve(rows.T @ rows, rows.T @ (y / sigma))


def by_dgeqrt(design: Floats, y: Floats, sigma: Floats, panel: int) -> object:
    m = design.shape[1]
    r = lapack.dgeqrt(min(panel, m + 1), weighted(design, y, sigma), overwrite_a=True)[0]
    return solve_triangular(r[:m, :m], r[:m, m], check_finite=False)


def by_dtpqrt(design: Floats, y: Floats, sigma: Floats, panel: int, height: int) -> object:
    m = design.shape[1]
    r = np.zeros((m + 1, m + 1), order="F")
    for first in range(0, len(y), height):
        rows = slice(first, first + height)
        block = weighted(design[rows], y[rows], sigma[rows])
        r = lapack.dtpqrt(0, min(panel, m + 1), r, block, overwrite_a=True, overwrite_b=True)[0]
    return solve_triangular(r[:m, :m], r[:m, m], check_finite=False)


def compare(n: int, m: int, order: str) -> list[str]:
    data = simulate(n, m, order)
    tuned = [lambda p=p: by_dgeqrt(*data, p) for p in (8, 32, 96)]
    tuned += [lambda p=p, h=h: by_dtpqrt(*data, p, h) for p in (4, 8, 32) for h in (1024, 4096)]
    trial = best_times(*tuned, seconds=0.2, rounds=1)
    ours, *peers = best_times(
        lambda: srrfit.fit_linear(*data),
        lambda: by_lstsq(*data),
        tuned[int(np.argmin(trial[:3]))],
        tuned[3 + int(np.argmin(trial[3:]))],
        lambda: by_normal_equations(*data),
        seconds=5,
        rounds=8,
    )
    return [f"{n} x {m}", order, duration(ours), *(f"{peer / ours:.2f}" for peer in peers)]


def machine_shares() -> Iterator[list[str]]:
    square, long = np.ones((1500, 1500)), np.ones(2 * 10**7)
    dgemm, stream = best_times(lambda: square @ square, lambda: long @ long)
    flops, bandwidth = 2 * 1500**3 / dgemm, long.nbytes / stream
    yield ["dgemm; ddot", f"{flops / 1e9:.0f}", "100%", f"{bandwidth / 1e9:.0f}", "100%"]
    for n, m in SIZES[1:]:
        data = simulate(n, m, "F")
        (time,) = best_times(lambda data=data: srrfit.fit_linear(*data))
        rate, traffic = 2 * n * (m + 1) ** 2 / time, 8 * n * (2 * m + 5) / time
        yield [
            f"{n} x {m}",
            *(f"{rate / 1e9:.0f}", f"{rate / flops:.0%}"),
            *(f"{traffic / 1e9:.0f}", f"{traffic / bandwidth:.0%}"),
        ]


def on_threads(count: int, data: tuple[Floats, Floats, Floats]) -> None:
    with POOLS.limit(limits=count, user_api="openmp"):
        srrfit.fit_linear(*data)


def extra_memory() -> float:
    """The growth of a new process's peak memory during a fit of 1e6 x 26, in MB."""
    script = (
        "import numpy as np, srrfit\n"
        "rng = np.random.default_rng(1)\n"
        "a, y, s = rng.random((10**6, 26)), *rng.random((2, 10**6))\n"
        "peak = lambda: int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])\n"
        "before = peak(); srrfit.fit_linear(a, y, s); print((peak() - before) / 1024)"
    )
    return float(subprocess.check_output([sys.executable, "-c", script]))


def main() -> None:
    print_machine()
    with threadpool_limits(1):
        print_table(
            "One thread: our time, and each peer's time over ours",
            ["N x M", "order", "fit_linear", "lstsq", "dgeqrt", "dtpqrt", "normal equations"],
            (compare(n, m, order) for n, m in SIZES for order in "CF"),
        )
        header = ["", "GFLOP/s", "of dgemm", "GB/s", "of ddot"]
        print_table("Share of the machine, for the whole call", header, machine_shares())
        data = simulate(9552, 47)
        alone, rounded = best_times(
            lambda: srrfit.fit_linear(*data),
            lambda: srrfit.fit_linear(*data).round(),
            seconds=4,
            rounds=100,
        )
        print(f"\nFit and SRR at 9552 x 47: {rounded / alone:.2f} times the fit alone")
    for order in "CF":
        data = simulate(10**6, 26, order)
        one, two = best_times(
            partial(on_threads, 1, data), partial(on_threads, 2, data), seconds=6, rounds=12
        )
        print(f"Two threads at 1e6 x 26, order {order}: {one / two:.2f} times one")
    print(f"Extra memory at 1e6 x 26, a design of 208 MB: {extra_memory():.0f} MB")


if __name__ == "__main__":
    main()
