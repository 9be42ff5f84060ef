"""Errors in x, against York's line and ODRPACK."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srrfit
from srrfit import fit
from srrfit._cli import main

X = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
SX = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
SY = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5
DECAY = "a*exp(-k*x) + b"


def decay(x, a, k, b):
    return a * np.exp(-k * x) + b


def decay_slopes(x, a, k, b):
    return np.column_stack([np.exp(-k * x), -a * x * np.exp(-k * x), np.ones_like(x)])


def decay_data(rng, n=40):
    x = np.linspace(0, 5, n)
    return rng.normal(x, 0.05), rng.normal(decay(x, 3, 0.9, 0.4), 0.03)


@pytest.mark.parametrize("route", ["formula", "exact", "differences"])
def test_pearsons_points_with_yorks_weights(route):
    model = "a + b*x" if route == "formula" else lambda x, a, b: a + b * x
    found = fit(model, X, Y, sigma=SY, sigma_x=SX, absolute_sigma=True, trace=route == "exact")
    assert found.derivatives == route.replace("formula", "exact")
    assert_allclose([*found.values, found.chi2], [5.47991022, -0.48053341, 11.8663532], atol=4e-8)
    assert_allclose(found.stderr, [0.29497074, 0.05798501], atol=2e-8)
    chi2 = ((found.residuals / SY) ** 2 + (found.x_residuals / SX) ** 2).sum()
    assert chi2 == pytest.approx(found.chi2)
    assert_allclose(found.predict(X - found.x_residuals).value, Y - found.residuals)
    assert found.dof == 8 and "errors in x" in found.report()


def by_odrpack(function, x, y, start, sigma, sigma_x):
    return pytest.importorskip("odrpack").odr_fit(
        lambda x, p: function(x, *p), x, y, np.array(start, float), weight_x=sigma_x**-2.0,
        weight_y=sigma**-2.0, diff_scheme="central", sstol=1e-15, partol=1e-15, maxit=500,
    )  # fmt: skip


@pytest.mark.parametrize("how", ["formula", {}, {"trace": False}, {"jac": decay_slopes}])
def test_a_curve_against_odrpack(rng, how):
    x, y = decay_data(rng, 300)
    model, how = (DECAY, {}) if how == "formula" else (decay, how)
    found = fit(model, x, y, None if model == DECAY else [2, 1, 0], 0.03, sigma_x=0.05, **how)
    expected = by_odrpack(decay, x, y, [2, 1, 0], 0.03, 0.05)
    assert_allclose([*found.values, found.chi2], [*expected.beta, expected.sum_square], 1e-6)
    assert_allclose(found.stderr, expected.sd_beta, 1e-5)
    assert_allclose(found.x_residuals, -expected.delta, atol=1e-6)


@pytest.mark.parametrize("form", ["formula", "mapping", "rows", "tuple"])
def test_two_columns_against_odrpack(rng, form):
    true = rng.uniform(1, 3, (2, 50))
    x, y = rng.normal(true, [[0.05], [0.02]]), rng.normal(2 * true[0] ** 1.5 / true[1], 0.05)
    law = lambda x, a, n: a * x[0] ** n / x[1]  # noqa: E731
    table, errors = dict(zip("uv", x, strict=True)), {"v": 0.02, "u": 0.05}
    model, given, sigma_x = {
        "formula": ("a*u**n/v", table, errors),
        "mapping": (lambda t, a, n: a * t["u"] ** n / t["v"], table, errors),
        "rows": (law, x, [0.05, 0.02]),
        "tuple": (law, tuple(x), (0.05, np.full(50, 0.02))),
    }[form]
    found = fit(model, given, y, [1, 1], 0.05, sigma_x=sigma_x)
    expected = by_odrpack(law, x, y, [1, 1], 0.05, np.array([0.05, 0.02]))
    assert_allclose([*found.values, *found.stderr], [*expected.beta, *expected.sd_beta], 1e-5)
    assert_allclose(found.x_residuals["u" if given is table else 0], -expected.delta[0], atol=1e-6)
    assert found.derivatives == "exact"


@pytest.mark.parametrize("model", [DECAY, decay])
def test_zero_is_exact_and_gaps_are_left_out(rng, model):
    x, y = decay_data(rng)
    plain = fit(model, x, y, [2, 1, 0], 0.03)
    assert_allclose(fit(model, x, y, [2, 1, 0], 0.03, sigma_x=0).stderr, plain.stderr, 1e-6)
    assert plain.x_residuals is None
    expected = fit(model, x[2:], y[2:], [2, 1, 0], 0.03, sigma_x=0.05)
    x[0] = y[1] = np.nan
    found = fit(model, x, y, [2, 1, 0], 0.03, sigma_x=0.05, nan_policy="omit")
    assert_allclose(found.values, expected.values, 1e-7)


@pytest.mark.parametrize("route", ["formula", "trace", "differences"])
@pytest.mark.parametrize("groups", [2, 50])
def test_groups_and_constraints(rng, route, groups):
    run, t = np.arange(groups).repeat(12), np.tile(np.linspace(0, 5, 12), groups)
    x, y = rng.normal(t, 0.05), rng.normal(decay(t, 2 + run / groups, 0.9, 0.4), 0.03)
    how = {"sigma": 0.03, "sigma_x": 0.05, "bounds": {"k": (0, 0.88)}, "priors": {"b": (0.4, 0.1)}}
    if route == "formula":
        found = fit("a[run]*exp(-k*x) + b", {"x": x, "run": run}, y, **how)
    else:
        found = fit(decay, x, y, [2, 0.8, 0], per={"a": run}, trace=route == "trace", **how)
    columns = {f"in{g}": run == g for g in range(groups)}
    formula = f"({'+'.join(f'a{g}*in{g}' for g in range(groups))})*exp(-k*x) + b"
    dense = fit(formula, {"x": x, **columns}, y, {"k": 0.8}, **how | {"sigma_x": {"x": 0.05}})
    assert_allclose([found.values, found.stderr], [dense.values, dense.stderr], 1e-5)
    assert_allclose(found.x_residuals, dense.x_residuals, atol=1e-6)
    assert found.round().chi2 < 1.21 * found.chi2


def test_a_list_of_sets(rng):
    x, y = decay_data(rng)
    found = fit(
        [DECAY, decay], [x[::2], x[1::2]], [y[::2], y[1::2]], sigma=0.03, sigma_x=[0.05, None]
    )
    expected = fit(DECAY, x, y, sigma=0.03, sigma_x=np.tile([0.05, 0], 20))
    assert_allclose([found.values, found.stderr], [expected.values, expected.stderr], 1e-6)
    assert found.x_residuals[1] is None


def test_what_follows_from_the_fit(rng, tmp_path):
    x, y = decay_data(rng)
    how = {"sigma": 0.03, "sigma_x": 0.05}
    found = fit(DECAY, x, y, **how)
    for method in ("srr", "shortest"):
        rounded = found.round(method)
        chi2 = ((rounded.residuals / 0.03) ** 2 + (rounded.x_residuals / 0.05) ** 2).sum()
        assert rounded.chi2 == pytest.approx(chi2) and chi2 - found.chi2 <= 6 * found.dse**2
    at_end = fit(DECAY, x, y, fixed={"k": found.profile("k")[1]}, **how)
    limit = (found.uncertainty[1] / found.stderr[1] * found.dse) ** 2
    assert at_end.chi2 - found.chi2 == pytest.approx(limit, rel=1e-3)
    assert_allclose(found.monte_carlo(300, 1).samples.std(0), found.stderr, 0.15)
    assert fit(DECAY, x, y, tied={"b": "k/2"}, **how).dof == found.dof + 1
    y = y + (np.arange(len(y)) == 20)
    assert fit(DECAY, x, y, robust="bisquare", **how).robust_weights[20] == 0
    found.save(tmp_path / "fit.json")
    assert srrfit.load(tmp_path / "fit.json").report() == found.report()
    assert found.plot().axes[0].containers[0].has_xerr


def test_coverage(rng):
    fits = (fit(DECAY, *decay_data(rng), [3, 1, 0], 0.03, sigma_x=0.05) for _ in range(600))
    covered = np.mean([abs(f.values - [3, 0.9, 0.4]) < f.uncertainty for f in fits], axis=0)
    assert_allclose(covered, 0.95, atol=0.025)


@pytest.mark.parametrize(
    ("model", "x", "how", "message"),
    [
        ("a + b*x", X, {"sigma": None}, "needs sigma too"),
        ("a + b*x", X, {"sigma_x": -SX}, r"sigma_x\[0\] is -"),
        ("a + b*x", X, {"sigma_x": SX[1:]}, "sigma_x has shape"),
        ("a + b*x", X, {"sigma": np.diag(SY)}, "covariance"),
        ("a + b*x", X, {"sigma": None, "noise": "poisson"}, "leave out sigma_x"),
        ("a*u + b*v", {"u": X, "v": X**2}, {}, "give sigma_x by name"),
        ("a + b*u", {"u": X}, {"sigma_x": {"w": 1}}, "must name columns"),
        (lambda x, a, b: a + b * np.cumsum(x), X, {}, "that datum's x alone"),
    ],
)
def test_refusals(model, x, how, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(model, x, Y, **{"sigma": SY, "sigma_x": SX} | how)


@pytest.mark.parametrize("option", ["dt", "t=dt"])
def test_the_command_line(tmp_path, capsys, option):
    np.savetxt(tmp_path / "york.csv", np.c_[X, Y, SX, SY], header="t y dt dy", comments="")
    arguments = ["y = a + b*t", "--sigma", "dy", "--sigma-x", option]
    assert main(["fit", str(tmp_path / "york.csv"), *arguments]) == 0
    assert "11.8664" in capsys.readouterr().out
