"""The solver, its callbacks, and the kinds of fault that other fitters have shown."""

import math
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import srrfit
from reference import complex_step
from simulated import DECAY, START, assert_same_fit, decay, decay_data, decay_jacobian


def with_solution(function, x, p, noise, rng):
    """Data whose least-squares solution is p, and its standard errors."""
    jacobian = complex_step(function, x, p)
    norms = np.linalg.norm(jacobian, axis=0)
    q, r = np.linalg.qr(jacobian / norms)
    residuals = rng.normal(0, noise, len(x))
    residuals -= q @ (q.T @ residuals)
    scatter = np.linalg.norm(residuals) / math.sqrt(len(x) - len(p))
    return function(x, *p) + residuals, scatter * np.linalg.norm(np.linalg.inv(r), axis=1) / norms


def peak(x, height, centre, width, base):
    return base + height * np.exp(-(((x - centre) / width) ** 2))


UNIT = np.linspace(0, 1, 30)
AWKWARD = {
    "solution at zero": (peak, 8 * UNIT - 4, [3, 0, 1, 0], [2, 0.3, 1.2, 0.1], 0.01),
    "start at zero": (decay, 5 * UNIT, [0.3, 2, 0.8], [0, 0, 1], 0.01),
    "start all but zero": (decay, 5 * UNIT, [0.3, 2, 0.8], [1e-14, 1, 1], 0.01),
    "tiny": (decay, 5e14 * UNIT, [1e-14, 3e-14, 1e-14], [0, 1e-14, 2e-14], 1e-16),
    "huge": (decay, 1e-18 * UNIT, [1e18, 5e18, 3e18], [0, 3e18, 1e18], 1e16),
    "huge from one": (lambda x, a, b: a + b * x, UNIT, [3e18, -2e18], [1, 1], 1e15),
    "small peak on a large base": (peak, 8 * UNIT - 4, [1, 0.2, 1, 1e7], [2, 0, 1.2, 1e7], 0.01),
    "narrow line far from zero": (
        peak,
        5e4 + 0.01 * UNIT,
        [1, 50000.005, 1e-3, 0],
        [2, 50000.0053, 1.3e-3, 0],
        0.01,
    ),
    "dead at the start": (decay, 50 + 110 * UNIT, [2, 40, 0.03], [1, 1, 1], 0.05),
    "steps into NaN": (lambda x, a, b: a * np.sqrt(x - b), 1 + UNIT, [2, 0.99], [1, 0], 1e-3),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("trace", [True, False])
def test_awkward_sizes_and_starts(rng, case, trace):
    function, x, truth, start, noise = AWKWARD[case]
    y, stderr = with_solution(function, x, truth, noise, rng)
    fit = srrfit.fit(function, x, y, start, trace=trace)
    assert (abs(fit.values - truth) < 1e-3 * stderr).all()
    assert_allclose(fit.stderr, stderr, rtol=1e-4)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda values: values.astype(np.float32),
        lambda values: values.astype(np.float32).astype(float) * 1.0000001,
        lambda values: np.round(values, 6),
        lambda values: values * (1 + 1e-9 * np.sin(1e13 * values)),
    ],
)
def test_models_with_numerical_noise(rng, spoil):
    x = 5 * UNIT
    y, stderr = with_solution(decay, x, [0.3, 2, 0.8], 0.01, rng)
    fit = srrfit.fit(lambda x, a, b, c: spoil(decay(x, a, float(b), c)), x, y, START)
    assert (abs(fit.values - [0.3, 2, 0.8]) < 0.01 * stderr).all()
    assert_allclose(fit.stderr, stderr, rtol=0.01)


@pytest.mark.parametrize("method", ["gauss-newton", "gradient", "grid"])
@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("bounds", [None, {"a": (0.4, None)}])
def test_other_methods(rng, method, trace, bounds):
    x, y = decay_data(rng)
    fit = srrfit.fit(decay, x, y, START, method=method, trace=trace, bounds=bounds)
    expected = srrfit.fit(decay, x, y, START, bounds=bounds)
    assert_allclose(fit.values, expected.values, rtol=1e-6)
    assert fit.round().text == expected.round().text


