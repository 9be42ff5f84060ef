"""Fits that find their own starts."""

import math

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import srrfit
from dropin import run
from everyday import SHAPES, problem
from reference import NIST_FORMULAS, ROOT, nist_nonlinear
from srrfit._cli import main

X = np.linspace(400, 700, 150)
NOISE = 0.02 * np.random.default_rng(1).normal(size=150)
PEAK = "h*exp(-((x - c)/w)**2) + b"
PAIR = "h*exp(-((x - c)/w)**2) + g*exp(-((x - d)/v)**2)"


def peak(x, h, c, w, b=0):
    return h * np.exp(-(((x - c) / w) ** 2)) + b


def untraceable(x, h, c, w, b):
    return peak(x, h, c, math.exp(math.log(w)), b)  # which raises at a negative width


ONE, TWO = peak(X, 3, 620, 8, 1) + NOISE, peak(X, 3, 620, 8) + peak(X, 2, 470, 12) + NOISE


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(2))
def test_everyday_shapes(shape, seed):
    p = problem(shape, seed)
    fit = srrfit.fit(p.function if seed else p.formula, p.x, p.y)
    assert fit.chi2 <= 1.001 * p.chi2 and "found by a search" in str(fit)


@pytest.mark.filterwarnings("ignore:the best fit that the search found leaves")
@pytest.mark.parametrize("name", NIST_FORMULAS)
def test_nist_with_no_start(name):
    nist = nist_nonlinear(name)
    certified = ((nist.function(nist.x, *nist.values) - nist.y) ** 2).sum()
    assert srrfit.fit(nist.formula, nist.columns, nist.y).chi2 <= 1.0001 * certified + 1e-20


@pytest.mark.parametrize(
    "shape", ["charging", "stretched", "binding", "hill", "uptake", "gompertz"]
)
def test_a_plain_fit_that_is_right_is_kept_to_the_bit(shape):
    p = problem(shape, 0)
    start = dict.fromkeys(p.truth, 1.0) | {k: 1.3 * v for k, v in p.truth.items()}
    plain, searched = (srrfit.fit(p.formula, p.x, p.y, start, search=s) for s in (False, True))
    assert "search" not in str(plain) and "search" in str(searched)
    assert list(plain.values) == list(searched.values) and plain.cycles == searched.cycles
    assert list(plain.residuals) == list(searched.residuals)
    assert plain.round().text == searched.round().text


def test_it_is_deterministic_and_saved(tmp_path):
    fit = srrfit.fit(PAIR, X, TWO)
    assert list(fit.values) == list(srrfit.fit(PAIR, X, TWO).values)
    fit.save(tmp_path / "fit.json")
    assert "found by a search" in str(srrfit.load(tmp_path / "fit.json"))


@pytest.mark.parametrize("seed", range(8))
def test_positive_widths_and_the_lowest_frequency(seed):
    rng, x = np.random.default_rng(seed), np.linspace(0, 0.02, 80)
    w, phase = rng.uniform(1e3, 1.1e4), rng.uniform(-3, 3)
    y = 2 * np.sin(w * x + phase) + 0.05 * rng.normal(size=80)
    assert_allclose(srrfit.fit("a*sin(w*x + p)", x, y).values, [2, w, phase], rtol=0.01, atol=0.06)
    edge = srrfit.fit("a*tanh((x - c)/w)", X, -2 * np.tanh((X - 500 - 9 * seed) / 7) + NOISE)
    assert edge["w"].value > 0 and srrfit.fit(PEAK, X, np.roll(ONE, -9 * seed))["w"].value > 0


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({"p0": {"c": (600, 650)}}, 620),
        ({"p0": {"c": (420, 460)}}, 470),  # a range is no bound
        ({"p0": {"c": 473}}, 470),
        ({"p0": {"d": 473}}, 620),
        ({"bounds": {"c": (400, 550)}}, 470),
        ({"bounds": {"d": (None, 550)}}, 620),
        ({"priors": {"c": (610, 20)}}, 620),
        ({"fixed": {"c": 470}}, 470),
        ({"tied": {"d": "c - 150", "g": "2*h/3"}}, 620),
        ({"p0": [1, 1, 1, 1, 1, 1], "search": 2, "bounds": {"d": (None, 550)}}, 620),
    ],
)
def test_what_is_given_is_respected(options, first):
    fit = srrfit.fit(PAIR, X, TWO, **options)
    assert fit.dse < 0.022 and abs(fit["c"].value - first) < 1


