"""Free-form programs, built against an installed copy and through fpm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srrfit
from dropin import run
from reference import ROOT
from simulated import DECAY, START


@pytest.fixture(scope="module")
def printed(installed):
    source = ROOT / "tests" / "fortran" / "interface.f90"
    output = run(installed.program(source, "srrfit", "-std=f2008", "-fcheck=bounds"))
    return [line.split() for line in output.splitlines()]


def test_results_are_those_of_python(printed):
    found = {label: np.array(words, float) for label, *words in printed if label != "status"}
    i = np.arange(1.0, 1501)
    x, sigma = i / 250, 0.01 + i / 125000
    y, design = 0.35 + 2.1 * np.exp(-0.84 * x) + sigma * np.sin(i**2), np.vander(x, 4, True)
    linear, decay = srrfit.fit_linear(design, y, sigma), srrfit.fit(DECAY, x, y, START, sigma)
    shortest = linear.round("shortest", tolerance=0.01)
    expected = {
        **dict.fromkeys(["linear", "accumulated"], linear),
        **dict.fromkeys(["differences", "nested", "derivatives"], decay),
        "srr": linear.round(order="last"),
        "shortest": shortest,
        "refitted": decay.round(),
        "tolerant": srrfit.fit_linear(design[:900:180, :3], y[:900:180]).round(tolerance=1e-3),
        "huber": srrfit.fit_linear(design[::2], y[::2], robust="huber"),
        "bounded": srrfit.fit_linear(design, y, sigma, fixed={0: 2.5}, bounds={1: (-1, None)}),
        "tied": srrfit.fit(DECAY, x, y, START, sigma, tied={"a": "c"}, priors={"b": (1.5, 1 / 99)}),
    }
    for label, fit in expected.items():
        assert_allclose(
            found[label], [0, *fit.values, *fit.uncertainty, fit.dse], 1e-6, err_msg=label
        )
    spread = linear.predict([1, 7, 49, 343]).uncertainty
    assert_allclose(found["propagated"], [spread, *linear.covariance.ravel()])
    assert_allclose(found["text"], [*shortest.values, shortest.digits, shortest.residuals[-1]])
    assert list(found["refused_add"]) == [1, 1]


def test_faults_come_back_as_a_status(printed):
    messages = [" ".join(words) for label, *words in printed if label == "status"]
    expected = [
        "1 the rows differ in length",
        "1 give model",
        "0 this rounding spoils the fit",
        "2 the fit did not converge",
        "1 method cannot be 'newton'",
        "1 the model is not finite at the start, at row 176",
        "3 the problem is singular",
        "1 there are fewer data",
        "1 the design needs a row",
        "1 there is no fit to round",
    ]
    assert [text[: len(start)] for text, start in zip(messages, expected, strict=True)] == expected


def assert_is_the_rounded_line(report):
    rows = {words[0]: words[1] for words in map(str.split, report.splitlines()) if len(words) == 4}
    expected = srrfit.fit("a + b*x", np.arange(1, 6), [2.133, 2.987, 4.134, 4.992, 6.087]).round()
    assert (rows["intercept"], rows["slope"]) == expected.text
    assert f"Rounded to {expected.digits} digits" in report


def test_the_examples(installed):
    assert_is_the_rounded_line(run(installed.program(ROOT / "examples" / "line.f90", "srrfit")))
    report = run(installed.program(ROOT / "examples" / "decay.f90", "srrfit"))
    assert float(report.split("Half-life:")[1].split()[0]) == pytest.approx(
        np.log(2) / 0.84, abs=0.02
    )


def test_as_an_fpm_dependency(tmp_path):
    (tmp_path / "app").mkdir()
    (tmp_path / "app" / "main.f90").write_text((ROOT / "examples" / "line.f90").read_text())
    (tmp_path / "srrfit").symlink_to(ROOT)
    (tmp_path / "fpm.toml").write_text('name = "user"\n[dependencies]\nsrrfit.path = "srrfit"\n')
    assert_is_the_rounded_line(run("fpm", "run", cwd=tmp_path))


def numbers_from(installed, name, *flags):
    program = installed.program(ROOT / "tests" / "fortran" / name, "srrfit", "-std=f2008", *flags)
    lines = map(str.split, run(program).splitlines())
    return {label: np.array(words, float) for label, *words in lines}


def test_sparse_rows(installed):
    found, i = numbers_from(installed, "sparse.f90"), np.arange(1, 601)
    upper, lower, design = 11 + i % 90, 1 + i // 7 % 10, np.zeros((600, 100))
    design[i - 1, upper - 1], design[i - 1, lower - 1] = 1, -1
    y = upper**2 - lower**2 + np.sin(i**2) / 100
    fit = srrfit.fit_linear(design, y, fixed={0: 0})
    for label in ("design", "entries", "rows"):
        assert_allclose(found[label], [*fit.values, *fit.stderr, *fit.correlation[1:, 49]], 1e-7)
    chi2 = ((y - design @ found["rounded"][:-1]) ** 2).sum()
    assert found["rounded"][-1] == pytest.approx(chi2) and fit.chi2 < chi2 < 1.21 * fit.chi2
    assert found["refused"] == found["refused_design"] == 1
    if installed.port:  # whose library cannot be loaded here
        return
    old = installed.nllssrr(
        lambda p: (design @ p, design), y, np.ones(600), np.zeros(100), IFXP=[1] + [0] * 99
    )
    assert_allclose([old.PV, old.PU], [fit.values, fit.uncertainty], 1e-7)


def test_errors_in_x_and_counts(installed):
    found = numbers_from(installed, "noises.f90")
    assert_allclose(
        found["york"], [5.47991022, -0.48053341, 0.29497074, 0.05798501, 11.8663532], 2e-7
    )
    assert found["rounded"][0] == pytest.approx(found["rounded"][1]) and found["negative"] == 1
    x = np.array([0, 9, 18, 26, 33, 44, 52, 61, 65, 74]) / 10
    fit = srrfit.fit("a + b*x", x, [9, 6, 8, 3, 5, 0, 4, 2, 1, 2], noise="poisson")
    for label in ("counts", "linear_counts"):
        assert_allclose(found[label], [*fit.values, *fit.stderr, fit.chi2], 1e-6)
    assert_allclose(found["rounded_counts"], [*fit.round().values, fit.round().chi2])


def test_supplied_derivatives_are_checked_and_go_with_errors_in_x(installed):
    found, x = numbers_from(installed, "derivatives.f90"), np.array([0, 9, 18, 26, 33, 44]) / 10
    y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7]
    fit = srrfit.fit("a + b*x", x, y, sigma=0.2, sigma_x=0.2 + x / 5)
    assert_allclose(found["shifted"], [*fit.values, *fit.stderr], 1e-5)
    assert found["right"] == 0 < found["wrong"]


def test_a_batch(installed):
    assert numbers_from(installed, "batches.f90")["converged"] == 299


@pytest.mark.parametrize("traps", ["none", "zero,invalid,overflow"])
def test_no_floating_point_flag_is_left_raised(installed, traps):
    found = numbers_from(
        installed, "flags.f90", "-fopenmp", *[f"-ffpe-trap={traps}"] * (traps != "none")
    )
    assert list(found["raised"]) == [0, 0] and found["rate"] == pytest.approx(0.3, abs=0.02)


def test_fitted_noise_is_that_of_python(installed):
    source = ROOT / "tests" / "fortran" / "fitted_noise.f90"
    lines = run(installed.program(source, "srrfit", "-std=f2008")).splitlines()
    found = {label: np.array(words, float) for label, *words in map(str.split, lines)}
    i = np.arange(1.0, 61)
    design, err = np.column_stack([i**0, i / 60]), 0.05 + i / 400
    y = 3 + i / 60 + 0.3 * np.sin(i**2) + 0.3 * np.sin(i / 2)
    chained = srrfit.fit_linear(design, y, autocorrelation=True)
    expected = {
        "rho": chained,
        "rounded": chained.round(),
        "length": srrfit.fit_linear(design, y, err, autocorrelation=i + np.sin(i) / 3),
        "jitter": srrfit.fit("a + b*x", {"x": i / 60, "e": err}, y, sigma="hypot(e, jitter)"),
        "successes": srrfit.fit_linear(design, np.round(2 * y), noise="binomial", trials=20),
        "later": srrfit.fit_linear(design, y, err, absolute_sigma=True),
    }
    for label, fit in expected.items():
        numbers = [*fit.values, *fit.uncertainty, *(one.value for one in fit.noise.values())]
        assert_allclose(found[label], numbers, 1e-5, err_msg=label)
    assert found["refused"] == 1
