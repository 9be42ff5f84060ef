"""Derived quantities, predictions, intervals, diagnostics and model averages."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import srrfit
from reference import digits, exact_fit, nist_linear
from simulated import DECAY, START, decay, decay_data, decay_jacobian, linear_data
from srrfit._native.routines import runs_test


@pytest.fixture
def fit(rng):
    return srrfit.fit(DECAY, *decay_data(rng), START)


@pytest.mark.parametrize(
    "quantities",
    [
        ["log(2)/c", "a + b"],
        [lambda c: np.log(2) / c, lambda b, a: a + b],
        lambda a, b, c: (math.log(2) / float(c), a + b),
        lambda **p: np.array([math.log(2) / p["c"], p["a"] + p["b"]]),
    ],
)
def test_propagation_is_eq_7(fit, quantities):
    a, b, c = fit.values
    gradients = np.array([[0, 0, -math.log(2) / c**2], [1, 1, 0]])
    estimate, expected = fit.propagate(quantities), gradients @ fit.covariance @ gradients.T
    assert_allclose(estimate.value, [math.log(2) / c, a + b])
    assert_allclose(estimate.covariance, expected, rtol=1e-7)
    assert_allclose(estimate.uncertainty, scipy.stats.t.ppf(0.975, 37) * estimate.stderr)
    assert estimate.correlation[0, 1] == pytest.approx(expected[0, 1] / estimate.stderr.prod())


def test_single_quantities_and_unknown_names(fit):
    assert fit.propagate("c").uncertainty == pytest.approx(fit["c"].uncertainty)
    assert fit.propagate("2*pi").stderr == 0
    for quantity in ("a + cc", lambda cc: cc):
        with pytest.raises(ValueError, match="did you mean 'c'"):
            fit.propagate(quantity)


def test_only_combinations_that_the_data_determine_have_finite_errors(rng):
    x, y = decay_data(rng)
    with pytest.warns(srrfit.FitWarning):
        fit = srrfit.fit("a + (b + c)*x", x, y)
    line = srrfit.fit("a + b*x", x, y)
    for total, part in [("b + c", "b - c"), (lambda b, c: float(b) + c, lambda b: float(b))]:
        assert fit.propagate(total).stderr == pytest.approx(line["b"].stderr)
        assert fit.propagate(part).stderr == np.inf
    assert_allclose(fit.predict(x).stderr, line.predict(x).stderr)


@pytest.mark.parametrize("options", [{}, {"trace": False}, {"jac": decay_jacobian}])
def test_predictions(rng, options):
    fit, x = srrfit.fit(decay, *decay_data(rng), START, 0.02, **options), np.array([0.0, 3, 9])
    jacobian = decay_jacobian(x, *fit.values)
    variance = np.diag(jacobian @ fit.covariance @ jacobian.T)
    assert_allclose(fit.predict(x).value, decay(x, *fit.values))
    assert_allclose(fit.predict(x).stderr ** 2, variance, rtol=1e-6)
    assert_allclose(fit.predict(x, sigma=0.05).stderr ** 2, variance + (0.05 * fit.dse) ** 2)
    assert fit.predict(9).stderr == pytest.approx(variance[2] ** 0.5)


def test_prediction_errors_on_filip():
    nist = nist_linear("Filip")
    fit, exact = srrfit.fit_linear(nist.design, nist.y), exact_fit(nist.design, nist.y)
    rows = np.vectorize(Fraction, otypes=[object])(nist.design[::9])
    expected = np.sqrt([float(row @ exact.v @ row * exact.chi2 / fit.dof) for row in rows])
    assert digits(fit.predict(nist.design[::9]).stderr, expected) >= 5
    untraceable = fit.propagate(lambda *p: nist.design[::9] @ np.array(p, float))
    assert digits(untraceable.stderr, expected) >= 3
    assert (
        digits((nist.design[0] @ list(fit.to_uncertainties().values())).std_dev, expected[0]) >= 5
    )


def test_intervals_cover_the_truth_with_few_data(rng):
    x, truth, runs, covered = np.linspace(0, 5, 7), [0.35, 2.1, 0.84], 1500, []
    for _ in range(runs):
        fit = srrfit.fit(DECAY, x, decay(x, *truth) + rng.normal(0, 0.02, 7), truth)
        checks = [
            (fit["c"], 0.84),
            (fit.propagate("b/c"), 2.5),
            (fit.predict(1.3), decay(1.3, *truth)),
            (fit.predict(1.3, sigma=1), decay(1.3, *truth) + rng.normal(0, 0.02)),
        ]
        low, high = fit.profile("c")
        covered.append([*(abs(e.value - v) <= e.uncertainty for e, v in checks), low < 0.84 < high])
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * math.sqrt(0.95 * 0.05 / runs))


@pytest.mark.parametrize("bounds", [None, (-99, 99)])
def test_a_linear_profile_is_the_uncertainty(rng, bounds):
    fit = srrfit.fit_linear(*linear_data(rng), bounds=bounds)
    value, width = fit["p2"].value, fit["p2"].uncertainty
    assert_allclose(fit.profile("p2"), [value - width, value + width], rtol=1e-8)


def test_a_nonlinear_profile_against_scipy(rng):
    x, y = decay_data(rng, 12, 0.2)
    fit = srrfit.fit(DECAY, x, y, START)
    low, high = fit.profile("c")
    assert high - fit["c"].value > 1.05 * (fit["c"].value - low)
    for c in (low, high):
        best = scipy.optimize.least_squares(lambda p, c=c: decay(x, *p, c) - y, [0, 2])
        assert 2 * best.cost == pytest.approx(fit.chi2 * (1 + scipy.stats.f.ppf(0.95, 1, 9) / 9))


def test_profile_ends_that_are_open_or_at_a_bound():
    x, y = np.arange(6.0), [2, 0.05, -0.1, 0.1, -0.05, 0.02]
    with pytest.warns(srrfit.FitWarning, match="upper end.*open"):
        interval = srrfit.fit("b*exp(-c*x)", x, y, [2, 3]).profile("c")
    assert interval[1] == np.inf and interval.ends == ("closed", "open")
    with pytest.warns(srrfit.FitWarning, match="upper end.*bound"):
        interval = srrfit.fit("b*exp(-c*x)", x, y, [2, 3], bounds={"c": (0, 5)}).profile("c")
    assert interval[1] == 5 and "bound" in repr(interval)


@pytest.mark.parametrize("absolute", [False, True])
def test_the_region_is_the_joint_ellipse(rng, absolute):
    fit = srrfit.fit(DECAY, *decay_data(rng), START, 0.01, absolute_sigma=absolute)
    offsets = fit.region("a", "c") - fit.values[::2]
    limit = scipy.stats.chi2.ppf(0.95, 2) if absolute else 2 * scipy.stats.f.ppf(0.95, 2, 37)
    assert_allclose(
        (offsets @ np.linalg.inv(fit.covariance[::2, ::2]) * offsets).sum(axis=1), limit
    )


def test_monte_carlo(rng, fit):
    linear = srrfit.Accumulator(4).add(*linear_data(rng, 9)).solve(priors={"p0": (1, 0.1)})
    for result in (fit, linear):
        simulation, name = result.monte_carlo(3000, seed=1), result.names[0]
        assert simulation.samples.shape == (3000, len(result.names)) and simulation.failed == 0
        assert_allclose(simulation.samples.std(axis=0), result.stderr, rtol=0.05)
        ends = np.subtract(simulation.interval(name), result[name].value)
        assert_allclose(ends / result[name].uncertainty, [-1, 1], rtol=0.08)
        assert (result.monte_carlo(5, seed=1).samples == simulation.samples[:5]).all()


def test_failed_refits_are_counted(rng):
    x, y = decay_data(rng, 10, 0.3)
    fit = srrfit.fit(DECAY, x, y, srrfit.fit(DECAY, x, y, START).values, max_cycles=6)
    with pytest.warns(srrfit.FitWarning, match="of 100 refits failed"):
        simulation = fit.monte_carlo(100, seed=0)
    assert 0 < simulation.failed == np.isnan(simulation.samples).all(axis=1).sum() < 100


def test_the_runs_test_against_every_arrangement():
    def runs(signs):
        return len(list(itertools.groupby(signs)))

    signs = [1, 1, 1, -1, -1, 1, 1, -1, -1, -1, -1]
    every = [[k in above for k in range(11)] for above in itertools.combinations(range(11), 5)]
    assert runs_test(np.array(signs))[2] == pytest.approx(np.mean([runs(s) <= 4 for s in every]))


def test_the_report_points_at_a_bad_model_and_a_bad_datum(rng):
    x, y = decay_data(rng, 300)
    order = rng.permutation(300)
    report = str(srrfit.fit("a + b*x", x[order], y[order], sigma=0.01))
    assert "they have structure" in report and "the model does not fit" in report
    y[17] += 0.1
    report = str(srrfit.fit(DECAY, x, y, START))
    assert (
        "residuals: row 17 +" in report and "structure" not in report and "Goodness" not in report
    )


def test_model_averages_are_eqs_10_to_12(rng):
    x, y = decay_data(rng)
    fits = [srrfit.fit(f"{DECAY}{more}", x, y, {"c": 1}, 0.01) for more in ("", "+d*x", "+d*x*x")]
    p, u = np.array([(fit["c"].value, fit["c"].uncertainty) for fit in fits]).T
    weights = 1 / (u * (1 + np.array([fit.dse for fit in fits]))) ** 2
    mean, t = np.average(p, weights=weights), scipy.stats.t.ppf(0.975, [37, 36, 36])
    average = srrfit.average_models(fits, "c")
    expected = 3 * np.average((p - mean) ** 2 + (u / t) ** 2, weights=weights) ** 0.5
    assert_allclose([average.value, average.uncertainty], [mean, expected])
    assert_allclose([average.values, average.weights], [p, weights / weights.sum()])
    with pytest.raises(ValueError, match=r"fits\[0\].*'d'"):
        srrfit.average_models(fits, "d")
