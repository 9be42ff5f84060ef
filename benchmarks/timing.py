"""What the benchmarks share: fair timing, and tables in Markdown."""

import math
import platform
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy
import scipy.linalg
from threadpoolctl import threadpool_info

from srrfit._native import KERNEL

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))  # for the readers of the reference problems


def best_times(*calls: Callable[[], object], seconds: float = 1.0, rounds: int = 3) -> list[float]:
    """The best time of each call. They take turns, so that a noisy moment costs all alike."""
    best = [math.inf] * len(calls)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            end = time.perf_counter() + seconds / rounds / len(calls)
            now = 0.0
            while now < end:
                start = time.perf_counter()
                call()
                now = time.perf_counter()
                best[k] = min(best[k], now - start)
    return best


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_machine() -> None:
    kernels = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    print(
        f"{platform.machine()}, Python {platform.python_version()}, numpy {np.__version__}, "
        f"SciPy {scipy.__version__}; BLAS kernel {', '.join(kernels)}; "
        f"srrfit kernel {KERNEL}"
    )
