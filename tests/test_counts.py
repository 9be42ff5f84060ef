"""Poisson noise, against statsmodels; and a sigma that follows the fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import srrfit
from srrfit import FitWarning, fit, fit_linear, fit_rows
from srrfit._cli import main

X = np.linspace(0, 5, 60)
DECAY = "a*exp(-k*x) + b"


def deviance(y, mean):
    return 2 * special.kl_div(y, mean).sum()


def glm(y, link="Log"):
    sm = pytest.importorskip("statsmodels.api")
    family = sm.families.Poisson(getattr(sm.families.links, link)())
    return sm.GLM(y, np.c_[X**0, X], family).fit(tol=1e-13, tol_criterion="params")


@pytest.mark.parametrize("level", [0, 2, 15])
@pytest.mark.parametrize("route", ["formula", "trace", "differences", "rows", "dask"])
def test_against_a_log_linear_model(rng, level, route):
    y = rng.poisson(np.exp(level + 1 - 0.5 * X))
    model = lambda x, a, b: np.exp(a + b * x)  # noqa: E731
    if route == "rows":
        rows = lambda i, p: (model(X[i], *p), model(X[i], *p) * np.array([1, X[i]]))  # noqa: E731
        found = fit_rows(rows, y, [level, 0], noise="poisson")
    elif route == "dask":
        lazy = pytest.importorskip("dask.array").from_array(y, 25)
        found = fit("exp(a + b*x)", X, lazy, noise="poisson")
    elif route == "formula":
        found = fit("exp(a + b*x)", X, y, noise="poisson")
    else:
        found = fit(model, X, y, [level, 0], noise="poisson", trace=route == "trace")
    expected = glm(y)
    assert np.all(abs(found.values - expected.params) < 1e-4 * expected.bse)
    assert_allclose([*found.stderr, found.chi2], [*expected.bse, expected.deviance], 1e-5)
    assert found.absolute_sigma and (found.p_value is None) == (level == 0)
    assert_allclose(found.residuals, expected.resid_response, atol=1e-6 * y.max())


@pytest.mark.filterwarnings("ignore:The Identity link")
def test_a_linear_model(rng):
    y = rng.poisson(9 - X)
    expected = glm(y, "Identity")
    for found in (
        fit("a + b*x", X, y, noise="poisson"),
        fit_linear(np.c_[X**0, X], y, noise="poisson"),
    ):
        assert_allclose([found.values, found.stderr], [expected.params, expected.bse], 1e-6)
        rounded = found.round()
        assert rounded.chi2 == pytest.approx(deviance(y, y - rounded.residuals))


def test_a_model_that_reaches_zero_stays_positive_and_says_so(rng):
    y = rng.poisson(np.maximum(6 - 2 * X, 0))
    with pytest.warns(FitWarning, match="reaches zero"):
        found = fit("a + b*x", X, y, noise="poisson")
    assert (found.predict(X).value >= 0).all()
    slope = y.sum() / (5 - X).sum()  # the best line through zero at the last x
    assert_allclose(found.values, [5 * slope, -slope], 1e-6)


def test_empty_tails_and_a_stray_count(rng):
    x = np.linspace(-40, 40, 321)
    y = rng.poisson(50 * np.exp(-(x**2) / 2))
    y[200] = 1
    found = fit("n*gauss(x, c, s)", x, y, noise="poisson")
    mean = np.average(x, weights=y)
    expected = [y.sum() / 4, mean, np.average((x - mean) ** 2, weights=y) ** 0.5]
    assert_allclose(found.values, expected, atol=1e-5)


def test_what_follows_from_the_fit(rng, tmp_path):
    y = rng.poisson(20 * np.exp(-X) + 1)
    found = fit(DECAY, X, y, noise="poisson")
    for method in ("srr", "shortest"):
        rounded = found.round(method)
        assert rounded.chi2 == pytest.approx(deviance(y, rounded.predict(X).value))
        assert rounded.chi2 - found.chi2 <= 6
    for end in found.profile("b"):
        held = fit(DECAY, X, y, noise="poisson", fixed={"b": end})
        assert held.chi2 - found.chi2 == pytest.approx(3.8415, rel=1e-3)
    assert_allclose(found.monte_carlo(400, 1).samples.std(0), found.stderr, 0.15)
    found.save(tmp_path / "fit.json")
    loaded = srrfit.load(tmp_path / "fit.json")
    assert loaded.report() == found.report() and "deviance" in loaded.report()
    assert loaded.p_value is None and len(found.plot().axes) == 2


def test_constraints(rng):
    y = rng.poisson(20 * np.exp(-X) + 1)
    how = {"priors": {"a": (18, 1)}, "tied": {"b": "k"}, "bounds": {"k": (0, 5)}}
    found = fit(DECAY, X, y, noise="poisson", **how)
    cost = lambda p: deviance(y, p[0] * np.exp(-p[1] * X) + p[1]) + (p[0] - 18) ** 2  # noqa: E731
    best = optimize.minimize(cost, [18, 1], method="Nelder-Mead", tol=1e-10)
    assert_allclose([*found.values[:2], found.chi2], [*best.x, best.fun], 1e-6)


@pytest.mark.parametrize("groups", [3, 60])
def test_groups(rng, groups):
    run, x = np.arange(groups).repeat(60), np.tile(X, groups)
    y = rng.poisson((5 + run % 7) * np.exp(-0.6 * x))
    found = fit("a[run]*exp(-k*x)", {"x": x, "run": run}, y, noise="poisson")
    pooled = fit("a*exp(-k*x)", X, y.reshape(groups, -1).sum(0), noise="poisson")
    assert_allclose(found.values[:-1], np.bincount(run, y) / y.sum() * pooled.values[0], 1e-6)
    assert_allclose(
        [found.values[-1], found.stderr[-1]], [pooled.values[1], pooled.stderr[1]], 1e-6
    )
    rounded = found.round()
    assert rounded.chi2 == pytest.approx(deviance(y, y - rounded.residuals))
    assert rounded.chi2 - found.chi2 < 2 * (groups + 1)


def test_coverage_at_two_counts_a_bin(rng):
    draws = rng.poisson(5 * np.exp(-0.45 * X), (1000, 60))
    fits = [fit("a*exp(-k*x)", X, y, [3, 1], noise="poisson") for y in draws]
    assert_allclose(
        np.mean([abs(f.values - [5, 0.45]) < f.uncertainty for f in fits], 0), 0.95, 0.02
    )


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"y": X - 1}, r"y\[0\] is -1, but counts"),
        ({"sigma": 1}, "leave out sigma"),
        ({"robust": "huber"}, "robust"),
        ({"y": X + 1j}, "complex"),
        ({"noise": "poison"}, "did you mean 'poisson'"),
        ({"model": "a*x", "y": X + 1}, "cannot be made positive"),
    ],
)
def test_refusals(how, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"model": "a + b*x", "x": X, "y": X.round(), "noise": "poisson"} | how)


@pytest.mark.parametrize("model", [DECAY, lambda t, a, k, b: a * np.exp(-k * t["x"]) + b])
@pytest.mark.parametrize("how", [{}, {"sigma_x": {"x": 0.02}}, {"robust": "huber"}], ids=str)
def test_a_sigma_that_follows_the_fit_is_consistent(rng, model, how):
    mean, table = 20 * np.exp(-X) + 1, {"x": X, "floor": np.full(60, 0.1)}
    y = rng.normal(mean, 0.05 * mean + 0.1)
    found = fit(model, table, y, [9, 2, 0], "0.05*fitted + floor", **how)
    expected = fit(model, table, y, [9, 2, 0], 0.05 * (y - found.residuals) + 0.1, **how)
    assert_allclose([found.values, found.stderr], [expected.values, expected.stderr], 1e-6)
    assert found.round().chi2 < 1.21 * found.chi2


def test_the_root_of_the_fitted_value_is_poissons_sigma(rng):
    y = rng.poisson(np.exp(2 - 0.5 * X))
    assert_allclose(fit("exp(a + b*x)", X, y, sigma="sqrt(fitted)").values, glm(y).params, 1e-6)


def test_coverage_of_a_sigma_that_follows_the_fit(rng):
    draws = rng.normal(2 + 3 * X, 0.1 * (2 + 3 * X), (500, 60))
    fits = [fit("a + b*x", X, y, sigma="0.1*fitted") for y in draws]
    assert_allclose(np.mean([abs(f.values - [2, 3]) < f.uncertainty for f in fits], 0), 0.95, 0.025)


def test_sigma_by_name(rng):
    table, y = {"x": X, "error (mV)": 1 + X}, rng.normal(X)
    expected = fit("a + b*x", X, y, sigma=1 + X).chi2
    assert fit("a + b*x", table, y, sigma="error").chi2 == expected
    assert fit("a + b*x", table, y, sigma="1 + x").chi2 == expected
    with pytest.raises(ValueError, match="'eror', which is no column"):
        fit("a + b*x", table, y, sigma="eror")
    with pytest.raises(ValueError, match="formula for sigma gives -"):
        fit("a + b*x", table, y - 2, sigma="0.1*fitted")


@pytest.mark.parametrize("option", [["--noise", "poisson"], ["--sigma", "sqrt(fitted) + 0*t"]])
def test_the_command_line(rng, tmp_path, capsys, option):
    y = rng.poisson(np.exp(3 - 0.5 * X))
    np.savetxt(tmp_path / "counts.txt", np.c_[X, y], header="t n", comments="")
    arguments = ["n = exp(a + b*t)", *option, "--format", "csv"]
    assert main(["fit", str(tmp_path / "counts.txt"), *arguments]) == 0
    assert float(capsys.readouterr().out.split()[1].split(",")[1]) == pytest.approx(
        glm(y).params[0], abs=0.005
    )


def test_the_search_does_not_keep_a_poor_plain_fit():
    x, counts = np.linspace(0.05, 5, 12) * 15.6, [7, 11, 16, 26, 44, 47, 25, 23, 4, 4, 0, 1]
    for unit in np.geomspace(0.8, 1.25, 9):
        assert fit("a*exp(-((x-c)/w)**2) + b", unit * x, counts, noise="poisson").chi2 < 14
