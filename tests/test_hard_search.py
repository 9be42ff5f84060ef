"""The search solves crowded problems, returns the physical answer, and warns when it should."""

import math

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import crowded
import everyday
import srrfit

ORAL = "5*ka/(V*(ka - ke))*(exp(-ke*x) - exp(-ka*x))"
HOURS = np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12, 18, 24])
DOSE = 5 * 1.2 / (0.6 * 1.1) * (np.exp(-0.1 * HOURS) - np.exp(-1.2 * HOURS))


@pytest.mark.parametrize("family", [name for name in crowded.FAMILIES if "20" not in name])
def test_crowded_problems_need_no_starts(family):
    p = crowded.problem(family, 0)
    assert everyday.verdict(lambda: srrfit.fit(p.formula, p.x, p.y).chi2, p.chi2) == "solved"


def test_many_terms_come_in_order_and_keep_their_constraints():
    p = crowded.problem("6 Gaussians", 1)
    fit = srrfit.fit(p.formula, p.x, p.y)
    assert_allclose([fit[name].value for name in p.truth], list(p.truth.values()), 0.1, 0.03)
    held = {"c3": p.truth["c3"]}
    fit = srrfit.fit(p.formula, p.x, p.y, {"c1": p.truth["c1"]}, fixed=held, bounds={"w5": (0, 9)})
    assert fit.chi2 < 1.05 * p.chi2
    assert fit["c3"].value == held["c3"]


@pytest.mark.parametrize("seed", range(5))
def test_widths_and_amplitudes_are_positive(seed):
    rng, x = np.random.default_rng(seed), np.linspace(0, 20, 90)
    y = rng.normal(srrfit.shapes.voigt(x, rng.uniform(4, 16), 1, 0.6), 0.003)
    assert (srrfit.fit("a*voigt(x, c, s, g)", x, y).values > 0).all()
    a, w, p = srrfit.fit("a*sin(w*x + p)", x, rng.normal(np.sin(0.9 * x + seed + 2), 0.05)).values
    assert_allclose([a, w, p], [1, 0.9, (seed + 2 + np.pi) % (2 * np.pi) - np.pi], atol=0.06)


def test_a_gaussian_line_has_a_lorentzian_width_of_zero():
    x = np.linspace(0, 20, 90)
    fit = srrfit.fit("a*voigt(x, c, s, g)", x, np.exp(-(abs(x - 9) ** 2.05)))
    assert fit["g"].value == fit.round()["g"].value == 0


def test_a_family_has_positive_widths_and_finds_its_weak_members(rng):
    x, centres = np.linspace(0, 10, 300), rng.uniform(1, 9, 24)
    peaks = np.tile([1, 0.12, 1], 8)[:, None] * np.exp(-(((x - centres[:, None]) / 0.5) ** 2) / 2)
    table = {"t": np.tile(x, 24), "run": np.repeat(np.arange(24), 300)}
    fit = srrfit.fit("a[run]*gauss(t, c[run], w[run])", table, rng.normal(peaks, 0.04).ravel())
    assert (fit["w"].value > 0).all()
    assert_allclose(fit["c"].value, centres, atol=0.3)


def test_the_lowest_alias_is_taken(rng):
    x = np.linspace(0, 6, 24)
    y = rng.normal(2 * np.exp(-0.25 * x) * np.cos(3.3 * x) ** 2, 0.03)
    fit = srrfit.fit("a*exp(-k*x)*cos(w*x)^2", x, y, sigma=0.03, sigma_x=0.01)
    assert fit["w"].value == pytest.approx(3.3, abs=0.05)


def test_twins_are_shown_and_a_batch_keeps_to_one(rng):
    y = rng.normal(DOSE, 0.2, (12, len(HOURS)))
    with pytest.warns(srrfit.FitWarning, match="if ka, V, ke are .* in place of") as caught:
        srrfit.fit(ORAL, HOURS, y[0])
    assert [warning.message.code for warning in caught] == ["twin_minimum"]
    assert srrfit.fit(ORAL, HOURS, y[0], {"ka": 1})["V"].value == pytest.approx(0.6, 0.1)
    with pytest.warns(srrfit.FitWarning, match="same curve"):
        volumes = srrfit.fit_many(ORAL, HOURS, y)["V"].value
    assert volumes.max() < 1.5 * volumes.min()


