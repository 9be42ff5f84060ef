"""The parser, against Python's own reading of the same text, and under fuzzing."""

import os
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srrfit
from srrfit._input.formula import Formula
from srrfit._models.rows import build_program
from srrfit._models.sources import ProgramModel

ROUNDS = int(os.environ.get("SRRFIT_FUZZ", "300"))
X = np.linspace(0.5, 2, 9)
VALUES = {"a": 1.3, "ω": 0.7, "lambda": 2.1, "sum": 0.4, "inf": 1.9, "x_2": -0.6}


def value_of(text):
    formula = Formula(text)
    names = [name for name in formula.names if name not in ("x", "pi")]
    model = ProgramModel(build_program(formula, ["x"], names), X[:, None], len(names))
    return model.table(np.array([VALUES[name] for name in names]), False)[0]


def random_text(rng, depth):
    space = rng.choice(["", " ", "\n ", "\u00a0"], p=[0.5, 0.4, 0.05, 0.05])
    kind = rng.integers(6) if depth else 0
    if kind == 0:
        return rng.choice([*VALUES, "x", "x", "pi", "2", "0.5", ".25", "3.", "1e-1", "2E+0"])
    first, second = random_text(rng, depth - 1), random_text(rng, depth - 1)
    if kind == 1:
        return f"{rng.choice(['sin', 'tanh', 'abs', '', '-', '+'])}({first})"
    if kind == 2:
        return f"where(({first} < {second}) {rng.choice(['&', '|'])} (x != 2), x, a)"
    sign = rng.choice(["+", "-", "*", "/", "**", "^", "−", "×", "·", "*-", "^-"])
    return f"{first}{space}{sign}{space}{second}"


@pytest.mark.parametrize("seed", range(3))
def test_operators_bind_as_in_python(seed):
    rng = np.random.default_rng(seed)
    scope = vars(np) | {f"_{k}": np.float64(v) for k, v in VALUES.items()} | {"x": X}
    for _ in range(ROUNDS // 3):
        text = random_text(rng, 3)
        python = " ".join(text.split()).replace("^", "**").translate(str.maketrans("−×·", "-**"))
        python = re.sub(r"\b(a|ω|lambda|sum|inf|x_2)\b", r"_\1", python).replace("pi", "(pi+0*x)")
        python = re.sub(
            r"(?<![\w.])(\d*\.?\d+|\d\.)([eE][-+]\d)?(?![\w.])", r"float64(\g<0>)", python
        )
        with np.errstate(all="ignore"):
            expected = eval(python, scope) + 0 * X
        is_tame = np.isfinite(expected) & (abs(expected) < 1e6)
        assert_allclose(value_of(text)[is_tame], expected[is_tame], 1e-7, 1e-9, err_msg=text)


def test_every_letter_of_unicode_can_be_in_a_name():
    letters = [c for c in map(chr, range(128, 0x32000)) if re.fullmatch(r"\w", c)]
    for first in range(0, len(letters), 20000):
        name = "a" + "".join(letters[first : first + 20000])
        assert Formula(f"{name}*x").names == (name, "x")
    for sign in "÷–√°±≤’→":
        with pytest.raises(ValueError, match=f"character 3: '{sign}' is not allowed"):
            Formula(f"ωa{sign}x")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k = 2*a; k*x", 2.6 * X),
        ("  k = 2*a  # twice = double\n\n\tk*x # (\n", 2.6 * X),
        ("m = k + 1\nk = (a +\n 1)\nm*x", 3.3 * X),
        ("k = a\n  + 1\n  * 2\nk*x", 3.3 * X),
        ("k = a\n-k*x", -1.3 * X),
        ("k = a\n(k + 1)*x", 2.3 * X),
        ("f(u, v) = u*v + a; g(u) = f(u, x); g(2) - g(1)", X),
        ("f(a) = a*k; k = a; f(x)", 1.3 * X),
        ("gauss(u) = 2*u; gauss(x) + 0*a", 2 * X),
        ("n = 4; sum(i*x^i for i in range(1, n))", X + 2 * X**2 + 3 * X**3),
        ("sum(sum(x for j in range(i)) for i in range(5, 0, -2))", 9 * X),
        ("f = u^2 - x; root(f, u, 0, 9)", np.sqrt(X)),
        ("integral(x, x, 0, x)", X**2 / 2),
        ("integral(exp(-u*x), u, 0, inf)*inf", 1.9 / X),
        ("rad2deg(x) + deg2rad(x)", np.rad2deg(X) + np.deg2rad(X)),
    ],
)
def test_statements(text, expected):
    assert_allclose(value_of(text), expected, 1e-11)


def test_names_come_in_the_order_of_the_text():
    text = "m = b*k; k = c[0]; sum(A[i]*c[2*i + 1] for i in range(2)) + m*x"
    assert Formula(text).names == ("b", "c[0]", "A[0]", "A[1]", "c[1]", "c[3]", "x")


