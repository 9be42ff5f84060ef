"""Complex data, against numpy's arithmetic and the same fit in real parts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import srrfit
from srrfit import fit, fit_linear

W = np.geomspace(1, 1e5, 30)
COLE, TRUTH = "r + R/(1 + (1j*w*tau)**n)", np.array([10, 200, 3e-3, 0.8])


def cole(w, r, R, tau, n):
    return r + R / (1 + (1j * w * tau) ** n)


def noisy(rng, z, sigma=1 + 2j):
    return z + rng.normal(0, sigma.real, z.shape) + 1j * rng.normal(0, sigma.imag, z.shape)


def in_parts(function, x, z, start, sigma):
    stack = lambda z: np.r_[z.real, z.imag]  # noqa: E731
    found = optimize.curve_fit(
        lambda _, *p: stack(function(x, *p)), None, stack(z), start,
        np.repeat([sigma.real, sigma.imag], len(z)), method="trf", jac="3-point", x_scale=start,
        xtol=1e-15, ftol=1e-15, gtol=1e-15,
    )  # fmt: skip
    return found[0], np.diag(found[1]) ** 0.5


@pytest.mark.parametrize("route", ["formula", "exact", "differences", "supplied"])
def test_an_impedance(rng, tmp_path, route):
    z = noisy(rng, cole(W, *TRUTH))

    def jac(w, *p):
        return np.column_stack(
            [(cole(w, *p + h) - cole(w, *p - h)) / 2 / h.sum() for h in np.diag(p) * 1e-5]
        )

    if route == "formula":
        found = fit(COLE, {"w": W}, z, sigma=1 + 2j)
    else:
        how = {"trace": route == "exact", "jac": jac if route == "supplied" else None}
        found = fit(cole, W, z, None if route == "exact" else TRUTH * 1.2, 1 + 2j, **how)
    assert found.derivatives == route.replace("formula", "exact") and found.dof == 56
    assert_allclose([found.values, found.stderr], in_parts(cole, W, z, TRUTH, 1 + 2j), 1e-4)
    predicted = found.predict(W)
    assert_allclose(predicted.value, cole(W, *found.values))
    assert_allclose(found.residuals, z - predicted.value)
    parts = found.propagate([f"{part}({COLE.replace('w', '1')})" for part in ("real", "imag")])
    assert_allclose(found.predict(1.0).covariance, parts.covariance, 1e-4)
    assert found.predict(1.0).stderr == pytest.approx(complex(*parts.stderr), 1e-4)
    rounded = found.round()
    misses = z - cole(W, *rounded.values)
    assert rounded.chi2 == pytest.approx((misses.real**2 + misses.imag**2 / 4).sum())
    assert_allclose(found.profile("R"), found.values[1] + found.uncertainty[1] * np.r_[-1, 1], 1e-3)
    assert_allclose(found.monte_carlo(100, 1).samples.std(0), found.stderr, 0.3)
    assert [c.get_label() for c in found.plot().axes[0].containers] == ["real", "imaginary"]
    found.save(tmp_path / "fit.json")
    if route == "formula":
        assert srrfit.load(tmp_path / "fit.json").predict(W) == predicted


FUNCTIONS = ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "conj"]


@pytest.mark.parametrize(
    "formula",
    [
        *(f"{name}({z})" for name in FUNCTIONS for z in ("a*x + 1j*b", "1j*a*x*b")),
        "abs(a + 1j*x) + 1j*angle(x - 2j*b)", "real(a/(x + 1j)) - 1.5j*imag((x + 1j*b)**-3)",
        "(a + 1j*x)**(b - 0.5j)", "a/(1j*x*b)", "2**(1j*a*x)*b", "where(x < 0, a*1j, b - 1j*x)",
    ],
)  # fmt: skip
def test_each_operation_and_its_derivatives(rng, formula):
    x = np.linspace(-1, 1.1, 12)
    function = eval(f"lambda x, a, b: ({formula}) + a*x", vars(np))
    z = noisy(rng, function(x, 0.7, 1.2), 0.01 + 0.01j)
    found = fit(f"({formula}) + a*x", x, z, {"a": 0.7, "b": 1.2}, 0.01)
    assert_allclose(
        [found.values, found.stderr], in_parts(function, x, z, [0.7, 1.2], 1 + 1j), 1e-6
    )
    assert fit(function, x, z, [0.7, 1.2]).derivatives == "exact"


def test_a_complex_design(rng):
    design = noisy(rng, np.zeros((20, 3)))
    z = noisy(rng, design @ [1, 2, 3])
    found = fit_linear(design, z, 2.0)
    expected = fit_linear(np.r_[design.real, design.imag], np.r_[z.real, z.imag], 2.0)
    assert_allclose([found.values, found.stderr], [expected.values, expected.stderr])
    assert_allclose(found.predict(design).value, z - found.residuals)


@pytest.mark.parametrize("route", ["formula", "trace", "differences", "list"])
def test_groups_with_gaps_and_modulus_weights(rng, route):
    w, run = np.tile(W, 2), np.repeat([0, 1], 30)
    z = cole(w, 10, 200 + 50 * run, 3e-3, 0.8) * noisy(rng, np.ones(60), 0.01 + 0.01j)
    z[3] = complex(1, np.nan)
    how = {"sigma": "0.01*abs(fitted)", "nan_policy": "omit", "bounds": {"n": (0, 1)}}
    if route == "formula":
        found = fit(COLE.replace("R", "R[run]"), {"w": w, "run": run}, z, **how)
    elif route == "list":
        found = fit([COLE, COLE.replace("R", "S")], [{"w": W}] * 2, [z[:30], z[30:]], **how)
    else:
        found = fit(cole, w, z, TRUTH, per={"R": run}, trace=route == "trace", **how)
    residuals = np.hstack(found.residuals)
    assert found.dof == 113 and 0.8 < found.dse < 1.2 and found.plot().axes
    assert found.chi2 == pytest.approx(np.nansum((abs(residuals) / abs(z - residuals)) ** 2) * 1e4)
    if route in ("trace", "differences"):
        assert_allclose(found.predict(w, per={"R": run}).value[4:], (z - residuals)[4:])


def test_coverage(rng):
    fits = [fit(COLE, {"w": W}, noisy(rng, cole(W, *TRUTH)), TRUTH, 1 + 2j) for _ in range(600)]
    assert_allclose(np.mean([abs(f.values - TRUTH) < f.uncertainty for f in fits], 0), 0.95, 0.025)


def test_a_real_model_may_be_complex_inside(rng):
    y = rng.normal(abs(3 / (1 + 1j * W * 0.01)), 0.01)
    found, expected = fit("abs(a/(1 + 1j*x*t))", W, y), fit("a/sqrt(1 + (x*t)**2)", W, y)
    assert_allclose(abs(found.values), expected.values, 1e-7)


@pytest.mark.parametrize(
    ("formula", "y", "how", "message"),
    [
        ("a + 1j*x", W, {}, "formula is complex, but y is not"),
        ("erf(a + 1j*x)", W * 1j, {}, "erf is not defined for complex"),
        ("a + 1j*x", W * 1j, {"sigma": -np.eye(30)}, "no covariance"),
        ("a + 1j*x", W * 1j, {"sigma": 1, "sigma_x": 1}, "sigma_x"),
        ("a + 1j*x", W * 1j, {"sigma": 1 + 0j}, "sigma is 0"),
        ("a + 1j*x", np.r_[W[1:], complex(1, np.nan)], {}, r"y\[29\] is NaN"),
    ],
)
def test_refusals(formula, y, how, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, W, y, **how)
