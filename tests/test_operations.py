"""Roots, integrals, interpolation, running sums and convolutions, against independent values."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import srrfit
from srrfit._input.formula import Formula
from srrfit._models.rows import build_program
from srrfit._models.sources import ProgramModel

X = np.geomspace(0.05, 40, 37)


def table_of(text, a=1.3, b=0.6, x=X, **tables):
    program = build_program(Formula(text), ["x"], ["a", "b"], tables=tables)
    return ProgramModel(program, x[:, None], 2).table(np.array([a, b]), True)


def assert_is(text, function, rtol=1e-10, step=1e-5, **data):
    """Its values, and its derivatives by differences of the fourth order."""
    values, slopes = table_of(text, **data)
    x, point = data.get("x", X), np.array([1.3, 0.6])
    expected = function(x, *point)
    assert_allclose(values, expected, rtol, 1e-14 * abs(expected).max())
    for j, h in enumerate(step * np.eye(2)):
        near, far = (function(x, *(point + k * h)) - function(x, *(point - k * h)) for k in (1, 2))
        assert_allclose(
            slopes[:, j], (8 * near - far) / (12 * step), 1e-6, 1e-8 * abs(expected).max()
        )


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("root(u*exp(u) - a*x, u, 0, 9)*b", lambda x, a, b: special.lambertw(a * x).real * b),
        ("root(u^3 - a*x*1e-60, u, -inf, inf)*b", lambda x, a, b: np.cbrt(a * x * 1e-60) * b),
        ("root(log(u) - a*x, u, 1e300, 0) + b*0", lambda x, a, b: np.exp(a * x)),
        ("root(u/u*u - a*x - b, u, 0, 99)", lambda x, a, b: a * x + b),
        ("root(integral(v*a, v, b, u) - x, u, b, 99)", lambda x, a, b: np.sqrt(2 * x / a + b * b)),
        (
            "integral(root(v^2 - u*a, v, 0, 9), u, 0, x)*b",
            lambda x, a, b: b * a**0.5 * x**1.5 / 1.5,
        ),
        (
            "integral(u^(a - 1)*exp(-u), u, b*x, inf)",
            lambda x, a, b: special.gammaincc(a, b * x) * special.gamma(a),
        ),
        ("integral(u^(b - 1)*(1 - u)^(a - 1), u, 0, 1)*x", lambda x, a, b: special.beta(a, b) * x),
        ("integral(a/sqrt(x^2 - u^2), u, -x, x)*b", lambda x, a, b: np.pi * a * b + 0 * x),
        ("integral(log(u*a), u, x*b, 0)", lambda x, a, b: x * b * (1 - np.log(x * a * b))),
        ("integral(u^-0.9, u, 0, a*x)*b", lambda x, a, b: 10 * (a * x) ** 0.1 * b),
        ("integral(abs(u - a), u, 0, x + 2)*b", lambda x, a, b: (a**2 + (x + 2 - a) ** 2) / 2 * b),
        ("integral(where(u < x, a, b), u, 0, 41)", lambda x, a, b: a * x + b * (41 - x)),
        ("integral(exp(-u/(a*x*1e-12)), u, 0, inf)*b", lambda x, a, b: a * b * x * 1e-12),
        ("integral(exp(-u/(a*x*1e-12)), u, 0, 1)*b", lambda x, a, b: a * b * x * 1e-12),
        ("integral(u*gauss(u, 10*a*x, b), u, -inf, inf)", lambda x, a, b: 10 * a * x),
        ("integral(1/(u + x)^(a + b), u, 0, inf)", lambda x, a, b: x ** (1 - a - b) / (a + b - 1)),
        ("integral(gauss(u, 0, a)*lorentz(x - u, 0, b), u, -inf, inf)", special.voigt_profile),
        (
            "integral(u^4*exp(u)/(exp(u) - 1)^2, u, 0, inf)*a*b*x",
            lambda x, a, b: 4 * np.pi**4 / 15 * a * b * x,
        ),
        ("integral(cos(a*u), u, 0, 5*x)*b + 1", lambda x, a, b: np.sin(5 * a * x) / a * b + 1),
        ("integral(integral(a*u*v, v, 0, u*b), u, 0, x)", lambda x, a, b: a * b**2 * x**4 / 8),
        ("abs(integral(exp(1j*a*u), u, 0, b))*x", lambda x, a, b: 2 * np.sin(a * b / 2) / a * x),
        ("cumsum(exp(-a*x))*b + cumsum(b)", lambda x, a, b: np.cumsum(np.exp(-a * x) + 1) * b),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_values_and_derivatives(text, function):
    assert_is(text, function)


def test_debye_s_integral_has_ten_digits():
    x = np.geomspace(1e-2, 3000, 12)
    found = table_of("integral(u^4*exp(u)/expm1(u)^2, u, 0, x)", x=x)[0]
    cuts = [[0, *(c for c in (5, 30, 200) if c < end), end] for end in x]
    exact = [mpmath.quad(lambda u: u**4 * mpmath.exp(u) / mpmath.expm1(u) ** 2, c) for c in cuts]
    assert_allclose(found, np.array(exact, float), 1e-11)


@pytest.mark.parametrize(
    "text",
    [
        "root(u^2 + x, u, -1, 1)",
        "root(tan(u) + 0*x, u, 1, 2)",
        "integral(x/u, u, 0, 1)",
        "integral(x/(1 - u), u, 0, 1)",
        "integral(x/u, u, 1, inf)",
        "integral(x*sqrt(1 - u), u, 0, 2)",
        "integral(x*sin(u), u, 0, inf)",
    ],
)
def test_what_has_no_value_is_nan(text):
    assert not np.isfinite(table_of(text, x=X[:3])[0]).any()


def test_a_row_does_not_depend_on_its_neighbours():
    text = "integral(sqrt(u)*sin(a*u), u, 0, x) + root(u + sin(u)*b - x, u, -1, 50)"
    whole = table_of(text)
    for k in (0, 17, 36):
        for alone, among in zip(table_of(text, x=X[k : k + 1]), whole, strict=True):
            assert (alone[0] == among[k]).all()


@pytest.mark.parametrize("seed", range(12))
def test_convolution_is_numpy_s(seed):
    rng = np.random.default_rng(seed)
    n, m = (int(np.exp(rng.uniform(0, 8))) for _ in range(2)) if seed > 2 else (500, 300 * seed + 3)
    g, centre, x = rng.normal(size=m), int(rng.integers(m)), np.linspace(0, 4, n)

    def model(x, a, b):
        return np.convolve(np.exp(-a * x), np.sin(b * g) + b)[centre : centre + n]

    text = f"convolve(exp(-a*x), sin(b*g) + b, centre={centre})"
    assert_is(text, model, 1e-8, x=x, g=g)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), [3, 0, 4, 1, 2]])
def test_interpolation_is_numpy_s(order):
    xp, fp = np.array([0.1, 1.0, 2.5, 7.0, 20.0]), np.array([3.0, -1.0, 2.0, 5.0, 4.0])
    assert_is(
        "interp(x*a, xp*b + a, fp^2*a + b)",
        lambda x, a, b: np.interp(x * a, xp * b + a, fp**2 * a + b),
        xp=xp[order],
        fp=fp[order],
    )


KERNEL, KNOTS = np.array([0.1, 0.5, 0.3, 0.1]), np.array([0.0, 2.0, 5.0])


@pytest.mark.parametrize(
    "function",
    [
        lambda x, a, b: np.cumsum(a * np.exp(-b * x)) + (a * x).cumsum(),
        lambda x, a, b: np.convolve(a * np.exp(-b * x), KERNEL)[: len(x)],
        lambda x, a, b: np.convolve(KERNEL, a * np.exp(-b * x), "full")[2:-1],
        lambda x, a, b: np.convolve(a * np.exp(-b * x), KERNEL, mode="same"),
        lambda x, a, b: np.convolve(np.exp(-a * x), np.exp(-b * x**2), mode="same"),
        lambda x, a, b: np.convolve(a * np.cos(x), np.exp(-b * KNOTS), mode="same"),
        lambda x, a, b: a * np.interp(x - b, KNOTS, [1, 3, 2], left=1.0),
        lambda x, a, b: np.interp(x * b, KNOTS, [a, 3.0, 2.0]),
        lambda x, a, b: np.interp(x, x + b, a * np.sin(x)),
        lambda x, a, b: stats.norm.pdf(x, a, b) + stats.norm.cdf(x, loc=a, scale=b),
        lambda x, a, b: stats.norm(a, b).cdf(x) + stats.norm.sf((x - a) * b),
    ],
)
def test_tracing_reaches_the_same_operations(function, rng):
    x = np.linspace(0, 5, 40)
    y = function(x, 1.3, 0.6) + rng.normal(0, 1e-3, 40)
    traced, called = (srrfit.fit(function, x, y, [1.25, 0.62], trace=t) for t in (True, False))
    assert traced.derivatives == "exact"
    assert (abs(traced.values - called.values) < 1e-2 * called.stderr).all()
    assert_allclose(traced.stderr, called.stderr, 1e-3)
    assert_allclose(traced.predict().value, function(x, *traced.values), 1e-9, 1e-12)
    assert "pdf" not in vars(type(stats.norm))
