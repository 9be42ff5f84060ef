"""What must not change an answer: kernels, threads, forks, row order, chunks and units."""

import ctypes
import gc
import multiprocessing
import os
import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
import pytest

import srrfit
from reference import ROOT
from simulated import DECAY, START, assert_same_fit, decay, decay_data, decay_jacobian, linear_data
from srrfit._native import KERNEL
from srrfit._native.codes import KERNELS, core


def in_process(*arguments, **variables):
    done = subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | variables,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("kernel", KERNELS[:-1])
def test_every_other_kernel_of_this_cpu(kernel):
    if KERNELS.index(kernel) >= KERNELS.index(KERNEL):
        pytest.skip("the rest of the tests use this kernel, or the CPU lacks it")
    name = "from srrfit._native import KERNEL; print(KERNEL)"
    assert in_process("-c", name, SRRFIT_KERNEL=kernel).strip() == kernel
    files = [f"tests/test_{topic}.py" for topic in ("linear", "formula", "nist")]
    tests = [*files, "tests/test_inputs.py::test_any_layout"]
    in_process("-m", "pytest", "-qx", "-p", "no:cacheprovider", *tests, SRRFIT_KERNEL=kernel)


def long_fits():
    rng = np.random.default_rng(1)
    x, y = decay_data(rng, 300_001)
    fits = [
        srrfit.fit_linear(*linear_data(rng, 100_003, 26)),
        srrfit.fit_linear(np.vander(x, 9), y),
        srrfit.fit(DECAY, x, y, START, robust="watson"),
    ]
    return "".join(
        np.hstack([f.values, f.stderr, f.residuals[::999]]).tobytes().hex() for f in fits
    )


def test_any_number_of_threads_gives_the_same_bits():
    script = "from test_invariance import long_fits; print(long_fits())"
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), "tests"]))
    results = {in_process("-c", script, OMP_NUM_THREADS=n, PYTHONPATH=path) for n in "125"}
    assert len(results) == 1


def test_threads_work_after_a_fork():
    expected = long_fits()
    with (
        warnings.catch_warnings(action="ignore"),
        multiprocessing.get_context("fork").Pool(1) as pool,
    ):
        assert pool.apply_async(long_fits).get(timeout=120) == expected


def by_rows(x, y, sigma, start, block):
    def rows(i, p):
        return decay(x[i], *p), decay_jacobian(np.atleast_1d(x[i]), *p)

    return srrfit.fit_rows(rows, y, start, sigma, block=block)


WAYS = {
    "formula": lambda x, y, sigma, start: srrfit.fit(DECAY, x, y, start, sigma),
    "traced": lambda x, y, sigma, start: srrfit.fit(decay, x, y, start, sigma),
    "differences": lambda x, y, sigma, start: srrfit.fit(decay, x, y, start, sigma, trace=False),
    "jac": lambda x, y, sigma, start: srrfit.fit(decay, x, y, start, sigma, jac=decay_jacobian),
    "rows": lambda *problem: by_rows(*problem, None),
    "blocks": lambda *problem: by_rows(*problem, 7),
    "dask": lambda x, y, sigma, start: srrfit.fit(DECAY, da.from_array(x, 37), y, start, sigma),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(4))
def test_row_order_and_units(way, seed):
    rng = np.random.default_rng(seed)
    x, y = decay_data(rng, int(rng.integers(10, 150)))
    sigma = rng.uniform(0.005, 0.02, len(x))
    expected = WAYS["formula"](x, y, sigma, START)
    order, (per_x, per_y) = rng.permutation(len(x)), 10.0 ** rng.integers(-30, 30, 2)
    units = np.array([per_y, per_y, 1 / per_x])
    fit = WAYS[way](x[order] * per_x, y[order] * per_y, sigma[order] * per_y, START * units)
    assert (abs(fit.values / units - expected.values) < 1e-5 * expected.stderr).all()
    np.testing.assert_allclose(fit.stderr / units, expected.stderr, rtol=1e-5)
    np.testing.assert_allclose(fit.round().values / units, expected.round().values, rtol=1e-14)


