"""curve_fit beside SciPy's own."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import srrfit

TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
X = np.linspace(0.2, 5, 30)


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def decay_jac(x, a, k, c):
    fall = np.exp(-k * np.asarray(x))
    return np.column_stack([fall, -a * np.asarray(x) * fall, np.ones_like(fall)])


def peak(x, a, centre, width):
    return a / (1 + ((x - centre) / width) ** 2)


def saturation(x, top, half, slope):
    return np.array([top * t / (half + t) + slope * t * t for t in x])


Y = decay(X, 3, 0.9, 0.4) + 0.02 * np.sin(11 * np.arange(30))


def random_call(seed):
    rng = np.random.default_rng(seed)
    function = (decay, peak, saturation)[seed % 3]
    n, unit = rng.integers(15, 80), 10.0 ** rng.integers(-2, 3)
    truth = np.array([3 * unit, 1.5, 0.6 if function is peak else 0.05 * unit])
    x = np.sort(rng.uniform(0.1, 5, n))
    noise = 0.01 * unit * rng.uniform(0.5, 2, n)
    y = function(x, *truth) + noise * rng.normal(size=n)
    correlation = 0.3 ** abs(np.subtract.outer(np.arange(n), np.arange(n)))
    sigma = (None, noise[:1], noise, correlation * np.outer(noise, noise))[rng.integers(4)]
    options = {"p0": truth * rng.uniform(0.9, 1.1, 3), "sigma": sigma}
    options |= {"absolute_sigma": rng.random() < 0.5, "method": rng.choice(["lm", "trf"])}
    if function is decay and rng.random() < 0.5:
        options["jac"] = decay_jac
    if options["method"] == "trf":
        options["x_scale"] = "jac"
        options.setdefault("jac", "3-point")
        if rng.random() < 0.6:
            options["loss"] = rng.choice(["soft_l1", "huber", "cauchy", "arctan"])
            options["f_scale"] = 3 * (noise.mean() if sigma is None else 1)
            y[rng.integers(n)] += 8 * noise.mean()
        if rng.random() < 0.4:
            options["bounds"] = (-np.inf, [np.inf, 1.45, np.inf])
            options["p0"][1] = 1.4
    container = (np.array, list, pd.Series)[rng.integers(3)]
    return (function, container(x), container(y)), options


@pytest.mark.filterwarnings("ignore:.*ended on a bound")
@pytest.mark.parametrize("seed", range(120))
def test_a_random_call_means_the_same(seed):
    arguments, options = random_call(seed)
    theirs = scipy.optimize.curve_fit(*arguments, **options, **TIGHT, full_output=True, maxfev=9999)
    ours = srrfit.curve_fit(*arguments, **options, full_output=True)
    errors = np.sqrt(np.diag(theirs[1]))
    assert_allclose(ours[0] / errors, theirs[0] / errors, rtol=0, atol=2e-3)
    scale = np.outer(errors, errors)
    assert_allclose(ours[1] / scale, theirs[1] / scale, atol=2e-3)
    assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], atol=2e-3 * abs(theirs[2]["fvec"]).max())
    assert ours[2].keys() >= theirs[2].keys()


def test_fjac_is_the_factor_that_minpack_documents():
    _, pcov, info, _, _ = srrfit.curve_fit(decay, X, Y, absolute_sigma=True, full_output=True)
    triangle = np.triu(info["fjac"].T[:3]) @ np.eye(3)[info["ipvt"]]
    assert_allclose(np.linalg.inv(triangle.T @ triangle), pcov, rtol=1e-6)


def test_a_loss_can_be_a_function():
    def soft(z):
        return np.array([2 * ((1 + z) ** 0.5 - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5])

    given, named = (srrfit.curve_fit(decay, X, Y, loss=k, f_scale=0.02) for k in (soft, "soft_l1"))
    assert_allclose(given[0], named[0], rtol=1e-6)
    assert_allclose(given[1], named[1], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"jac": lambda *given: decay_jac(*given).T, "col_deriv": True},
        {"jac": lambda *given: scipy.sparse.csr_array(decay_jac(*given)), "method": "trf"},
        {"jac": "cs", "method": "trf", "max_nfev": 1e4, "diff_step": 1e-7},
        {"epsfcn": 1e-12, "factor": 10, "diag": [1, 1, 1], "maxfev": 0},
        {"p0": pd.Series({"height": 2.0, "rate": 1.0, "floor": 0.0})},
    ],
)
def test_options_that_leave_the_answer_as_it_is(options):
    expected = scipy.optimize.curve_fit(decay, X, Y, **TIGHT)[0]
    assert_allclose(srrfit.curve_fit(decay, X, Y, **options)[0], expected, rtol=1e-6)


def test_a_scalar_ydata_stands_for_every_row():
    found = srrfit.curve_fit(lambda x, a, k, c: decay(x, a, k, c) - Y, X, 0, [1, 1, 1])
    for ours, theirs in zip(found, scipy.optimize.curve_fit(decay, X, Y, **TIGHT), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "n"), [(lambda x, a, b: a * x + b, 2), (lambda x, a, unused: a * x, 30)]
)
def test_no_covariance_is_inf_with_scipys_warning(function, n):
    with pytest.warns(scipy.optimize.OptimizeWarning, match="^Covariance of the") as caught:
        _, pcov = srrfit.curve_fit(function, X[:n], Y[:n], [1, 1])
    assert np.isposinf(pcov).all()
    assert issubclass(caught[0].category, srrfit.FitWarning)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", scipy.optimize.OptimizeWarning)
        srrfit.curve_fit(function, X[:n], Y[:n], [1, 1])


def test_the_callback_gets_the_result():
    seen = []
    popt, _ = srrfit.curve_fit(decay, X, Y, method="trf", callback=seen.append)
    assert_allclose(seen[-1], popt)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"args": (1,)}, ValueError),
        ({"method": "newton"}, ValueError),
        ({"loss": "tukey"}, ValueError),
        ({"jac": "5-point"}, ValueError),
        ({"tolerance": 1}, TypeError),
    ],
)
def test_what_scipy_refuses_is_refused_by_name(options, error):
    with pytest.raises(error, match=next(iter(options))):
        srrfit.curve_fit(decay, X, Y, **options)


@pytest.mark.parametrize("error", [TypeError, ValueError])
def test_too_few_data(error):
    with pytest.raises(error, match="fewer data"):
        srrfit.curve_fit(decay, X[:2], Y[:2], [1, 1, 1])
