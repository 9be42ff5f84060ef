"""Linear fits against certified values, exact arithmetic and textbooks."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import srrfit
from reference import NIST_LINEAR, SPECTRA, digits, exact_fit, nist_linear, spectrum
from simulated import assert_same_fit, linear_data
from srrfit._native import core, routines


def line(x):
    return np.column_stack([np.ones(len(x)), x])


@pytest.mark.parametrize("name", NIST_LINEAR)
@pytest.mark.parametrize("copies", [1, 1500])
def test_nist(name, copies):
    nist = nist_linear(name)
    fit = srrfit.fit_linear(np.tile(nist.design, (copies, 1)), np.tile(nist.y, copies))
    assert digits(fit.values, nist.values) >= (
        7.2 if name == "Filip" else 12.8 - (copies > 1) * 1.8
    )
    assert copies > 1 or digits(fit.stderr, nist.stderr) >= (6 if name == "Filip" else 11)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (5, 2), (9, 3), (17, 4), (33, 5), (530, 7), (40, 13)])
def test_every_statistic_against_exact_arithmetic(rng, n, m):
    design, y, sigma = (np.round(a * 64) / 64 for a in linear_data(rng, n + 2, m))
    fit, exact = srrfit.fit_linear(design, y, sigma), exact_fit(design, y, sigma)
    dof, v = n + 2 - m, exact.v.astype(float)
    dse = np.sqrt(float(exact.chi2) / dof)
    assert_allclose(fit.values, exact.values, rtol=1e-13)
    assert_allclose([fit.chi2, fit.dse, fit.dof], [float(exact.chi2), dse, dof], rtol=1e-13)
    assert_allclose(fit.covariance, dse**2 * v, rtol=1e-10, atol=1e-15)
    assert_allclose(fit.correlation, v / np.sqrt(np.outer(v.diagonal(), v.diagonal())), atol=1e-13)
    assert_allclose(fit.uncertainty, scipy.stats.t.ppf(0.975, dof) * fit.stderr, rtol=1e-11)
    rms = np.sqrt(np.mean((design / sigma[:, None]) ** 2, axis=0))
    assert_allclose(fit.sensitivity, 0.1 / m * dse / rms, rtol=1e-13)
    assert_allclose(fit.residuals, y - design @ fit.values, atol=1e-13)
    assert fit.p_value == pytest.approx(scipy.stats.chi2.sf(fit.chi2, dof), rel=1e-11)


@pytest.mark.parametrize("heavy", [(0, 1), (298, 299), (7, 150, 299), (1100, 1290)])
@pytest.mark.parametrize("way", ["memory", "streamed", "merged"])
def test_weights_1e14_apart(rng, heavy, way):
    n = max(300, max(heavy) + 10)
    design = np.vander(np.round(rng.uniform(-1, 1, n) * 256) / 256, 5, increasing=True)
    sigma = np.ones(n)
    sigma[list(heavy)] = 2.0**-47
    y = design @ [1, 2, 3, 4, 5] + rng.normal(0, sigma)
    if way == "memory":
        fit = srrfit.fit_linear(design, y, sigma)
    else:
        total = srrfit.Accumulator(5)
        for rows in np.array_split(np.arange(n), 23):
            part = srrfit.Accumulator(5) if way == "merged" else total
            part.add(design[rows], y[rows], sigma[rows])
            if way == "merged":
                total = total.merge(part) if rows[0] % 2 else part.merge(total)
        fit = total.solve()
    exact = exact_fit(design, y, sigma)
    assert digits(fit.values, exact.values) >= 12
    assert digits(fit.stderr / fit.dse, np.sqrt(exact.v.diagonal().astype(float))) >= 10


@pytest.mark.parametrize("name", SPECTRA)
def test_measured_spectra_match_the_legacy(name):
    lines = spectrum(name)
    fit, legacy = srrfit.fit_linear(lines.design, lines.y, lines.sigma), lines.recorded["LLSQF"]
    assert (abs(fit.values - legacy["PV"]) <= 1e-4 * fit.stderr).all()
    assert_allclose(fit.uncertainty, legacy["PU"], rtol=3e-3)
    assert_allclose([*fit.sensitivity, fit.dse], [*legacy["PS"], legacy["DSE"]], rtol=1e-4)
    for order, flag in [("uncertain", 1), ("last", -1)]:
        rounded = fit.round(order=order, drop_insignificant=True)
        legacy = lines.recorded[f"NLLSSRR IROUND={flag}"]
        assert list(rounded.values) == [float(f"{value:.13e}") for value in legacy["PV"]]
        assert rounded.dse == pytest.approx(legacy["DSE"], rel=1e-8)


def test_worked_examples_of_modeling_of_data():
    x, y = np.arange(1, 6), [2.133, 2.987, 4.134, 4.992, 6.087]
    fit = srrfit.fit_linear(line(x), y, [0.1, 0.2, 0.4, 0.8, 1.6], absolute_sigma=True)
    assert_allclose(fit.values, [1.177, 0.945], atol=5e-4)
    assert_allclose([*fit.stderr, fit.chi2], [0.19762, 0.13370, 0.28040], atol=5e-6)
    assert_allclose(fit.uncertainty, 1.959963984540054 * fit.stderr, rtol=1e-14)
    fit = srrfit.fit_linear(line(x), y)
    assert_allclose([*fit.values, fit.dse], [1.093, 0.991, 0.083], atol=5e-4)
    assert_allclose(fit.stderr, [0.086725, 0.026148], atol=5e-7)
    assert fit.p_value is None
    fit = srrfit.fit_linear(line(np.arange(1, 8)), [2, 4.6, 7.2, 9, 11.3, 12.2, 14.9], 1)
    assert_allclose(fit.values, [0.4571, 2.0714], atol=5e-5)
    assert_allclose(fit.covariance, [[0.191, -0.038], [-0.038, 9.531e-3]], atol=5e-4)
    assert_allclose([fit.dse, fit.p_value], [0.517, 0.931], atol=5e-4)


def test_worked_examples_of_the_theory_notes_and_the_practical_guide():
    assert_allclose(srrfit.fit_linear(line([1, 2, 4]), [2, 3, 6]).values, [1 / 2, 19 / 14], 1e-14)
    j = np.arange(1.0, 21)
    rotor = np.column_stack([2 * j, -4 * j**3])
    assert srrfit.fit_linear(rotor, rotor @ [1.9225, 6.12e-6]).round().text == (
        "1.9225",
        "6.12e-06",
    )


@pytest.mark.parametrize("dof", [1, 2, 3, 4, 7, 30, 101, 400, 3000, 10**6, 10**10])
def test_distributions(dof):
    for confidence in (1e-3, 0.5, 0.6827, 0.95, 0.999999):
        expected = scipy.stats.t.isf((1 - confidence) / 2, dof)
        assert routines.coverage_factor(confidence, dof, False) == pytest.approx(expected, 1e-9)
    for tail in (1e-30, 1e-3, 0.5, 0.99):
        assert core.chi2_probability(scipy.stats.chi2.isf(tail, dof), dof) == pytest.approx(
            tail, 1e-7
        )


def test_chi2_table_for_one_degree_of_freedom():
    assert_allclose([core.chi2_probability(c, 1) for c in (0.000157, 0.000628)], [0.99, 0.98], 1e-4)


@pytest.mark.parametrize(
    "scales", [[1e150, 1, 1e-150, 1], [1e-150] * 4, [1e150] * 4, [1e-250, 1e250, 1, 1]]
)
def test_columns_of_any_size(rng, scales):
    design, y, sigma = linear_data(rng, 1500)
    fit, plain = srrfit.fit_linear(design * scales, y, sigma), srrfit.fit_linear(design, y, sigma)
    for name in ("values", "stderr", "sensitivity"):
        assert_allclose(getattr(fit, name) * scales, getattr(plain, name), rtol=1e-12)
    assert_allclose(fit.round().values * scales, plain.round().values, rtol=1e-14)


@pytest.mark.parametrize("ratio", [1, 1e-12])
def test_dependent_columns_are_named_and_the_rest_keep_their_errors(rng, ratio):
    design, y, sigma = linear_data(rng)
    sigma[40] *= ratio
    wide = np.column_stack([design, 1e-9 * (design[:, 1] - design[:, 3]), 0 * y])
    with pytest.warns(srrfit.FitWarning, match="b, d, e, f"):
        fit = srrfit.fit_linear(wide, y, sigma, names=list("abcdef"))
    plain = srrfit.fit_linear(design, y, sigma)
    assert fit.undetermined == ("b", "d", "e", "f") and fit.dof == plain.dof
    assert np.isinf(fit.stderr[[1, 3, 4, 5]]).all()
    assert_allclose(fit.stderr[[0, 2]], plain.stderr[[0, 2]], rtol=1e-9)
    assert_allclose(fit.residuals, plain.residuals, atol=1e-12)


def test_fixed_parameters_keep_their_place(rng):
    design, y, sigma = linear_data(rng)
    fit = srrfit.fit_linear(design, y, sigma, fixed={"p1": 2.125})
    rest = srrfit.fit_linear(design[:, [0, 2, 3]], y - 2.125 * design[:, 1], sigma)
    assert_allclose(fit.values, np.insert(rest.values, 1, 2.125), rtol=1e-13)
    assert_allclose(fit.stderr, np.insert(rest.stderr, 1, 0), rtol=1e-13)
    assert_allclose(fit.sensitivity, np.insert(rest.sensitivity, 1, 0), rtol=1e-13)
    held = srrfit.fit_linear(design, y, sigma, fixed=dict(zip(fit.names, fit.values, strict=True)))
    assert held.dof == len(y) and held.round().chi2 == pytest.approx(fit.chi2)


def test_as_many_parameters_as_data():
    with pytest.warns(srrfit.FitWarning, match="as many parameters"):
        fit = srrfit.fit_linear(line([1, 3]), [2, 8])
    assert np.isnan(fit.stderr).all() and fit.round().text == ("-1", "3") and "nan" in str(fit)
    fit = srrfit.fit_linear(line([1, 3]), [2, 8], [0.5, 0.25], absolute_sigma=True)
    assert_allclose(fit.stderr**2, [37 / 64, 5 / 64])


def test_many_parameters(rng):
    design, y, sigma = linear_data(rng, 700, 310)
    expected = np.linalg.lstsq(design / sigma[:, None], y / sigma)[0]
    assert_allclose(srrfit.fit_linear(design, y, sigma).values, expected, rtol=1e-10)


def test_accumulator_in_any_batches(rng):
    design, y, sigma = linear_data(rng, 200, 70)
    total = srrfit.Accumulator(70)
    total.add(design[0], y[0], sigma[0])
    for rows in np.split(np.arange(1, 200), [3, 3, 50, 51]):
        total.add(design[rows], y[rows], sigma[rows])
    assert_same_fit(total.solve(), srrfit.fit_linear(design, y, sigma))
    assert total.solve().residuals is None
    assert total.solve().round().text == srrfit.fit_linear(design, y, sigma).round().text


def test_accumulator_counts_beyond_32_bits(rng):
    total = srrfit.Accumulator(4).add(*linear_data(rng))
    first = total.solve()
    for _ in range(30):
        total.merge(total)
    assert total.solve().n_data == 60 * 2**30
    assert_allclose(total.solve().values, first.values, rtol=1e-13)