def test_the_first_step_is_plain_gauss_newton(rng):
    (x, y), points = decay_data(rng), []

    def rows(i, p):
        points.append(p)
        return decay(x[i], *p), decay_jacobian(x[i], *p)

    fit = srrfit.fit_rows(rows, y, START, block=100)
    step = np.linalg.lstsq(decay_jacobian(x, *START), y - decay(x, *START))[0]
    assert_allclose(points[1], START + step, rtol=1e-12)
    assert (points[-1] == fit.values).all()


def test_rows_come_in_order(rng):
    (x, y), seen = decay_data(rng, 300), []

    def rows(i, p):
        seen.append(i)
        return p[0] + p[1] * math.exp(-p[2] * x[i]), decay_jacobian(x[i : i + 1], *p)[0].tolist()

    assert_same_fit(srrfit.fit_rows(rows, y, START), srrfit.fit(DECAY, x, y, START), 1e-6)
    assert seen == list(range(300)) * (len(seen) // 300)


def test_exact_data():
    for trace in (True, False):
        fit = srrfit.fit(decay, UNIT, decay(UNIT, 0, 2, 3), START, trace=trace)
        assert fit.round().text == ("0", "2", "3") and "DSE" in str(fit)


@pytest.mark.parametrize("trace", [True, False])
def test_redundant_and_unused_parameters(rng, trace):
    x, y = decay_data(rng)
    with pytest.warns(srrfit.FitWarning, match="b, d, unused"):
        fit = srrfit.fit(
            lambda x, a, b, c, d, unused: decay(x, a, b * d, c), x, y, [*START, 1, 1], trace=trace
        )
    expected = srrfit.fit(decay, x, y, START)
    assert fit.undetermined == ("b", "d", "unused") and fit.dof == expected.dof
    assert_allclose(fit.stderr[[0, 2]], expected.stderr[[0, 2]], rtol=1e-5)


def test_failures_say_so(rng):
    x, y = decay_data(rng)
    with pytest.raises(srrfit.ConvergenceError, match="max_cycles") as caught:
        srrfit.fit(decay, x, y, START, max_cycles=1)
    best = pickle.loads(pickle.dumps(caught.value)).fit
    assert best.chi2 < ((y - decay(x, *START)) ** 2).sum() and "NOT CONVERGED" in str(best)
    with pytest.raises(srrfit.ConvergenceError, match="no parameter has any effect"):
        srrfit.fit(lambda x, a: x, x, y, [1])
    with pytest.raises(srrfit.ConvergenceError, match="stalled"):
        srrfit.fit_rows(
            lambda i, p: (decay(x[i], *p), -decay_jacobian(x[i], *p)), y, START, block=50
        )
    with pytest.raises(ValueError, match="NaN for row 0 at the start"):
        srrfit.fit(lambda x, a: a * np.sqrt(x - 0.01), x, y, [1])
    with pytest.raises(ValueError, match=r"shape \(40, 40\)"):
        srrfit.fit(lambda x, a: a * x + x[:, None], x, y, [1])
    with pytest.warns(srrfit.FitWarning, match="jac does not match"):
        srrfit.fit(decay, x, y, START, jac=lambda *p: decay_jacobian(*p) * [1, 1, 1.3])


@pytest.mark.parametrize("trace", [True, False])
def test_models_that_reuse_or_overwrite_arrays(rng, trace):
    (x, y), buffer = decay_data(rng), np.empty(40)

    def reuses(x, a, b, c):
        buffer[:] = decay(x, a, b, c)
        return buffer

    def overwrites(x, a, b, c):
        x *= -c
        return a + b * np.exp(x)

    for model in (reuses, overwrites):
        assert_same_fit(
            srrfit.fit(model, x, y, START, trace=trace), srrfit.fit(DECAY, x, y, START), 1e-5
        )
    assert x[-1] == 6


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda x: x[:, None], lambda x: x),
        (lambda x: pd.Series(x, index=x[::-1], dtype=np.float32), lambda x: x),
        (lambda x: (x, 0 * x), lambda x: x[0] + x[1]),
        (lambda x: {"t": x, "label": "run 1"}, lambda x: x["t"]),
        (lambda x: pd.DataFrame({"t": x, "label": "run 1"}), lambda x: x.t),
    ],
)
@pytest.mark.parametrize("trace", [True, False])
def test_forms_of_x(rng, wrap, unwrap, trace):
    x, y = np.arange(40) / 8, decay_data(rng)[1]
    fit = srrfit.fit(lambda x, a, b, c: decay(unwrap(x), a, b, c), wrap(x), y, START, trace=trace)
    assert_same_fit(fit, srrfit.fit(DECAY, x, y, START), 1e-5)


