"""read_table beside numpy.loadtxt, on a clean file and on files with one flaw."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

import srrfit
from timing import best_times, duration, print_table

FLAWS = {"a blank line": "\n", "a comment": "# lamp changed\n", "a bad cell": "1.5,OVER,2.5\n"}


def compare(path: Path, n: int) -> list[object]:
    numbers = np.random.default_rng(1).normal(size=(50_000, 3)).tolist()
    half = "".join(f"{t:.6f},{y:.6f},{error:.6f}\n" for t, y, error in numbers) * (n // 100_000)
    times = []
    for flaw in (*FLAWS.values(), ""):
        path.write_text("t,y,error\n" + half + flaw + half)
        times += best_times(lambda: srrfit.read_table(path), rounds=2)
    (theirs,) = best_times(lambda: np.loadtxt(path, delimiter=",", skiprows=1), rounds=2)
    tracemalloc.start()
    srrfit.read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    *flawed, clean = times
    tracemalloc.stop()
    return [f"{n:,}", *map(duration, (theirs, clean, *flawed)), f"{peak / path.stat().st_size:.1f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            "A file of three columns",
            ["rows", "loadtxt", "read_table", *FLAWS, "memory over the file's size"],
            (compare(Path(folder) / "table.csv", n) for n in (10**6, 10**7)),
        )