@pytest.mark.parametrize("size", [1e-200, 1e200])
@pytest.mark.parametrize("way", ["formula", "differences"])
def test_data_whose_squares_leave_the_range_of_a_double(rng, way, size):
    x, y = decay_data(rng)
    units = np.array([size, size, 1])
    fit, expected = WAYS[way](x, y * size, None, START * units), WAYS[way](x, y, None, START)
    np.testing.assert_allclose(fit.values / units, expected.values, rtol=1e-7)
    np.testing.assert_allclose(fit.stderr / units, expected.stderr, rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_linear_fits_in_any_order_and_chunks(seed):
    rng = np.random.default_rng(seed)
    design, y, sigma = linear_data(rng, int(rng.integers(50, 3000)), int(rng.integers(1, 20)))
    sigma *= 10.0 ** rng.integers(0, 7, len(y))
    expected, order = srrfit.fit_linear(design, y, sigma), rng.permutation(len(y))
    assert_same_fit(srrfit.fit_linear(design[order], y[order], sigma[order]), expected)
    chunks = int(rng.integers(30, 500))
    assert_same_fit(srrfit.fit_linear(da.from_array(design, (chunks, 3)), y, sigma), expected)


def memory_in_use():
    """Bytes that malloc has handed out, which Fortran and numpy use, and Python's own blocks."""
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = type(
        "Info", (ctypes.Structure,), {"_fields_": [("n", ctypes.c_size_t * 10)]}
    )
    gc.collect()
    return np.array([mallinfo().n[7], sys.getallocatedblocks()])


@pytest.mark.skipif(not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc 2.33")
@pytest.mark.filterwarnings("ignore::srrfit.FitWarning")
def test_ten_thousand_fits_leak_nothing(rng):
    x, y = decay_data(rng)
    design = np.vander(x, 4)

    def interrupted(x, a, b, c):
        if c != 1:
            raise KeyboardInterrupt
        return decay(x, a, b, c)

    jobs = [
        lambda: srrfit.fit(DECAY, x, y, START, tied={"a": "b/6"}, bounds={"c": (0, 9)}).round(),
        lambda: srrfit.fit(decay, x, y, START, robust="huber").predict(x),
        lambda: srrfit.fit(decay, x, y, START, trace=False, priors={"a": (0.3, 0.1)}),
        lambda: srrfit.fit(interrupted, x, y, START),
        lambda: srrfit.fit(DECAY, x, y, START, max_cycles=1),
        lambda: srrfit.fit("a*sqrt(x - b)", x, y),
        lambda: srrfit.fit("a*b*x", x, y),
        lambda: srrfit.fit_linear(design, y, -1),
        lambda: srrfit.fit_linear(design[:, [0, 0, 1]], y, 10.0 ** (-2 * x)).round(),
        lambda: srrfit.Accumulator(4).add(design, y).solve(bounds=(0, None)),
    ]
    failures = 0
    for turn in range(1100):
        if turn == 100:
            before = memory_in_use()
        for job in jobs:
            try:
                job()
            except (KeyboardInterrupt, ValueError, srrfit.ConvergenceError):
                failures += 1
    assert failures == 4 * 1100
    assert (memory_in_use() - before < [25_000, 500]).all()  # a leak in one job would exceed both


def test_importing_leaves_the_floating_point_mode_alone():
    assert sys.float_info.min / 4 * 4 == sys.float_info.min


@pytest.mark.skipif(sys.platform != "linux", reason="needs readelf")
def test_the_extension_needs_no_executable_stack():
    headers = subprocess.check_output(["readelf", "-lW", core.__file__], text=True)
    (stack,) = [line for line in headers.splitlines() if "GNU_STACK" in line]
    assert " RW " in stack