def test_names_come_from_the_signature(rng):
    x, y = decay_data(rng)
    assert srrfit.fit(lambda x, a, *q: decay(x, a, *q), x, y, START).names == ("a", "q0", "q1")
    assert srrfit.fit(lambda x, u, v, c=0.8: decay(x, u, v, c), x, y, [1, 1]).names == ("u", "v")
    with pytest.raises(ValueError, match="p0 has 2 values"):
        srrfit.fit(decay, x, y, [1, 1])


@pytest.mark.parametrize("error", [KeyboardInterrupt(), ZeroDivisionError(), ValueError("mine")])
def test_an_exception_comes_out_as_itself(rng, error):
    x, y = decay_data(rng)

    def fails(x, a, b, c):
        if float(c) < 0.9:
            raise error
        return decay(x, a, b, c)

    with pytest.raises(type(error)) as caught:
        srrfit.fit(fails, x, y, START)
    assert caught.value is error
    with pytest.raises(type(error)) as caught:
        srrfit.fit_rows(lambda i, p: (fails(x[i], *p), decay_jacobian(x[i], *p)), y, START, block=9)
    assert caught.value is error


def test_ctrl_c_stops_a_fit_that_runs_in_fortran(rng):
    """Left alone, this fit takes minutes; an interrupt after its end would look the same."""
    x, y = decay_data(rng, 400_000)
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    began = time.process_time()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            srrfit.fit(
                "a*exp(-b*x) + c*exp(-d*x) + e*exp(-f*x)", x, y, [1, 1, 1, 2, 1, 3], method="grid"
            )
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert time.process_time() - began < 2 + 0.5 * os.cpu_count()


def test_fits_nest_and_run_in_threads(rng):
    x, y = decay_data(rng)

    def nested(x, a, b, c):
        inner = srrfit.fit(lambda u, k: k * u, UNIT, b * UNIT, [1], trace=False)
        return decay(x, a, inner.values[0], c)

    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda _: srrfit.fit(nested, x, y, START), range(8)))
    for fit in fits:
        assert_same_fit(fit, srrfit.fit(DECAY, x, y, START), 1e-5)


def test_progress_bars(rng, capsys):
    x, y = decay_data(rng)
    srrfit.fit(DECAY, x, y).round()
    assert capsys.readouterr().err == ""
    srrfit.fit(DECAY, x, y, progress=True).round().monte_carlo(3, progress=True)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("fitting", "rounding", "simulating"))
    srrfit.fit_linear(x, y, progress=True)
    assert "0/40" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": np.linspace(0.01, 0.03, 40), "absolute_sigma": True},
        {"sigma": 0.5 ** abs(np.subtract.outer(range(40), range(40)))},
        {"bounds": scipy.optimize.Bounds(0, [1, 5, 5]), "method": "trf"},
        {"jac": decay_jacobian, "maxfev": 500},
    ],
)
def test_curve_fit_is_scipys(rng, options):
    x, y = decay_data(rng)
    ours = srrfit.curve_fit(decay, x, y, START, **options)
    theirs = scipy.optimize.curve_fit(decay, x, y, START, **options)
    assert_allclose(ours[0], theirs[0], rtol=1e-6)
    assert_allclose(ours[1], theirs[1], rtol=1e-4)


def test_a_value_near_zero_does_not_condemn_the_other_columns(rng):
    function, x, truth, start, noise = AWKWARD["narrow line far from zero"]
    for _ in range(20):
        y, stderr = with_solution(function, x, truth, noise, rng)
        assert_allclose(srrfit.fit(function, x, y, start, trace=False).stderr, stderr, rtol=1e-4)


@pytest.mark.parametrize("width", [0.3, 2e-4])
def test_long_data_end_where_a_fit_from_the_start_does(rng, width):
    x, model = np.linspace(0, 10, 50_000), "h*exp(-((x - c)/w)**2) + b"
    y, start = (
        rng.normal(2 * np.exp(-(((x - 4) / width) ** 2)), 0.1),
        [1.5, 4 + width / 3, 1.2 * width, 0.1],
    )
    whole = srrfit.fit(model, x, y, start, max_cycles=1000)  # which takes no subset
    assert_same_fit(found := srrfit.fit(model, x, y, start), whole, 1e-4)
    assert (found.cycles < whole.cycles) == (width > 0.1)
