"""read_table beside numpy.loadtxt, on clean files."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

import srrfit
from timing import best_times, duration, print_table


def compare(path: Path, n: int) -> list[object]:
    numbers = np.random.default_rng(1).normal(size=(n, 3))
    np.savetxt(path, numbers, "%.6f", ",", header="t,y,error", comments="")
    ours, theirs = best_times(
        lambda: srrfit.read_table(path), lambda: np.loadtxt(path, delimiter=",", skiprows=1)
    )
    tracemalloc.start()
    srrfit.read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [n, duration(ours), f"{ours / theirs:.2f}", f"{peak / path.stat().st_size:.1f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            "A clean file of three columns",
            ["rows", "read_table", "over loadtxt's time", "memory over the file's size"],
            (compare(Path(folder) / "clean.csv", n) for n in (10**6, 2 * 10**6)),
        )