def test_a_function_that_cannot_be_traced_is_searched_on_request():
    assert "search" not in str(srrfit.fit(untraceable, X, ONE, {"c": 620, "w": 8}))
    with pytest.warns(srrfit.FitWarning) as caught:
        srrfit.fit(untraceable, X, ONE, {"h": 1, "w": 1e-3}, bounds={"w": (1e-3, 1), "c": (0, 2)})
    assert "undetermined" in [warning.message.code for warning in caught]
    for options in ({"p0": {"c": (400, 700), "w": (1, 50)}}, {"search": True}):
        fit = srrfit.fit(untraceable, X, ONE, **options)
        assert fit.derivatives == "differences"
        assert_allclose(fit.values, [3, 620, 8, 1], rtol=0.02)


def test_with_supplied_derivatives():
    def rows(i, p):
        z = (X[i] - p[1]) / p[2]
        bell = np.exp(-z * z)
        slope = 2 * p[0] * bell * z / p[2]
        return peak(X[i], *p), np.column_stack([bell, slope, slope * z, z**0])

    p0 = {"h": 1, "c": (400, 700), "w": (2, 30), "b": 0}
    assert_allclose(srrfit.fit_rows(rows, ONE, p0, block=64).values, [3, 620, 8, 1], rtol=0.02)


@pytest.mark.parametrize(
    "kind", ["robust", "covariance", "shuffled", "gaps", "chunks", "curve_fit"]
)
def test_with_other_features(kind):
    x, y, options = X, ONE.copy(), {}
    if kind == "robust":
        y[[20, 77]], options = 40, {"robust": "bisquare"}
    elif kind == "covariance":
        options = {"sigma": 4e-4 * 0.1 ** abs(np.subtract.outer(range(150), range(150)))}
    elif kind == "shuffled":
        order = np.random.default_rng(0).permutation(150)
        x, y = x[order], y[order]
    elif kind == "gaps":
        y[::7], options = np.nan, {"nan_policy": "omit"}
    elif kind == "chunks":
        x, y = da.from_array(x, 40), da.from_array(y, 40)
    found = (
        srrfit.curve_fit(peak, x, y)[0]
        if kind == "curve_fit"
        else srrfit.fit(PEAK, x, y, **options).values
    )
    assert_allclose(found, [3, 620, 8, 1], rtol=0.02)


@pytest.mark.parametrize("width", [8, 0.04])
def test_long_data_even_with_a_feature_that_a_subset_misses(rng, width):
    x = np.linspace(400, 700, 200_000)
    y = peak(x, 3, 620, width, 1) + rng.normal(0, 0.02, x.size)
    fit = srrfit.fit(PEAK, x, y)
    assert_allclose(fit.values, [3, 620, width, 1], rtol=0.01)
    assert_allclose(fit.residuals, y - peak(x, *fit.values), atol=1e-10)


def test_doubts_are_warned_of(rng):
    with pytest.warns(srrfit.FitWarning, match="plain structure"):
        srrfit.fit(PEAK, X, TWO)
    x = np.r_[0, 1.02, 2, 3, 4.01, 5, 6, 7.02, 8, 9]  # nearly even, so an alias fits nearly as well
    with pytest.warns(srrfit.FitWarning, match="different minimum"):
        srrfit.fit("a*cos(w*x)", x, np.cos(x) + rng.normal(0, 0.2, 10), {"w": (0, 7)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p0": {"c": (700, 400)}}, "lower end first"),
        ({"p0": {"c": (400, np.inf)}}, "finite"),
        ({"p0": {"c": (400, 500)}, "bounds": {"c": (600, 700)}}, "range of c"),
        ({"p0": {"c": (400, 500)}, "fixed": ["c"]}, "without a value"),
        ({"search": -2}, "search is -2"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        srrfit.fit(PEAK, X, ONE, **options)


@pytest.mark.parametrize("flags", ["", "--start c=400:700", "--start h=1,c=1,w=1,b=1 --search"])
def test_on_the_command_line(tmp_path, capsys, flags):
    np.savetxt(tmp_path / "peak.txt", np.c_[X, ONE], header="x y", comments="")
    assert main(["fit", str(tmp_path / "peak.txt"), PEAK, *flags.split()]) == 0
    assert "found by a search" in (printed := capsys.readouterr().out) and " 620.0" in printed


def test_from_fortran(installed):
    report = run(installed.program(ROOT / "examples" / "peak.f90", "srrfit"))
    values = [float(line.split()[1]) for line in report.splitlines()[3:7]]
    assert "found by a search" in report
    assert_allclose(values, [3, 620, 8, 1], rtol=0.02)
