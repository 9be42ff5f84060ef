"""Points that look like an answer and are none, and answers that look like none."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import srrfit
from srrfit.shapes import emg


def heard(call):
    """The result, or None if the fit failed, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, said = call(), []
        except srrfit.ConvergenceError as error:
            result, said = None, [str(error)]
    return result, " ".join(said + [str(w.message) for w in caught])


@pytest.mark.parametrize("trace", [True, False])
def test_a_redundant_parameter_at_its_bound_does_not_fix_the_others(trace, rng):
    x = np.linspace(0.1, 5, 30)
    y = 6 * np.exp(-0.8 * x) + 0.02 * rng.normal(size=30)
    with pytest.warns(srrfit.FitWarning, match="do not determine a, c"):
        fit = srrfit.fit(
            lambda x, a, c, k: a * c * np.exp(-k * x),
            x, y, [1.9, 0.5, 1], bounds={"a": (1, 2)}, trace=trace,
        )  # fmt: skip
    assert fit["k"].stderr == pytest.approx(srrfit.fit("a*exp(-k*x)", x, y)["k"].stderr, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_parameter_that_runs_away_is_named(seed):
    x = np.linspace(0, 30, 80)
    y = np.random.default_rng(seed).normal(5 * np.exp(-0.5 * ((x - 12) / 2) ** 2) + 1, 0.1)
    fit, said = heard(lambda: srrfit.fit("A*emg(x, c, s, 1/k) + b", x, y))
    assert said or abs(fit["k"].value) < 1e6


@pytest.mark.parametrize("seed", range(6))
def test_a_rate_that_starts_too_high_comes_back(seed):
    x, truth = np.linspace(0, 30, 80), [30, 12, 1.5, 0.8, 1]
    y = np.random.default_rng(seed).normal(30 * emg(x, 12, 1.5, 1 / 0.8) + 1, 0.05)
    model = "A*emg(x, c, s, 1/k) + b"
    fit, right = (srrfit.fit(model, x, y, start) for start in ([20, 13, 3, 12, 0], truth))
    assert_allclose(fit.values, right.values, 1e-6)


@pytest.mark.parametrize("start", [[1, 3], [0.1, 0.2], [-4, 9]])
def test_a_minimum_with_a_singular_jacobian_is_returned(start):
    """No real p and q have these sums. The best have p = q, where 4 p**3 + p = 3."""

    def sums(_, p, q):
        return np.array([p + q, p**2 + q**2, 0 * p])

    fit, _ = heard(lambda: srrfit.fit(sums, np.zeros(3), [3, 0.5, 0], start))
    assert_allclose(4 * fit.values**3 + fit.values, 3, 1e-5)


def compartments(**tolerances):
    def slopes(_, y, out, back, loss):
        return [-(out + loss) * y[0] + back * y[1], out * y[0] - back * y[1]]

    def model(t, *rates):
        model.calls += 1
        return solve_ivp(slopes, (0, t[-1]), [10, 0], t_eval=t, args=rates, **tolerances).y.ravel()

    model.calls = 0
    return model


@pytest.mark.parametrize("seed", [4, 5])
def test_a_noisy_function_gets_true_errors_or_the_cure(seed):
    t, truth = np.linspace(0, 12, 13), np.array([4.0, 1.5, 0.2])
    precise, rough = compartments(rtol=1e-10, atol=1e-11, method="LSODA"), compartments()
    y = np.random.default_rng(seed).normal(precise(t, *truth), 0.03)
    best = least_squares(lambda p: precise(t, *p) - y, truth, diff_step=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (len(y) - 3))
    fit, said = heard(lambda: srrfit.fit(rough, t, y, 1.05 * truth))
    assert rough.calls < 1000
    assert fit is None or np.allclose(fit.stderr, errors, 0.25)
    assert "tighten the function's tolerance" in said or (abs(fit.values - best.x) < errors).all()


def test_lines_with_large_errors_in_x_reach_their_lowest_minimum(rng):
    slopes = np.tan(np.linspace(-1.5707, 1.5707, 20_001))[:, None]
    for _ in range(60):
        n = rng.integers(4, 12)
        sigma_x, sigma = rng.uniform(0.5, 3, n), rng.uniform(0.2, 2, n)
        true_x = rng.uniform(0, 5, n)
        x, y = rng.normal(true_x, sigma_x), rng.normal(1 + rng.normal(0, 2) * true_x, sigma)
        weights = 1 / (sigma**2 + slopes**2 * sigma_x**2)
        misses = y - slopes * x
        misses -= np.average(misses, 1, weights, keepdims=True)
        fit, _ = heard(lambda: srrfit.fit("a + b*x", x, y, sigma=sigma, sigma_x=sigma_x))  # noqa: B023
        assert fit.chi2 < (1 + 1e-6) * (weights * misses**2).sum(1).min()


@pytest.mark.parametrize("robust", ["huber", "bisquare"])
@pytest.mark.parametrize(("groups", "points"), [(1, 4), (1, 6), (12, 2)])
def test_robust_intervals_cover_where_the_parameters_can_zero_half_the_data(
    robust, groups, points, rng
):
    x = np.tile(np.linspace(0, 1, points), groups)
    design = np.column_stack([x, np.eye(groups).repeat(points, axis=0)])
    fits = [srrfit.fit_linear(design, rng.normal(size=len(x)), robust=robust) for _ in range(200)]
    assert np.mean([abs(fit.values[0]) < fit.uncertainty[0] for fit in fits]) > 0.88


def test_one_degree_of_freedom_is_too_few_for_robust_weights():
    with pytest.warns(srrfit.FitWarning, match="too few data for robust weights"):
        srrfit.fit("a + b*x", [0, 1, 2], [0, 1.2, 1.9], robust="huber")
