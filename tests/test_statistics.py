"""What follows a fit: its statistics, comparisons, components and calibration."""

from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats

import srrfit
from reference import ROOT
from simulated import DECAY, START, assert_same_fit, decay, decay_data, decay_jacobian
from srrfit import compare, fit, fit_linear
from srrfit._cli import main

X = np.linspace(1, 5, 30)
DESIGN = np.vander(X, 3, increasing=True)
PARABOLA = "a + b*x + c*x^2"


@pytest.mark.parametrize("sigma", [None, 0.3, X / 5], ids=["none", "one", "each"])
def test_statistics_against_statsmodels(rng, sigma, tmp_path):
    y, weights = rng.normal(X + 0.05 * X**2, 0.3), np.ones(30) / (1 if sigma is None else sigma**2)
    large, small = (sm.WLS(y, DESIGN[:, :m], weights).fit() for m in (3, 2))
    found, line = fit(PARABOLA, X, y, sigma=sigma), fit_linear(DESIGN[:, :2], y, sigma)
    found.save(tmp_path / "fit.json")
    expected = large.rsquared, large.aic + 2, large.bic + np.log(30)  # R counts the scale too
    for one in (found, srrfit.load(tmp_path / "fit.json")):
        assert_allclose([one.r_squared, one.aic, one.bic], expected)
        table = compare(one, line)
        assert_allclose([table.f, table.p_value], large.compare_f_test(small)[:2])
    assert "nested" in str(table) and compare(line, found, line).f is None


def test_correlated_data_and_left_out_rows(rng):
    y, covariance = rng.normal(X), 0.5 ** abs(np.subtract.outer(X, X) * 5)
    found, expected = fit_linear(DESIGN, y, covariance), sm.GLS(y, DESIGN, covariance).fit()
    assert_allclose([found.r_squared, found.aic], [expected.rsquared, expected.aic + 2])
    assert_allclose(found.predict().value, expected.fittedvalues)
    gaps, short = np.where(X < 4, y, np.nan), fit(PARABOLA, X[X < 4], y[X < 4])
    found = fit(PARABOLA, X, gaps, nan_policy="omit")
    assert_allclose([found.r_squared, found.bic], [short.r_squared, short.bic])


def test_likelihoods_with_a_known_scale(rng):
    counts = rng.poisson(np.exp(1.2 * X))
    fits = [fit(f"exp({text})", X, counts, noise="poisson") for text in (PARABOLA, "a + b*x")]
    large, small = (sm.GLM(counts, DESIGN[:, :m], sm.families.Poisson()).fit() for m in (3, 2))
    assert_allclose([fits[0].aic, fits[0].bic], [large.aic, large.bic_llf])
    assert fits[0].r_squared == pytest.approx(1 - large.deviance / large.null_deviance)
    assert compare(*fits).p_value == pytest.approx(
        stats.chi2.sf(2 * (large.llf - small.llf), 1), 1e-5
    )
    found = fit("a*x", X, y := rng.normal(X), sigma=X, absolute_sigma=True)
    assert found.aic == pytest.approx(2 - 2 * stats.norm.logpdf(y, found.values * X, X).sum())


def test_what_cannot_be_compared(rng):
    line = fit("a + b*x", X, y := rng.normal(X))
    for other, message in [
        (fit(PARABOLA, X, y + 1e-9), "different data"),
        (fit(PARABOLA, X, y, sigma=X), "sigma"),
        (fit(PARABOLA, X, y, absolute_sigma=True), "absolute_sigma"),
        (fit(PARABOLA, X, y, robust="huber"), "robust"),
        (srrfit.load(ROOT / "tests" / "saved" / "line-1.json"), "needs the data"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare(line, other)
    y[0] += 1
    with pytest.raises(ValueError, match="y was changed"):
        _ = line.r_squared


@pytest.mark.filterwarnings("ignore:the best fit")
def test_comparing_on_the_command_line(capsys):
    formulas = "signal = b*exp(-c*t)", "signal = a + b*exp(-c*t)"
    path = str(ROOT / "examples" / "decay.csv")
    assert main(["compare", path, *formulas, "--sigma", "error", "--start", "a=0.3"]) == 0
    fits = (fit(formula, srrfit.read_table(path), sigma="error") for formula in formulas)
    assert capsys.readouterr().out == f"{compare(*fits)}\n"
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"srrfit {srrfit.__version__}\n"


@pytest.mark.filterwarnings("ignore:the best fit")
def test_a_left_side(rng):
    x, y = decay_data(rng)
    table, plain = pd.DataFrame({"x": x, "A": y, "error": 0.01}), fit(DECAY, x, y, sigma=0.01)
    assert_same_fit(fit(f"A = {DECAY}", table, sigma="error"), plain)
    assert_same_fit(fit(DECAY, table, "A", sigma="error"), plain)
    assert_same_fit(fit("log(A) = a + b*x", table), fit("a + b*x", x, np.log(y)))
    assert fit([f"A = {DECAY}", "A = a + d/(1 + x)"], table).n_data == 80
    frame = plain.to_frame()
    assert list(frame) == ["value", "stderr", "uncertainty", "sensitivity"]
    assert list(frame.loc["c"]) == [*astuple(plain["c"])[:3], plain.sensitivity[2]]
    assert plain.to_dict() == dict(zip("abc", plain.values, strict=True))
    for arguments, message in [((DECAY, x), "give y"), ((f"A = {DECAY}", table, y), "right-hand")]:
        with pytest.raises((TypeError, ValueError), match=message):
            fit(*arguments)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e4])