def test_terms_that_only_change_places_are_no_twins(rng):
    x = np.geomspace(0.01, 50, 80)
    y = rng.normal(0.3 * np.exp(-x / 0.2) + 0.7 * np.exp(-x / 6), 0.003, (6, 80))
    fits = srrfit.fit_many("f*exp(-x/s) + (1 - f)*exp(-x/t)", x, y)
    assert np.ptp(fits["f"].value) < 0.05


def test_a_misfit_on_which_the_starts_agree_is_the_models(rng):
    x = np.linspace(0, 5, 200)
    y = rng.normal(np.exp(-x) + 0.05 * np.exp(-8 * x), 0.001)
    assert "the misfit is the model's" in srrfit.fit("a*exp(-k*x)", x, y, sigma=0.001).report()


def test_a_search_that_ends_far_above_sigma_says_so(rng):
    x = np.sort(rng.uniform(0, 100, 40))
    with pytest.warns(srrfit.FitWarning) as caught:
        srrfit.fit("a*sin(w*x + p)", x, rng.normal(size=40), sigma=0.01)
    assert "far_above_sigma" in [warning.message.code for warning in caught]


def test_functions_without_starts(rng):
    x = np.linspace(1000, 3000, 30)
    fit = srrfit.fit(lambda x, a, k: a * np.exp(k * x), x, rng.normal(np.exp(x / 800), 0.1))
    assert fit["k"].value == pytest.approx(1 / 800, 0.01)

    def bell(x, a, c, w):
        return np.array([a * math.exp(-min(700, ((t - c) / w) ** 2)) for t in x])

    assert_allclose(
        srrfit.fit(bell, x, rng.normal(bell(x, 2, 1800, 300), 0.02)).values, [2, 1800, 300], 0.03
    )
    with pytest.warns(srrfit.FitWarning, match="starts were 1"):
        srrfit.fit(lambda x, a, k: a * (x / 2000) ** float(k), x, 2 + np.sin(x / 200))


TIMES = np.linspace(0, 4, 30)
SYSTEMS = {
    "a valley": (lambda p: [10 * (p[1] - p[0] ** 2), 1 - p[0]], [-1.2, 1], {}),
    "a bound": (
        lambda p: [10 * (p[1] - p[0] ** 2), 1 - p[0]],
        [2, 2],
        {"bounds": ([-np.inf, 1.5], np.inf)},
    ),
    "one equation": (lambda p: p[0] ** 3 - 2, 1.0, {}),
    "no root": (lambda p: [p[0] ** 2 + p[1] ** 2 + 1, p[0] - p[1] - 1], [2, 1], {}),
    "arguments": (
        lambda p, t, y: p[0] * np.exp(-p[1] * t) - y,
        [1, 1],
        {"args": (TIMES,), "kwargs": {"y": 50 * np.exp(-TIMES / 2) + np.sin(TIMES**3)}},
    ),
    "a loss": (
        lambda p: p[0] + p[1] * TIMES - np.tan(TIMES),
        [0, 0],
        {"loss": "soft_l1", "f_scale": 0.5, "jac": lambda p: np.vander(TIMES, 2, increasing=True)},
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_least_squares_returns_what_scipy_does(system):
    fun, start, keywords = SYSTEMS[system]
    found = srrfit.least_squares(fun, start, **keywords)
    right = scipy.optimize.least_squares(fun, start, ftol=1e-15, xtol=1e-15, gtol=1e-15, **keywords)
    assert found.success
    assert found.keys() == right.keys()
    for field in ("x", "cost", "fun", "jac", "grad", "optimality", "active_mask"):
        assert_allclose(found[field], right[field], 1e-5, 1e-4, err_msg=field)


def test_least_squares_with_few_residuals_or_few_cycles():
    found = srrfit.least_squares(lambda p: [p @ p - 4, p[0] - p[2] - 1], [1, 1, 1])
    assert found.success
    assert found.cost < 1e-25
    assert found.jac.shape == (2, 3)
    assert not srrfit.least_squares(*SYSTEMS["a valley"][:2], max_nfev=1).success
    with pytest.raises(ValueError, match="not finite at x0"):
        srrfit.least_squares(lambda p: p * np.nan, [1])
