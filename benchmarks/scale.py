"""Simulated data larger than memory. Each case has a process of its own, for its peak memory."""

import subprocess
import sys
import time
from typing import Any

import dask.array as da
import numpy as np

import srrfit

TRUTH = np.arange(1.0, 21)
CHUNK = 100_000


def simulate(n: int) -> tuple[Any, Any]:
    """Each chunk is drawn when it is needed."""
    rng = da.random.default_rng(1)
    design = rng.random((n, 20), chunks=(CHUNK, 20))
    exact = design.map_blocks(lambda rows: np.einsum("ij,j", rows, TRUTH), drop_axis=1, dtype=float)
    return design, exact + rng.standard_normal(n, chunks=CHUNK)


def with_dask(n: int) -> None:
    fit = srrfit.fit_linear(*simulate(n))
    assert fit.n_data == n and (abs(fit.values - TRUTH) < 5 * fit.stderr).all()


def drawing_alone(n: int) -> None:
    simulate(n)[1].sum().compute()


def with_dask_lstsq(n: int) -> None:
    assert np.allclose(da.linalg.lstsq(*simulate(n))[0].compute(), TRUTH, atol=0.1)


def streamed(n: int) -> None:
    rows, total = np.random.default_rng(1).random((2**22, 2)), srrfit.Accumulator(2)
    y = rows @ [1, 2] + (-1.0) ** np.arange(2**22)
    for _ in range(n // 2**22):
        total.add(rows, y)
    fit = total.solve()
    assert fit.n_data == n and np.allclose(fit.values, srrfit.fit_linear(rows, y).values)


def one_array(n: int) -> None:
    """Pages that are never written take no memory. Only the last rows hold data."""
    design, y = np.zeros((n, 20)), np.zeros(n)
    design[-20:], y[-20:] = np.eye(20), TRUTH
    fit = srrfit.fit_linear(design, y)
    assert fit.n_data == n and np.allclose(fit.values, TRUTH)


CASES = [
    ("fit_linear, Dask", with_dask, 10**7, 20),
    ("fit_linear, Dask", with_dask, 3 * 10**7, 20),
    ("fit_linear, Dask", with_dask, 10**8, 20),
    ("drawing those chunks alone", drawing_alone, 10**8, 20),
    ("dask.array.linalg.lstsq", with_dask_lstsq, 10**7, 20),
    ("fit_linear, one array of over 2^31 elements", one_array, 110_000_000, 20),
    ("Accumulator, over 2^31 rows", streamed, 2**31 + 2**22, 2),
]

if __name__ == "__main__" and sys.argv[1:]:
    label, case, n, m = CASES[int(sys.argv[1])]
    start = time.perf_counter()
    case(n)
    with open("/proc/self/status") as status:
        peak = int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    print(f"| {label} | {n:.3g} x {m} | {time.perf_counter() - start:.1f} s | {peak:.0f} MB |")
elif __name__ == "__main__":
    print("| | N x M | time | peak memory |\n|---|---|---|---|", flush=True)
    for index in range(len(CASES)):
        subprocess.run([sys.executable, __file__, str(index)], check=True)
