"""A fit that says it converged is at a minimum, and a minimum is returned."""

import warnings

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import srrfit
from reference import complex_step

both_ways = pytest.mark.parametrize("trace", [True, False])
TIGHT = dict(x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=1e-15)


def noise(seed, n):
    return np.random.default_rng(seed).normal(size=n)


def or_none(call):
    """The fit, unless it warns or fails."""
    with warnings.catch_warnings(action="error", category=srrfit.FitWarning):
        try:
            return call()
        except (srrfit.FitWarning, srrfit.ConvergenceError):
            return None


@both_ways
@pytest.mark.parametrize("rate", [0.7, 3])
def test_a_valley_to_infinity_is_no_minimum(trace, rate):
    x = np.linspace(0, 8, 25)
    y = 3 * np.exp(-0.6 * x) + 0.5 + 0.03 * noise(1, 25)
    fit = or_none(
        lambda: srrfit.fit(
            lambda x, a, k, c: a * np.exp(k * x) + c, x, y, [1, rate, 0], trace=trace
        )
    )
    assert fit is None or fit.dse < 0.05


def test_advice_fits_the_failure():
    x = np.linspace(0, 8, 25)
    with pytest.raises(srrfit.ConvergenceError, match="grow without limit") as caught:
        srrfit.fit("a*exp(k*x) + c", x, 3 * np.exp(-0.6 * x) + 0.03 * noise(1, 25), [1, 1, 0])
    assert "max_cycles" not in str(caught.value) and "derivatives" not in str(caught.value)


@pytest.mark.parametrize("n", [12, 25, 35])
def test_roots_by_differences(n):
    def brown(_, *p):
        return np.r_[np.add(p[:-1], sum(p) - n - 1), np.prod(p) - 1, 0]

    fit = srrfit.fit(brown, None, np.zeros(n + 1), [4] * n, trace=False)
    assert fit.chi2 < 1e-20 or fit.chi2 == pytest.approx(1)


@pytest.mark.parametrize("start", [2, 3.5, 4.1, 5.3])
def test_a_jump_between_data_gets_no_minute_error(start):
    x = np.arange(21) / 2
    y = 2 * (x > 5.2) + 0.05 * noise(2, 21)
    fit = or_none(
        lambda: srrfit.fit(lambda x, h, at: h * np.heaviside(x - at, 0.5), x, y, [1, start])
    )
    assert fit is None or fit["at"].stderr > 0.05


@pytest.mark.parametrize("span", [3, 100, 1e4])
def test_timestamps_by_differences(span):
    t = np.linspace(0, span, 30)
    y = 1 + t / span + 0.02 * noise(3, 30)
    fit = srrfit.fit(lambda x, a, b: a + b * x, 1.8e9 + t, y, [1, 1], trace=False)
    centred = srrfit.fit("a + b*x", 1.8e9 + t - 1.8e9, y)["b"]
    assert abs(fit["b"].value - centred.value) < 0.01 * centred.stderr
    assert fit["b"].stderr == pytest.approx(centred.stderr, rel=0.01)


def test_a_sine_of_timestamps_by_differences():
    t = 1.8e9 + np.arange(60.0)
    y = 2 * np.sin(0.25 * t + 1) + 0.05 * noise(4, 60)
    fit = srrfit.fit(lambda x, a, w, p: a * np.sin(w * x + p), t, y, [2, 0.25, 1], trace=False)
    centred = srrfit.fit(
        "a*sin(w*x + p)", t - 1.8e9, y, [2, 0.25, (0.25 * 1.8e9 + 1) % (2 * np.pi)]
    )
    assert_allclose(fit.stderr[:2], centred.stderr[:2], rtol=0.01)


@both_ways
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lambda x, m, k: np.sqrt(m * m + (k * x) ** 2) - m, [511, 1.5]),
        (lambda x, a, k: a * (1 - np.cos(k * x / 100)) + k * x / 1e4, [3, 0.7]),
        (lambda x, a, k: (1e7 + a * np.exp(-k * x)) - 1e7, [2, 0.4]),
    ],
)
@pytest.mark.parametrize("factor", [0.8, 0.93, 1.1, 1.25])
def test_exact_data_for_terms_that_cancel(trace, model, truth, factor):
    x = np.linspace(0.5, 10, 25)
    fit = srrfit.fit(model, x, model(x, *truth), factor * np.array(truth), trace=trace)
    assert_allclose(abs(fit.values), truth, rtol=1e-5)


KINKED = {
    "hinge": (lambda x, a, b, k: a + b * np.maximum(x - k, 0), [1, 0.5, 9.3]),
    "vee": (lambda x, a, b, k: a + b * abs(x - k), [1, 0.5, 9.3]),
    "envelope": (lambda x, a, b, c, d: np.maximum(a + b * x, c + d * x), [6, -0.5, -4, 0.52]),
}


