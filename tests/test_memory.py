"""Running out of memory is an error that the caller can catch."""

import sys

import pytest

from dropin import run
from reference import ROOT

SCRIPT = """
import os, resource, warnings, numpy as np, srrfit
warnings.simplefilter("ignore")
m, rng = 300, np.random.default_rng(0)
design, y, sigma = rng.normal(size=(m + 50, m)), rng.normal(size=m + 50), np.ones(m + 50)
design[:, 1], sigma[0] = design[:, 0], 1e-7
limits = dict(tied={{"p3": "p2"}}, bounds={{"p5": (0, 1e-9)}}, priors={{"p7": (0, 1)}})
fit, x = srrfit.fit_linear(design, y, sigma, **limits), np.linspace(0, 1, 100_000)
for triangles in range(0, 60, 2):
    if not (child := os.fork()):
        limit = int(open("/proc/self/statm").read().split()[0]) * 4096 + 8 * m * m * triangles
        resource.setrlimit(resource.RLIMIT_AS, (limit + 2**21,) * 2)
        try:
            {job}
        except MemoryError:
            os._exit(7)
        os._exit(0)
    print(status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    if not status:
        break
"""


@pytest.mark.parametrize(
    "job",
    [
        "srrfit.Accumulator(m).add(design, y, sigma).add(design, y).solve()",
        "srrfit.fit_linear(design, y, sigma)",
        "srrfit.fit_linear(design, y, sigma, **limits)",
        "srrfit.fit_rows(lambda i, p: (design[i] @ p, design[i]), y, np.ones(m), block=99)",
        "fit.round('uncertainty')",
        "srrfit.fit(lambda x, a, b: a * x**b, x, x * x, trace=False, robust='huber')",
    ],
)
def test_python_raises_under_any_limit(job, monkeypatch):
    monkeypatch.setenv("MALLOC_MMAP_THRESHOLD_", "65536")  # so that freed memory is given back
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    *refused, last = run(sys.executable, "-c", SCRIPT.format(job=job)).split()
    assert set(refused) == {"7"} and last == "0"


def test_fortran_returns_a_status(installed):
    program = installed.program(ROOT / "tests" / "fortran" / "too_large.f90", "srrfit")
    assert run("sh", "-c", f"ulimit -v 1000000; {program}").split() == ["T", "T"]