DOUBLING = (
    "f0(u) = u*u;" + ";".join(f"f{k + 1}(u) = f{k}(f{k}(u))" for k in range(40)) + ";f40(a*x)"
)
CHAIN = ";".join(f"k{k} = 1 + k{k + 1}" for k in range(3000)) + "; k0*x"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k = 2*m\nm = k + a\nk*x", "line 2, character 5: .* circle: k -> m -> k"),
        ("k = k + a\nk*x", "line 1, character 1: .* circle: k -> k"),
        ("f(u) = f(u) + 1; f(a*x)", "circle: f -> f"),
        (
            "k = a\nk = b\nk*x",
            "line 2, character 1: k is defined twice; the first time is on line 1",
        ),
        ("k = (a\nm = b\nk*x", "line 1, character 5: this bracket is never closed"),
        ("k = a\nb*x\nk*x", "line 2.*only the last line"),
        ("k = a\n- b\n-k*x", "line 3.*not clear"),
        ("k = a\nk*expp(x)", "line 2, character 3: 'expp' is not a function; did you mean 'exp'"),
        ("exp = a; x", "exp is a function"),
        ("f(u) = a*u; f(x, x)", "f takes 1"),
        ("f(u) = a*u; f*f(x)", "f is a function"),
        ("sum(a*x)", "write a sum as"),
        ("sum(a[i]*x for i in (1, 2))", "write a sum as"),
        ("sum(a[i]*x for i in range(b))", "must be a whole number"),
        ("sum(a[i/2]*x for i in range(3))", "must be a whole number"),
        ("sum(a*x for i in range(0))", "no terms"),
        ("sum(a*x for i in range(10^8))", "limit of 1000"),
        ("sum(sum(sum(a*x for i in range(999)) for j in range(999)) for k in range(999))", "limit"),
        (DOUBLING, "limit of 250000"),
        (CHAIN, "limit of 2400"),
        ("integral(" * 4 + "a*x" + ", u, 0, 1)" * 4, "limit of 3"),
        ("root(a - x, u, 0, 1)", "does not depend on u"),
        ("root(u - a*x, 2, 0, 1)", "second argument"),
        (
            "k = a\nroot(u^2 + k^2 + x, u, 0, 1)",
            "line 2, character 1: .* no change of sign.* row 0",
        ),
        ("a*integral(1/u, u, 0, x)", "character 3: this integral does not converge"),
        ("integral(cumsum(u*a*x), u, 0, 1)", "whole column"),
        ("convolve(a*x, x, middle=2)", "centre"),
        ("convolve(a*x, x, -1)", "negative"),
    ],
    ids=lambda text: text[:24],
)
def test_faults_are_named_with_their_place(text, message):
    with pytest.raises(ValueError, match=message):
        srrfit.fit(text, X, X)


def test_a_definition_that_nothing_uses_may_be_a_misspelt_column():
    table = {"t": X, "signal": 2 * X + np.cos(9 * X), "other": X**2}
    with pytest.warns(srrfit.FitWarning, match="line 2.*nothing uses signl.*'signal'") as caught:
        fit = srrfit.fit("other = a*t + 1\nsignl = b*t", table)
    assert caught[0].message.code == "unused_definition"
    assert fit.names == ("a",)


MODELS = [
    "M = 2*pi*(x - T)/P # anomaly\nE = root(u - e*sin(u) - M, u, M - 1, M + 1)\ny = a*cos(E)",
    "f(u, v) = u*v; y = b + sum(A[i]*f(x, i) for i in range(1, 3)); z = cumsum(b*x)",
    "y = convolve(a*exp(-x/ω), interp(x - s, x, z), centre=1) + integral(u*a, u, 0, x)",
    "dy/dx = -k*y*where(x < 1, 1, z0)\ndz/dx = k*y; y(0) = a; z(0) = 0",
]
PIECES = [*"()[]`,;#=\n^*-+/<.0jω", "for", " in ", "range", "sum", "root", "x", "y", "\ud800", "\0"]


@pytest.mark.parametrize("seed", range(len(MODELS)))
def test_damaged_text_gives_a_fit_or_a_clear_error(seed):
    rng, table, n_fitted = np.random.default_rng(seed), {"x": X, "y": X**2, "z": 1 / X}, 0
    for _ in range(ROUNDS):
        tokens = re.findall(r"\w+|\W", MODELS[seed])
        for _ in range(rng.integers(1, 3)):
            at, other = rng.integers(len(tokens), size=2)
            new = [[], [PIECES[rng.integers(len(PIECES))]], tokens[other : other + 4]]
            tokens[at : at + rng.integers(2)] = new[rng.integers(3)]
        try:
            with warnings.catch_warnings(action="ignore"):
                srrfit.fit("".join(tokens), table, search=False, max_cycles=3)
            n_fitted += 1
        except srrfit.ConvergenceError:
            n_fitted += 1
        except (ValueError, TypeError) as error:
            assert (
                type(error).__module__.startswith(("builtins", "srrfit")) and len(str(error)) > 20
            )
    assert n_fitted > ROUNDS // 50
