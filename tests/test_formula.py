"""Formulas, and functions traced into them."""

import math

import mpmath
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import srrfit
from reference import as_function, complex_step, digits, nist_linear
from simulated import DECAY, START, assert_same_fit, decay, decay_data
from srrfit._input.formula import Formula
from srrfit._models.rows import FormulaModel, build_program
from srrfit._models.trace import evaluate

NAMES = ["a", "b", "c"]


def tabulate(text, x, p):
    program = build_program(Formula(text), ["x"], NAMES)
    return FormulaModel(program, {"x": x}, len(x), 3).table(np.array(p, float), True)


SMOOTH = [
    *(f"{name}(sin({{}}))" for name in ("exp", "expm1", "tan", "sinh", "cosh")),
    *(f"{name}({{}})" for name in ("sin", "cos", "tanh", "arctan", "arcsinh", "-", "erf", "erfc")),
    *(f"{name}(1.5 + ({{}})**2)" for name in ("log", "log1p", "log10", "log2", "sqrt", "arccosh")),
    *(f"{name}(0.9*sin({{}}))" for name in ("arcsin", "arccos", "arctanh")),
    *("({} + {})", "({} - {})", "({}*{})", "({}/(2 + sin({})))", "(2 + sin({}))**sin({})"),
    *("sin({})**3", "(2 + cos({}))**-2", "(2 + cos({}))**1.5", "2**cos({})"),
]


def random_formula(rng, depth):
    if depth == 0:
        return rng.choice(["a", "b", "c", "x", "x", "0.7", "pi"])
    form = rng.choice(SMOOTH + SMOOTH[-9:-4] * 4)
    return form.format(*(random_formula(rng, depth - 1) for _ in range(form.count("{}"))))


@pytest.mark.parametrize("seed", range(150))
def test_random_formulas_agree_with_numpy(seed):
    rng = np.random.default_rng(seed)
    text = f"0*x + {random_formula(rng, int(rng.integers(1, 6)))}"
    function = as_function(text, ["x"], NAMES)
    function.__globals__.update(erf=scipy.special.erf, erfc=scipy.special.erfc)
    x, p = rng.uniform(-2, 2, int(rng.integers(1, 300))), rng.uniform(-2, 2, 3)
    values, jacobian = tabulate(text, x, p)
    assert_allclose(values, function(x, *p), rtol=1e-11, atol=1e-13)
    assert_allclose(jacobian, complex_step(function, x, p), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    "text",
    [
        "abs(a*x - b) + c",
        "minimum(a*x, b) + maximum(c, x*b)",
        "where((x > a) & (x <= c) | (x == 9), a*x, b*x**2) + where(x != a, c, 0)",
        "arctan2(a*x, b - x) + hypot(c, x)",
    ],
)
def test_piecewise_formulas_against_differences(rng, text):
    x, p, function = (
        rng.uniform(-2, 2, 50),
        np.array([0.3, 0.7, 1.1]),
        as_function(text, ["x"], NAMES),
    )
    values, jacobian = tabulate(text, x, p)
    slopes = [(function(x, *(p + h)) - function(x, *(p - h))) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose(values, function(x, *p), rtol=1e-13)
    assert_allclose(jacobian, np.transpose(slopes), atol=1e-7)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a*x**b + c", [0, 0, 1]),
        ("sqrt(a*x) + (x/c)**b", [0, 0, 0]),
        ("c + a*exp(-b/x)", [0, 0, 1]),
        ("where(x > 0, a*log(b*x), c)", [0, 0, 1]),
        ("c + a/(1 + exp(4000*b - x))", [0, 0, 1]),
        ("c/(1 + (a/x)**b)", [0, 0, 0]),
    ],
)
def test_derivatives_at_x_0(text, expected):
    assert tabulate(text, np.zeros(1), [2, 0.5, 3])[1].tolist() == [expected]


