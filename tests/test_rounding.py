"""Rounding, against a plain SRR that refits on the data, and against exhaustive search."""

import itertools
import math
from decimal import Decimal

import numpy as np
import pytest
import scipy.stats

import srrfit
from reference import legacy_problem, spectrum
from simulated import DECAY, START, decay, decay_data, linear_data


def count_digits(texts):
    return sum(len(Decimal(text).normalize().as_tuple().digits) for text in texts if float(text))


def round_at(value, width, digit):
    return round(float(value), digit - 1 - math.floor(math.log10(width)))


def plain_srr(design, y, order, digit):
    values, free = np.zeros(design.shape[1]), list(range(design.shape[1]))
    while free:
        values[free] = 0
        values[free], (chi2,), *_ = np.linalg.lstsq(design[:, free], y - design @ values)
        dof = len(y) - len(free)
        stderr = np.sqrt(chi2 / dof) * np.linalg.norm(np.linalg.pinv(design[:, free]), axis=1)
        k = -1 if order == "last" else np.argmax(stderr / abs(values[free]))
        width = scipy.stats.t.ppf(0.975, dof) * stderr[k]
        if len(free) == 1 and len(y) < 100:
            width = 0.1 * math.sqrt(len(y)) * stderr[k]
        j = free.pop(k)
        values[j] = round_at(values[j], width, digit)
    return values


def correlated_problem(rng, m, noise=1e-3):
    design = np.vander(rng.uniform(1, 3, int(rng.integers(m + 3, 150))), m)
    return design, design @ rng.normal(size=m) + rng.normal(0, noise, len(design))


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize(("order", "digit"), [("uncertain", 1), ("last", 1), ("uncertain", 2)])
def test_srr_on_the_factor_is_srr_on_the_data(seed, order, digit):
    design, y = correlated_problem(np.random.default_rng(seed), 1 + seed % 6)
    fit = srrfit.fit_linear(design, y)
    rounded = fit.round(order=order, digit=digit)
    assert list(rounded.values) == list(plain_srr(design, y, order, digit))
    assert [float(text) for text in rounded.text] == list(rounded.values)
    assert rounded.digits == count_digits(rounded.text)
    assert rounded.chi2 == pytest.approx(((y - design @ rounded.values) ** 2).sum(), rel=1e-7)
    assert rounded.unrounded is fit and (rounded.uncertainty == fit.uncertainty).all()


@pytest.mark.filterwarnings("ignore:this rounding spoils")
@pytest.mark.parametrize("method", ["sensitivity", "uncertainty"])
@pytest.mark.parametrize("digit", [1, 3])
def test_rounding_each_value_alone(rng, method, digit):
    x, y = decay_data(rng)
    for fit in (srrfit.fit(DECAY, x, y, START), srrfit.fit("a + b*x + c*x^2", x, y)):
        rounded = fit.round(method, digit=digit)
        widths = getattr(fit, method)
        assert list(rounded.values) == list(map(round_at, fit.values, widths, [digit] * 3))
        assert rounded.chi2 == pytest.approx(((y - rounded.predict(x).value) ** 2).sum())


def test_insignificant_values_can_be_dropped():
    x = np.arange(-10.0, 11)
    fit = srrfit.fit("a + b*x", x, 5 + 0.9 * (-1) ** x + 0.02 * x)
    assert fit.round().text[1] == "0.02" and fit.round(drop_insignificant=True).text[1] == "0"


def test_exact_fits_and_more_digits_than_a_double_has():
    design = np.vander(np.arange(9.0), 3)
    for method in ("srr", "shortest", "sensitivity", "uncertainty"):
        assert srrfit.fit_linear(design, design @ [0.1, 0, 1500]).round(method).text == (
            "0.1",
            "0",
            "1500",
        )
        assert srrfit.fit_linear(design, np.zeros(9)).round(method).digits == 0
    fit = srrfit.fit_linear(design, design @ [0.1, 0, 1500] + np.sin(np.arange(9)))
    np.testing.assert_allclose(fit.round(digit=17).values, fit.values, rtol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "shortes"}, "did you mean 'shortest'"),
        ({"digit": 0}, "digit is 0"),
        ({"order": "first"}, "order cannot"),
        ({"method": "uncertainty", "tolerance": 0.1}, "tolerance applies"),
        ({"method": "shortest", "tolerance": -1}, "tolerance is -1"),
    ],
)
def test_bad_options(rng, options, message):
    with pytest.raises(ValueError, match=message):
        srrfit.fit_linear(*linear_data(rng)).round(**options)


