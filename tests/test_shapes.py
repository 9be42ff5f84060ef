"""Line shapes and special functions against mpmath: values, derivatives, and their traces."""

import mpmath as mp
import numpy as np
import pytest
import scipy.integrate
import scipy.special as sp
from numpy.testing import assert_allclose

import srrfit
from srrfit import shapes
from srrfit._input.formula import Formula
from srrfit._models.rows import FormulaModel, build_program

mp.mp.dps = 60


def table(text, x, **parameters):
    program = build_program(Formula(text), ["x"], list(parameters))
    model = FormulaModel(program, {"x": np.array(x, float)}, len(x), len(parameters))
    return model.table(np.array(list(parameters.values()), float), True)


def faddeeva(z):
    return mp.exp(-z * z) * mp.erfc(-1j * z)


def voigt(x, c, s, g):
    return mp.re(faddeeva((x - c + 1j * g) / s / mp.sqrt(2))) / s / mp.sqrt(2 * mp.pi)


def emg(x, c, s, t):
    tail = mp.erfc((s / t - (x - c) / s) / mp.sqrt(2))
    return mp.exp(s * s / (2 * t * t) - (x - c) / t) * tail / (2 * t)


def lorentz(x, c, g):
    return g / mp.pi / ((x - c) ** 2 + g * g)


def pseudo_voigt(x, c, f, eta):
    return eta * lorentz(x, c, f / 2) + (1 - eta) * mp.npdf(x, c, f / mp.sqrt(8 * mp.log(2)))


TRUTH = dict(gauss=mp.npdf, lorentz=lorentz, voigt=voigt, pseudo_voigt=pseudo_voigt, emg=emg)
WIDTHS = [(1.3, 0.4), (1, 1e-6), (0.01, 2), (1, 8.8), (2, 40), (1e-5, 1)]
CASES = [("gauss", (1.7,)), ("lorentz", (0.3,)), ("pseudo_voigt", (2, 0.3))]
CASES += [("voigt", w) for w in WIDTHS] + [("emg", w) for w in [(1, 2), (1, 0.05), (0.1, 30)]]


@pytest.mark.parametrize(("name", "widths"), CASES)
def test_shapes_and_their_derivatives(name, widths):
    x = np.r_[np.linspace(-9.1, 9.3, 47), 0.25, -14, 25, 300, -1e4, 1e7]
    p = dict(zip("cuv", (0.25, *widths), strict=False))
    values, slopes = table(f"{name}(x, {', '.join(p)})", x, **p)
    assert_allclose(values, getattr(shapes, name)(x, *p.values()), rtol=1e-14)
    for k, at in enumerate(x):
        point = [mp.mpf(v) for v in (at, *p.values())]
        assert values[k] == pytest.approx(float(TRUTH[name](*point)), rel=1e-12, abs=1e-300)
        for j in range(len(p)):
            exact = float(
                mp.diff(TRUTH[name], point, np.eye(len(point), dtype=int)[j + 1].tolist())
            )
            floor = 1e-12 * values[k] / abs(widths[max(0, j - 1)])
            assert slopes[k, j] == pytest.approx(exact, rel=1e-11, abs=floor + 1e-300), (at, j)


@pytest.mark.parametrize(("name", "widths"), CASES[:4] + CASES[-3:])
def test_unit_area_and_quiet_tails(name, widths):
    shape = getattr(shapes, name)
    halves = (
        scipy.integrate.quad(shape, *ends, (0, *widths))[0] for ends in [(-np.inf, 0), (0, np.inf)]
    )
    assert sum(halves) == pytest.approx(1, rel=1e-7)
    p = dict(zip("cuv", (0, *widths), strict=False))
    values, slopes = table(f"{name}(x, {', '.join(p)})", [-1e300, -1e120, 1e30, 1e170, 1e300], **p)
    assert (abs(values) < 1e-50).all() and (abs(slopes) < 1e-50).all()