def test_names_and_spellings(rng):
    x, y = decay_data(rng)
    fit = srrfit.fit("E + e*2^(−lambda*t/ln(2)) + 0*ω + 0*pi", {"t": x}, y, fixed={"ω": 1})
    assert fit.names == ("E", "e", "lambda", "ω")
    assert_allclose(fit.values[:3], srrfit.fit(DECAY, x, y, START).values, rtol=1e-8)
    assert tabulate("-x^2 + 2^3^2*a\n + b*-c", np.array([3.0]), [1, 1, 1])[0] == 502


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a*expp(x)", "character 3: 'expp' is not a function; did you mean 'exp'"),
        ("a*(x + b", "character 3: this bracket is never closed"),
        ("a*x)", "never opened"),
        ("a + * x", "character 5"),
        ("a +", "ends where"),
        ("2x + a", r"\* is missing"),
        ("(a)(x)", "not a function|missing"),
        ("x.real*a", "attribute access"),
        ("x[0]*a", "indexing"),
        ("__import__('os')", "strings"),
        ("a if x else b", "'if' is not allowed"),
        ("lambda x: a", "missing"),
        ("a, x", "only numbers"),
        ("exp(x, a)", "takes 1"),
        ("exp(*x)", "only numbers"),
        ("exp*a", "is a function"),
        ("y = a*x", "right-hand side"),
        ("1e999*a", "too large"),
        (" ", "empty"),
        ("x + 1", "no parameters"),
        ("a + b*t", "none of the data"),
        ("(" * 101 + "a*x" + ")" * 101, "limit of 100"),
        ("-" * 30000 + "a*x", "limit of 1200"),
        ("a" + "+x" * 30000, "limit of 1200"),
        ("a*x" + " " * 100000, "limit is 100000"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_formulas(rng, text, message):
    with pytest.raises(ValueError, match=message):
        srrfit.fit(text, *decay_data(rng))


def test_a_sum_of_a_thousand_terms(rng):
    x, y = decay_data(rng)
    text = " + ".join(f"b/1000*exp(-c*x + {k}*0)" for k in range(1000))
    assert_same_fit(srrfit.fit(f"a + ({text})", x, y, START), srrfit.fit(DECAY, x, y, START), 1e-6)


def test_a_linear_model_takes_the_linear_path():
    nist = nist_linear("Wampler4")
    x, formula = nist.design[:, 1], " + ".join(f"b{k}*x^{k}" for k in range(6))
    for fit in (
        srrfit.fit(formula, x, nist.y),
        srrfit.fit(lambda x, *p: np.polyval(p, x), x, nist.y, [0] * 6),
    ):
        assert fit.cycles == 0 and digits(fit.values, nist.values) > 12.8


def test_linear_parameters_start_from_a_linear_solve(rng):
    x, y = decay_data(rng)
    fit = srrfit.fit(DECAY, x, -1e9 * y, {"c": 0.8})
    assert fit.cycles < 6 and fit["c"].value == pytest.approx(0.84, abs=0.02)


def accumulates(x, a, b, c):
    total = np.zeros_like(x)
    total += a
    total += b * np.exp(-c * x)
    return total


def reuses_an_array(x, a, b, c):
    work = np.ones_like(x)
    first = a * work
    work[:] = -x
    return first + b * np.exp(c * work)


def bisects(x, a, b, c):
    low, high = 0 * x, 0 * x + 2
    for _ in range(55):
        middle = (low + high) / 2
        below = middle < np.exp(-c * x)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return a + b * (low + np.exp(-c * x)) / 2


def differs_far_from_the_start(x, a, b, c):
    return decay(x, a, b, c) + (0 if type(c) is np.float64 else 0.1 * (c - 1) * x)


@pytest.mark.parametrize(
    ("function", "derivatives"),
    [
        (decay, "exact"),
        (accumulates, "exact"),
        (reuses_an_array, "exact"),
        (lambda x, a, b, c: a + b * np.e ** -(c * np.interp(x, [0, 9], [0, 9])), "exact"),
        (
            lambda x, a, b, c: np.where(x >= 0, np.clip(a, -5, None) + b / np.exp(c) ** x, a),
            "exact",
        ),
        (lambda x, a, b, c: a + b * (1 / scipy.special.expit(c * x) - 1), "exact"),
        (lambda x, a, b, c: decay(x, a, b, c if c > 0 else 0), "differences"),
        (lambda x, a, b, c: decay(x, a, math.exp(math.log(b)), c), "differences"),
        (lambda x, a, b, c: decay(x, a, b, c) * scipy.special.jv(0, 0 * a), "differences"),
        (lambda x, a, b, c: decay(x, np.sum(a + 0 * x) / len(x), b, c), "differences"),
        (lambda x, a, b, c: [decay(t, a, b, c) for t in x], "differences"),
        (lambda x, a, b, c: decay(x, a, b, c if type(c) is np.float64 else 2 * c), "differences"),
        (differs_far_from_the_start, "differences"),
        (bisects, "differences"),
    ],
)
def test_traced_or_not_the_fit_is_the_same(rng, function, derivatives):
    x, y = decay_data(rng)
    fit, expected = srrfit.fit(function, x, y, START), srrfit.fit(DECAY, x, y, START)
    assert fit.derivatives == derivatives
    assert_same_fit(fit, expected, 1e-5)
    assert_allclose(fit.predict(x[:3]).stderr, expected.predict(x[:3]).stderr, rtol=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_traced_and_untraced_fits_of_random_models_agree(seed):
    rng = np.random.default_rng(seed)
    shape = rng.choice(SMOOTH[:5] + SMOOTH[13:22]).format("c*x")
    function, x = as_function(f"a + b*{shape}", ["x"], NAMES), np.linspace(0, 3, 50)
    y = function(x, 1, 2, 0.9) + rng.normal(0, 0.003, 50)
    traced = srrfit.fit(function, x, y, [1.1, 1.9, 0.92])
    assert traced.derivatives == "exact"
    assert_same_fit(srrfit.fit(function, x, y, [1.1, 1.9, 0.92], trace=False), traced, 1e-4)


def test_exp_is_within_one_unit_in_the_last_place(rng):
    for x in (rng.uniform(-1, 1, 500), rng.uniform(-708, 708, 500), rng.uniform(-745, 709.7, 500)):
        with mpmath.workdps(40):
            errors = [
                abs(mpmath.exp(a) - v) / np.spacing(v)
                for a, v in zip(x, evaluate("exp", x), strict=True)
            ]
        assert max(errors) < 1
    ends = [0, -746, -1e300, -np.inf, 709.79, 746, np.inf, np.nan]
    np.testing.assert_equal(evaluate("exp", ends), [1, 0, 0, 0, np.inf, np.inf, np.inf, np.nan])