def test_shortest_saves_nine_percent_on_three_spectra():
    totals = np.zeros(2)
    for lines in (legacy_problem("hf_dunham"), spectrum("24MgH"), spectrum("24MgD")):
        fit = srrfit.fit_linear(lines.design, lines.y, lines.sigma)
        srr, shortest = fit.round(), fit.round("shortest")
        assert shortest.dse <= srr.dse
        totals += srr.digits, shortest.digits
    assert totals[1] <= 0.91 * totals[0]


def decimals(low, high, digits):
    """Every decimal of exactly this many digits in a range that does not hold zero."""
    if high < 0:
        return -decimals(-high, -low, digits)
    found = []
    for place in range(
        math.floor(math.log10(low)) - digits + 1, math.floor(math.log10(high)) - digits + 2
    ):
        multiples = np.arange(math.ceil(low / 10.0**place), math.floor(high / 10.0**place) + 1)
        exact = (multiples >= 10 ** (digits - 1)) & (multiples < 10**digits) & (multiples % 10 != 0)
        found += list(multiples[exact] * 10.0**place)
    return np.array(found)


@pytest.mark.parametrize("seed", range(40))
def test_shortest_is_as_short_as_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    design, y = correlated_problem(rng, 2 + seed % 2, 10.0 ** rng.uniform(-4, -2.5))
    fit = srrfit.fit_linear(design, y)
    tolerance = [None, 0.003, 0.05][seed % 3]
    shortest = fit.round("shortest", tolerance=tolerance)
    budget = (fit.round().chi2 if tolerance is None else fit.chi2 * (1 + tolerance) ** 2) - fit.chi2
    assert shortest.chi2 <= fit.chi2 + budget * (1 + 1e-9)
    reach, r = math.sqrt(budget) * fit.stderr / fit.dse, np.linalg.qr(design, "r")
    for split in itertools.product(range(1, shortest.digits), repeat=len(reach)):
        if sum(split) < shortest.digits:
            if any(
                not len(decimals(v - h, v + h, d))
                for v, h, d in sorted(
                    zip(fit.values, reach, split, strict=True), key=lambda t: t[2]
                )
            ):
                continue
            axes = map(decimals, fit.values - reach, fit.values + reach, split)
            points = np.stack(np.meshgrid(*axes), axis=-1) - fit.values
            assert ((points @ r.T) ** 2).sum(axis=-1).min() > budget * (1 - 1e-5), split


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("tolerance", [None, 1e-6, 0.02])
@pytest.mark.parametrize("kind", ["linear", "decay", "curved"])
def test_the_budget_holds_on_the_printed_text(seed, tolerance, kind):
    rng = np.random.default_rng(seed)
    x, y = decay_data(rng, 25, 1e-4 if kind == "curved" else 0.01)
    function, start = {
        "linear": (lambda x, *p: np.polyval(p, x), [0] * 6),
        "decay": (decay, START),
        "curved": (
            lambda x, a, b, c, d: a + np.exp(b - c * (x + 300)) + d * x,
            [0.3, 253, 0.84, 0],
        ),
    }[kind]
    fit = srrfit.fit(function, x, y, start, trace=seed % 2 == 0 or kind == "linear")
    srr, shortest = fit.round(), fit.round("shortest", tolerance=tolerance)

    def chi2(rounded):
        return ((y - function(x, *map(float, rounded.text))) ** 2).sum()

    limit = chi2(srr) if tolerance is None else fit.chi2 * (1 + tolerance) ** 2
    assert chi2(shortest) <= limit * (1 + 1e-10)
    assert shortest.chi2 == pytest.approx(chi2(shortest), rel=1e-7)
    assert tolerance is not None or shortest.digits <= srr.digits


def test_shortest_respects_constraints_and_is_repeatable(rng):
    design, y = correlated_problem(rng, 6)
    free = srrfit.fit_linear(design, y).values
    bounds = {"p0": (free[0] - 1e-5, free[0] + 1e-5)}
    fit = srrfit.fit_linear(
        design, y, fixed={"p5": free[5]}, tied={"p4": f"p3*{free[4] / free[3]}"}, bounds=bounds
    )
    shortest = fit.round("shortest", tolerance=0.01)
    assert shortest.values[5] == free[5] and abs(shortest.values[0] - free[0]) <= 1e-5
    assert shortest.values[4] == shortest.values[3] * (free[4] / free[3])
    assert shortest.dse <= 1.01 * fit.dse
    assert shortest.text == fit.round("shortest", tolerance=0.01).text
