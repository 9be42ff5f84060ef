"""Several responses of one formula, and implicit curves."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import srrfit
from srrfit._cli import main

RIGHTS = ["a*exp(-k*t)", "a*(1 - exp(-k*t)) + c"]
TEXT = "left = exp(-k*t); A = a*left; B = a*(1 - left) + c"
START = {"k": 0.5, "a": 40, "c": 1}
N = 24


def curves(t, k, a, c):
    return np.array([a * np.exp(-k * t), a * (1 - np.exp(-k * t)) + c])


@pytest.fixture
def table(rng):
    t = np.linspace(0.3, 6, N)
    A, B = rng.poisson(curves(t, 0.6, 50, 2)).astype(float)
    return {"t": t, "A": A, "B": B, "e": rng.uniform(1, 2, N)}


def assert_same(fit, other):
    order = [other.names.index(name) for name in fit.names]
    assert (abs(fit.values - other.values[order]) <= 1e-3 * fit.stderr).all()
    assert_allclose(
        [*fit.stderr, fit.chi2, fit.dof], [*other.stderr[order], other.chi2, other.dof], 1e-4
    )


COVARIANCE = 0.5 ** abs(np.subtract.outer(range(N), range(N)))


@pytest.mark.parametrize(
    ("sigma", "keywords"),
    [
        (None, {}),
        (None, {"noise": "poisson"}),
        ("e", {"robust": "huber"}),
        ({"A": 2.0, "B": "e"}, {"absolute_sigma": True}),
        ({"B": "1 + 0.1*abs(fitted)", "A": "e"}, {}),
        ("hypot(e, 0.1*fitted)", {}),
        ({"A": COVARIANCE, "B": "2*e"}, {}),
    ],
)
def test_responses_are_as_a_list_of_sets(table, sigma, keywords):
    table["A"][[3, 9]] = table["B"][4] = np.nan
    keywords = keywords | {"nan_policy": "omit"}
    each = [sigma[name] for name in "AB"] if isinstance(sigma, dict) else sigma
    expected = srrfit.fit(RIGHTS, table, ["A", "B"], START, each, **keywords)
    fit = srrfit.fit(TEXT, pd.DataFrame(table), sigma=sigma, **keywords)
    assert_same(fit, expected)
    assert fit.n_data == 2 * N - 3
    assert_allclose([fit.residuals[name] for name in "AB"], expected.residuals, atol=1e-3)
    assert_allclose([fit.aic, fit.r_squared], [expected.aic, expected.r_squared], 1e-4)
    if not isinstance(each, list) or np.ndim(each[0]) < 2:
        lazy = {name: da.from_array(values, 10) for name, values in table.items()}
        in_chunks = srrfit.fit(TEXT, lazy, None, START, sigma, **keywords)
        assert_same(in_chunks, expected)
        assert_allclose(in_chunks.residuals["B"], fit.residuals["B"], atol=1e-3)
        stacked = table | {name: np.array([table[name]] * 2) for name in "AB"}
        fits = srrfit.fit_many(TEXT, stacked, None, START, sigma, **keywords)
        assert_same(fits[1], expected)


def test_results_are_mappings(table, tmp_path):
    fit = srrfit.fit(TEXT, table, sigma={"A": 2, "B": 3})
    fit.round().save(tmp_path / "fit.json")
    for one in (fit, srrfit.load(tmp_path / "fit.json")):
        found = one.predict([1.0, 2.0], sigma={"A": 0, "B": 100})
        assert_allclose([found[n].value for n in "AB"], curves(np.array([1, 2]), *one.values))
        assert (found["B"].stderr > 20 * found["A"].stderr).all()
        assert one.predict([1.0, 2.0], of="A") == found["A"]
        assert "chi2 (and data) by response: A: " in str(one)
    assert list(fit.components()["B"]) == ["a*(1 - left)", "c"]
    assert [text.get_text() for text in fit.plot().axes[0].get_legend().texts] == ["A", "B"]
    assert_allclose(fit.monte_carlo(200, 1).samples.std(axis=0), fit.stderr, 0.2)
    with pytest.raises(ValueError, match="sigma names A, but the responses are A, B"):
        srrfit.fit(TEXT, table, sigma={"A": 2})
    table["B"][5] = np.nan
    with pytest.raises(ValueError, match=r"response B: y\[5\] is NaN"):
        srrfit.fit(TEXT, table)


def test_a_last_line_is_y_and_is_not_counted_twice(table):
    expected = srrfit.fit(TEXT, table)
    assert_same(srrfit.fit(TEXT.replace("B = ", ""), table, table["B"]), expected)
    assert_same(srrfit.fit(f"{TEXT}; B", table, "B"), expected)


def test_responses_take_families(table, rng):
    table["run"] = np.arange(N) % 3
    expected = srrfit.fit([RIGHTS[0], RIGHTS[1] + "[run]"], table, ["A", "B"], {"a": 40})
    assert_same(fit := srrfit.fit(TEXT + "[run]", table), expected)
    assert_allclose(fit.predict(2.0, of="left").value, np.exp(-2 * fit["k"].value))


def test_the_command_line_takes_a_sigma_for_each(table, tmp_path):
    pd.DataFrame(table).to_csv(tmp_path / "data.csv", index=False)
    arguments = [str(tmp_path / "data.csv"), TEXT, "--sigma", "A=2,B=e"]
    assert main(["fit", *arguments, "--save", str(tmp_path / "fit.json")]) == 0
    assert_same(
        srrfit.load(tmp_path / "fit.json"), srrfit.fit(TEXT, table, sigma={"A": 2, "B": "e"})
    )


def with_every_shift(misses, start, n_shifts):
    """The values, their errors and chi2, with each shift as a parameter."""
    m = len(start)
    best = least_squares(
        lambda p: misses(p[:m], p[m:]),
        np.r_[start, np.zeros(n_shifts)],
        "3-point",
        xtol=1e-14,
        ftol=1e-14,
    )
    return [
        *best.x[:m],
        *np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))[:m]),
        2 * best.cost,
    ], best.x[m:]


@pytest.mark.parametrize("n", [9, 150])
def test_responses_share_the_shift_in_x(n, rng):
    true_t = np.linspace(0.3, 6, n)
    t, y = rng.normal(true_t, 0.1), rng.normal(curves(true_t, 0.6, 50, 2), [[0.2], [0.4]])
    weights = np.array([[5.0], [2.5]]) * np.ones(n)
    weights[0, 2] = 0
    expected, shifts = with_every_shift(
        lambda p, d: np.r_[((curves(t + d, *p) - y) * weights).ravel(), d / 0.1], [0.6, 50, 2], n
    )
    y = np.ma.array(y, mask=weights == 0)
    keywords = {"p0": START, "sigma_x": 0.1, "absolute_sigma": True}
    table, sigma = {"t": t, "A": y[0], "B": y[1]}, {"A": 0.2, "B": 0.4}
    rates = "dA/dt = -k*A; dB/dt = k*A; A(0) = a; B(0) = c"
    for fit in (
        srrfit.fit(TEXT, table, sigma=sigma, **keywords),
        srrfit.fit(rates, table, sigma=sigma, **keywords),
        srrfit.fit(curves, t, y, sigma=[[0.2], [0.4]], **keywords),
    ):
        assert_allclose([*fit.values, *fit.stderr, fit.chi2], expected, 2e-3)
        assert_allclose(fit.x_residuals, -shifts, atol=1e-5)
    assert_allclose(fit.monte_carlo(40, 1).samples.std(axis=0), fit.stderr, 0.4)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e5])
def test_an_implicit_circle_is_the_geometric_fit(size, rng):
    angle = np.linspace(0, 4, 30)
    u, v = size * rng.normal([2 + 3 * np.cos(angle), 3 * np.sin(angle) - 1], 0.1)
    expected, _ = with_every_shift(
        lambda p, _: (np.hypot(u / size - p[0], v / size - p[1]) - p[2]) / 0.1, [2, -1, 3], 0
    )
    errors = {"u": 0.1 * size, "v": 0.1 * size}
    text = "0 = (u - a)^2 + (v - b)^2 - r^2"
    fit = srrfit.fit(text, {"u": u, "v": v}, sigma_x=errors, absolute_sigma=True)
    assert_allclose([*fit.values / size, *fit.stderr / size, fit.chi2], expected, 1e-5)
    assert_allclose(
        np.hypot(
            u - fit.x_residuals["u"] - fit.values[0], v - fit.x_residuals["v"] - fit.values[1]
        ),
        fit.values[2],
    )
    assert_allclose(fit.monte_carlo(100, 1).samples.std(axis=0), fit.stderr, 0.3)
    with pytest.raises(ValueError, match="implicit curve"):
        srrfit.fit(text, {"u": u, "v": v})


def test_a_sigma_of_zero_beside_sigma_x_fits_x(rng):
    y = np.linspace(1, 9, 20)
    x = rng.normal(np.log(y / 0.5) / 0.7, 0.03)
    inverse = srrfit.fit("log(y/a)/k", {"y": y}, x, [1, 1], 0.03)
    assert_same(srrfit.fit("a*exp(k*x)", x, y, [1, 1], 0, sigma_x=0.03), inverse)
    with pytest.raises(ValueError, match="row 0 has no error in y or in x"):
        srrfit.fit("a*exp(k*x)", x, y, [1, 1], 0, sigma_x=np.arange(20.0))