@both_ways
@pytest.mark.parametrize("shape", KINKED)
@pytest.mark.parametrize("seed", range(4))
def test_a_minimum_on_a_kink(trace, shape, seed):
    """A low datum at the corner draws the corner onto it, where the fit is linear."""
    (model, start), x = KINKED[shape], np.arange(21.0)
    left, right = np.maximum(10 - x, 0), np.maximum(x - 10, 0)
    y = 1 + 0.5 * right + 0.5 * left * (shape != "hinge") + 0.05 * noise(seed, 21) - (x == 10)
    columns = {"hinge": [right], "vee": [left + right], "envelope": [left, right]}[shape]
    (chi2,) = np.linalg.lstsq(np.column_stack([x**0, *columns]), y)[1]
    fit = srrfit.fit(model, x, y, start, trace=trace)
    assert fit.chi2 == pytest.approx(chi2, rel=1e-8 if trace else 1e-4) and "kink" in str(fit)
    assert fit.round().dse <= 1.1 * fit.dse


@pytest.mark.parametrize("way", ["traced", "differences", "jac"])
@pytest.mark.parametrize(("top", "half"), [(30, 2e-3), (4e3, 0.05), (8e4, 40), (2, 0.01)])
def test_steps_do_not_end_beyond_a_pole(way, top, half):
    def model(x, top, half):
        return top * x / (half + x)

    x = half * np.geomspace(0.1, 15, 9)
    y = model(x, top, half) * (1 + 0.02 * noise(5, 9))
    jac = (lambda x, *p: complex_step(model, x, p)) if way == "jac" else None
    fit = srrfit.fit(model, x, y, [1, 1], jac=jac, trace=way == "traced")
    best = scipy.optimize.least_squares(lambda p: model(x, *p) - y, [top, half], **TIGHT)
    assert_allclose(fit.values, best.x, rtol=1e-5)


def test_a_pole_among_the_data_can_still_be_reached():
    x = np.arange(1.0, 12)
    y = 2 / (x - 5.5) + 0.01 * noise(6, 11)
    assert_allclose(srrfit.fit("a/(x - c)", x, y, [1, 5.1]).values, [2, 5.5], rtol=0.01)


@pytest.mark.parametrize("start", [3e-9, 1, -40, 7e12])
def test_an_idle_parameter_is_tried_near_its_own_size(start):
    x, seen = np.linspace(0, 5, 20), []

    def model(x, a, k, idle):
        seen.append(idle / start)
        return a * np.exp(-k * x)

    with pytest.warns(srrfit.FitWarning, match="determine idle"):
        srrfit.fit(model, x, np.exp(-x) + 0.01 * noise(7, 20), [2, 2, start], trace=False)
    assert min(seen) > 0 and max(seen) <= 1e4


def test_a_model_may_refuse_a_far_probe():
    def model(x, height, centre):
        if not 4 < centre < 6:
            raise ValueError("outside the table")
        return height * np.exp(-((x - centre) ** 2))

    x = np.linspace(2, 8, 30)
    fit = srrfit.fit(model, x, model(x, 3, 5.2), [0, 5])
    assert_allclose(fit.values, [3, 5.2])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("robust", ["watson", "bisquare"])
@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (lambda x, a, b, c: a * (b + x) ** (-1 / c), [-2400, 45, 0.9], [-2000, 50, 0.8]),
        (lambda x, a, b, c: a * np.exp(b * x) + c, [8, 0.06, -7], [5, 0.1, -4]),
    ],
)
def test_robust_fits_in_valleys_with_gross_outliers(seed, robust, model, truth, start):
    x, rng = np.linspace(0, 10, 40), np.random.default_rng(seed)
    y = model(x, *truth) + 1e-4 * rng.normal(size=40)
    y[rng.choice(40, 3)] += 5
    fit = srrfit.fit(model, x, y, start, 1e-4, robust=robust)
    assert (abs(fit.values - truth) < 4 * fit.stderr).all() and np.median(abs(fit.residuals)) < 2e-4
    if robust == "watson":
        best = scipy.optimize.least_squares(
            lambda p: (model(x, *p) - y) / 1e-4, truth, loss="cauchy", f_scale=3**0.5, **TIGHT
        )
        assert 3 * np.log1p((fit.residuals / 1e-4) ** 2 / 3).sum() < 2 * best.cost + 0.01


@pytest.mark.parametrize("seed", range(12))
def test_nllssrr_ends_where_reweighted_gauss_newton_does(installed, seed):
    x, rng = np.linspace(0.1, 6, 60), np.random.default_rng(seed)

    def decays(x, a, b, c, d):
        return a * np.exp(-b * x) + c * np.exp(-d * x)

    def model(p):
        return decays(x, *p), complex_step(decays, x, p)

    truth = np.array([1.2, 0.45, 0.9, 0.8])
    y = decays(x, *truth) + 1e-5 * rng.normal(size=60) * np.where(rng.random(60) < 0.1, 15, 1)
    p = truth.copy()
    for _ in range(200):
        values, jacobian = model(p)
        weights = (1e-10 + (y - values) ** 2 / 3) ** -0.5
        p += np.linalg.lstsq(jacobian * weights[:, None], (y - values) * weights)[0]
    found = installed.nllssrr(model, y, np.full(60, 1e-5), truth * [1.03, 1, 0.96, 1.02], ROBUST=1)
    assert (abs(found.PV - p) < 0.01 * found.PU).all()