@pytest.mark.parametrize("route", ["formula", "trace", "differences", "jac", "groups", "list"])
def test_a_tie_brings_in_a_parameter(rng, route, unit, tmp_path):
    x, y = decay_data(rng)
    x, tied = x * unit, {"c": "1/tau"}
    expected, start = fit("a + b*exp(-x/tau)", x, y), [0.5, 1.5, 1 / unit]
    if route == "formula":
        found = fit(DECAY, x, y, tied=tied)
    elif route == "groups":
        found = fit("a[g] + b*exp(-c*x)", {"x": x, "g": [1] * 40}, y, tied=tied)
    elif route == "list":
        found = fit([DECAY, decay], [x[::2], x[1::2]], [y[::2], y[1::2]], tied=tied)
    else:
        jac = decay_jacobian if route == "jac" else None
        found = fit(decay, x, y, start, tied=tied, trace=route == "trace", jac=jac)
    assert found.names[-1] == "tau" and found.dof == expected.dof
    assert abs(found["tau"].value - expected["tau"].value) < 1e-3 * expected["tau"].stderr
    assert found["tau"].stderr == pytest.approx(expected["tau"].stderr, 1e-3)
    found.save(tmp_path / "fit.json")
    assert srrfit.load(tmp_path / "fit.json").report() == found.report()
    assert found.round().chi2 < 1.2 * found.chi2 and found.predict()


def test_ties_in_a_linear_model_and_slips(rng):
    y = rng.normal(2 + 4 * X, 0.1)
    direct = fit("s + s^2*x", X, y)
    found = fit("a + b*x", X, y, tied={"a": "s", "b": "s^2"})
    assert found["s"].value == pytest.approx(direct["s"].value, 1e-6)
    slope = fit("a + b*x", X, y, tied={"b": "1/tau"})["tau"]
    assert slope.value == pytest.approx(1 / fit("a + b*x", X, y)["b"].value)
    for tie, message in [("aa", "not a parameter"), ("2*t", "the column 't'")]:
        with pytest.raises(ValueError, match=message):
            fit("a + b*t", {"t": X}, y, tied={"b": tie})


MODELS = {
    "formula": (lambda x, y: fit("(a - d*x + b*exp(-c*x))", x, y), ["a", "-d*x", "b*exp(-c*x)"]),
    "function": (lambda x, y: fit(decay, x, y, START), ["a", "b, c"]),
    "design": (lambda x, y: fit_linear(np.vander(x, 2), y), ["p0", "p1"]),
    "groups": (
        lambda x, y: fit("a[g] + b*exp(-c*x)", {"x": x, "g": np.arange(40) % 2}, y),
        ["a[g]", "b*exp(-c*x)"],
    ),
    "complex": (lambda x, y: fit("a + 1j*b*x", x, y * (1 + 1j)), ["a", "1j*b*x"]),
    "image": (lambda x, y: fit("a + b*x", x[:8], y.reshape(5, 8)), ["a", "b*x"]),
}


@pytest.mark.parametrize("kind", MODELS)
def test_components_add_up_to_the_prediction(rng, kind):
    (x, y), (make, names) = decay_data(rng), MODELS[kind]
    found = make(x, y)
    whole, terms = found.predict(), found.components()
    assert list(terms) == names and whole.value.shape == found.residuals.shape
    assert_allclose(sum(term.value for term in terms.values()), whole.value)
    assert_allclose(np.real(whole.value + found.residuals).ravel(), y)
    if names[0] == "a":
        assert_allclose(terms["a"].stderr.real, found["a"].stderr)


def test_predictions_at_the_data_of_other_kinds(rng):
    y = rng.normal(X)
    expected = fit_linear(DESIGN, y).predict(DESIGN)
    rows = srrfit.fit_rows(lambda i, p: (DESIGN[i] @ p, DESIGN[i]), y, [0, 0, 0])
    for found in (rows, fit_linear(sparse.csr_array(DESIGN), y)):
        assert_allclose(
            [found.predict().value, found.predict().stderr], [expected.value, expected.stderr]
        )


def test_calibration_on_a_line_is_the_textbook_formula(rng):
    line = fit("a + b*x", X, y := rng.normal(1 + 2 * X, 0.1))
    (a, b), found = line.values, line.invert(8.0, 1)
    spread = 1 + 1 / 30 + (8 - y.mean()) ** 2 / (b**2 * 30 * X.var())
    assert_allclose([found.value, found.stderr], [(8 - a) / b, line.dse / b * spread**0.5])
    both = line.invert([4, 8])
    assert_allclose(both.covariance, line.propagate(["(4 - a)/b", "(8 - a)/b"]).covariance, 1e-6)


def test_calibration_says_when_there_is_no_one_answer(rng, tmp_path):
    fit(PARABOLA, X, rng.normal((X - 3) ** 2, 1e-4)).save(tmp_path / "fit.json")
    bowl = srrfit.load(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="several x"):
        bowl.invert(1)
    with pytest.raises(ValueError, match="nowhere 9"):
        bowl.invert(9)
    assert bowl.invert(9, between=(3, 10)).value == pytest.approx(6, 1e-3)
    pole = fit("a/(x - 2.9)", X, rng.normal(1 / (X - 2.9), 1e-4))
    assert pole.invert(1).value == pytest.approx(3.9, 1e-3)
