"""Errors mean what they say: with robust weights, priors and bounds."""

import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srrfit
from simulated import DECAY, START, decay, decay_data, decay_jacobian

X = np.linspace(1, 10, 20)
LINE = 1 + 2 * X + 0.3 * np.random.default_rng(0).normal(size=20)


@pytest.mark.parametrize("robust", ["watson", "huber", "bisquare"])
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_robust_intervals_cover(rng, robust, absolute_sigma):
    design = np.vander(np.linspace(-1, 1, 30), 3)
    fits = [
        srrfit.fit_linear(design, y, 1, robust=robust, absolute_sigma=absolute_sigma)
        for y in rng.normal(size=(2000, 30))
    ]
    assert 0.94 < np.mean([abs(fit.values) <= fit.uncertainty for fit in fits]) < 0.96
    assert fits[0].p_value is None and fits[0].round().p_value is None


def test_a_saved_robust_fit_remembers_its_sigma(tmp_path):
    fit = srrfit.fit("a + b*x", X, LINE, sigma=0.3, robust="huber")
    fit.save(tmp_path / "fit.json")
    assert str(srrfit.load(tmp_path / "fit.json")) == str(fit)


@pytest.mark.parametrize("model", ["a + b*x", lambda x, a, b: float(a) + b * x])
@pytest.mark.parametrize("unit", [1e-9, 1e12])
@pytest.mark.parametrize("n", [2, 20])
def test_priors_without_sigma_do_not_depend_on_units(model, unit, n):
    plain, scaled = (
        srrfit.fit(model, X[:n], LINE[:n] * u, [u, u], priors={"a": (0.5 * u, 0.1 * u)})
        for u in (1, unit)
    )
    assert_allclose(scaled.values / unit, plain.values, rtol=1e-6)
    assert_allclose(scaled.stderr / unit, plain.stderr, rtol=1e-5)
    assert_allclose(scaled.round().values / unit, plain.round().values, rtol=1e-12)


def test_without_sigma_the_scatter_of_the_data_stands_in():
    options = dict(priors={"a": (0.5, 0.1)})
    given = srrfit.fit("a + b*x", X, LINE, sigma=srrfit.fit("a + b*x", X, LINE).dse, **options)
    fit = srrfit.fit("a + b*x", X, LINE, **options)
    assert_allclose([*fit.values, *fit.stderr], [*given.values, *given.stderr], rtol=1e-9)


@pytest.mark.parametrize("sigma", [None, 1e-3, 0.3, 50])
def test_a_prior_keeps_its_width(sigma):
    fit = srrfit.fit(
        lambda x, a, b, c: a + b * x, X, LINE, [1, 1, 1], sigma, priors={"c": (5, 0.1)}
    )
    assert fit["c"].value == pytest.approx(5) and fit["c"].stderr == pytest.approx(0.1)
    assert_allclose(fit.stderr[:2], srrfit.fit("a + b*x", X, LINE).stderr)
    assert fit.monte_carlo(400, 1).samples[:, 2].std() == pytest.approx(0.1, rel=0.15)
    nonlinear = srrfit.fit("a + exp(b)*x + 0*c", X, LINE, [1, 1, 1], sigma, priors={"c": (5, 0.1)})
    assert nonlinear.profile("c")[1] - 5 == pytest.approx(nonlinear["c"].uncertainty)


def test_what_follows_a_bound_has_no_zero_error():
    options = dict(bounds={"b": (0, None)}, tied={"c": "2*b"})
    fit = srrfit.fit("a + b*x + c*x**2", X, -LINE, **options)
    assert fit.at_bound == ("b",) and np.isnan(fit["c"].stderr)
    for quantity in ("1 + 2*b", "b**2", "c", lambda b: float(b) + 1):
        with pytest.warns(srrfit.FitWarning, match="bound"):
            assert np.isnan(fit.propagate(quantity).stderr)
    assert fit.propagate("2*a").stderr == pytest.approx(2 * fit["a"].stderr)
    assert np.isnan(fit.to_uncertainties()["b"].s)
    through_zero = srrfit.fit("b*x", X, -LINE, bounds={"b": (0, None)})
    assert_allclose(through_zero.predict([0, 1]).stderr, [0, np.nan])


@pytest.mark.parametrize("unit", [1e-40, 1e-9, 1e40])
def test_a_profile_from_a_bound_in_any_units(unit):
    plain, scaled = (
        srrfit.fit("a + b*x", X, (LINE - 2.01 * X) * u, bounds={"b": (0.0, None)})
        for u in (1, unit)
    )
    with pytest.warns(srrfit.FitWarning, match="at a bound"):
        assert scaled.profile("b")[1] / unit == pytest.approx(plain.profile("b")[1], rel=1e-5)


def test_a_wrong_column_of_jac_for_a_tied_parameter(rng):
    x, y = decay_data(rng)
    y += 0.49
    with pytest.warns(srrfit.FitWarning, match="jac does not match"):
        srrfit.fit(
            decay, x, y, START, jac=lambda *p: decay_jacobian(*p) * [1.1, 1, 1], tied={"a": "c"}
        )


def test_a_bound_that_is_not_met_changes_no_bit():
    design = np.vander(np.arange(19.0), 9)
    free, bounded = (
        srrfit.fit_linear(design, design.sum(1), bounds=bounds) for bounds in (None, (-50, 50))
    )
    assert list(bounded.values) == list(free.values)


def test_a_linear_formula_with_a_covariance_is_a_linear_fit(tmp_path):
    covariance = 0.1 * 0.5 ** abs(np.subtract.outer(X, X))
    fit = srrfit.fit("a + b*x + 3", X, LINE, sigma=covariance)
    fit.save(tmp_path / "fit.json")
    expected = srrfit.fit_linear(np.c_[X**0, X], LINE - 3, covariance)
    assert srrfit.load(tmp_path / "fit.json").round().text == expected.round().text
    assert_allclose(fit.residuals, expected.residuals, atol=1e-12)


@pytest.mark.parametrize("n", [20, 9000])
def test_reordering_sigma_after_a_fit_is_noticed(rng, n):
    (x, y), sigma = decay_data(rng, n), np.linspace(0.01, 0.05, n)
    fit = srrfit.fit(DECAY, x, y, START, sigma)
    sigma[[3, 11]] = sigma[[11, 3]]
    with pytest.raises(ValueError, match="sigma was changed"):
        fit.round()


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_hypot_and_arctan2_of_extreme_columns(size):
    columns = {"u": size * X, "v": size * X[::-1]}
    y = np.hypot(2 * X, X[::-1]) + np.arctan2(2 * X, X[::-1])
    fit = srrfit.fit(f"hypot(a*u, v)/{size} + arctan2(a*u, v)", columns, y, [1])
    assert fit.values[0] == pytest.approx(2, rel=1e-12)


def test_line_ends_in_names_stay_inside_their_csv_cells():
    report = srrfit.fit_linear(np.c_[X**0, X], LINE, names=["a\nb", "c\r"]).report("csv")
    assert [row[0] for row in csv.reader(io.StringIO(report, newline=""))][1:] == ["a\nb", "c\r"]