def test_limits_units_and_broadcasting():
    x = np.linspace(-6, 6, 25)
    assert_allclose(shapes.voigt(x, 0, 0, 2), shapes.lorentz(x, 0, 2), rtol=1e-14)
    assert_allclose(shapes.voigt(x, 0, 0.5, 0), shapes.gauss(x, 0, 0.5), rtol=1e-13)
    assert_allclose(shapes.emg(x, 0, 1, -2), shapes.emg(-x, 0, 1, 2))
    for unit in (1e-200, 1e200):
        assert_allclose(unit * shapes.voigt(unit * x, 0, unit, unit), sp.voigt_profile(x, 1, 1))
    assert (
        shapes.gauss(x[:, None], [0, 1, 2], 1).shape == (25, 3) and shapes.gauss([], 0, 1).size == 0
    )
    assert isinstance(shapes.gauss(0, 0, 1), float) and np.isnan(shapes.voigt(np.nan, 0, 1, 1))


WIDE = np.r_[np.geomspace(1e-9, 600, 40), 0.24, 0.26, 4.9, 5.1, 24.9, 25.1]
BOTH = np.r_[WIDE, -WIDE]
SPECIAL = {
    "erfcx": (lambda x: mp.exp(x * x) * mp.erfc(x), np.r_[WIDE, -WIDE[WIDE < 20], 1e9], sp.erfcx),
    "gamma": (mp.gamma, BOTH[abs(BOTH) < 150], sp.gamma),
    "lgamma": (lambda x: mp.log(abs(mp.gamma(x))), BOTH[BOTH != -600], sp.gammaln),
    "expit": (lambda x: 1 / (1 + mp.exp(-x)), BOTH[abs(BOTH) < 60], sp.expit),
    "lambertw": (
        mp.lambertw,
        np.r_[WIDE, -WIDE[WIDE < 0.36], -0.36, -0.3678, -0.36787, 1e300],
        lambda x: sp.lambertw(x).real,
    ),
    "j0": (mp.j0, BOTH, sp.j0),
    "j1": (mp.j1, BOTH, sp.j1),
    "i0": (lambda x: mp.besseli(0, x), BOTH, sp.i0),
    "i1": (lambda x: mp.besseli(1, x), BOTH, sp.i1),
    "sinc": (mp.sincpi, BOTH, np.sinc),
}


@pytest.mark.parametrize("name", SPECIAL)
def test_special_functions(name):
    truth, x, _ = SPECIAL[name]
    values, slopes = table(f"{name}(a*x)", x, a=1)
    assert_allclose(values, [float(truth(mp.mpf(v))) for v in x], rtol=1e-12, atol=1e-55)
    exact = [float(mp.diff(lambda a, v=v: truth(a * mp.mpf(v)), 1)) for v in x]
    assert_allclose(slopes[:, 0], exact, rtol=2e-12)


TRACED = {name: function for name, (*_, function) in SPECIAL.items()} | {
    "numpy's i0": np.i0,
    "voigt_profile": lambda u: sp.voigt_profile(u, 0.7, 0.2),
    "steps": lambda u: u * np.heaviside(u - 1, 0.5) + u * u * np.sign(u),
    "gauss": lambda u: shapes.gauss(u, 1, 0.7),
    "lorentz": lambda u: shapes.lorentz(u, 1, 0.7),
    "voigt": lambda u: shapes.voigt(u, 1, 0.7, 0.2),
    "pseudo_voigt": lambda u: shapes.pseudo_voigt(u, 1, 2, 0.3),
    "emg": lambda u: shapes.emg(u, 1, 0.4, 2),
}


@pytest.mark.parametrize("name", TRACED)
def test_their_numpy_forms_are_traced(name):
    x = np.linspace(0.3, 3, 30)
    fit = srrfit.fit(
        lambda x, a, k: a * TRACED[name](k * x), x, 2 * TRACED[name](0.9 * x) + 0 * x, [2.1, 0.91]
    )
    assert fit.derivatives == "exact" and fit.dse < 1e-10


def test_a_new_name_is_a_function_only_where_it_is_called():
    x = np.arange(1.0, 9)
    y = 2 * sp.gamma(x) + 3 * x + 4 * (x > 4.5)
    fit = srrfit.fit("gamma*gamma(x) + sign*x + i0*heaviside(x - 4.5)", x, y)
    assert fit.names == ("gamma", "sign", "i0")
    assert_allclose(fit.values, [2, 3, 4])
    assert list(table("heaviside(x) + 2*heaviside(x, a) + sign(x)", [-1, 0, 1], a=1)[0]) == [
        -1,
        2.5,
        4,
    ]
