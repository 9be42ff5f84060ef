"""Input that cannot mean what it says gets the right answer, a warning or a refusal."""

import sys

import numpy as np
import pytest

import srrfit
from srrfit._native import Program, Workspace

T = np.linspace(0.2, 5, 30)
DECAY = "a*exp(-k*x) + b"


def decay(x, a, k, b):
    return a * np.exp(-k * x) + b


@pytest.fixture
def y(rng):
    return decay(T, 20, 0.8, 3) + 0.2 * rng.normal(size=len(T))


def unaligned(array):
    return np.frombuffer(b"1234" + array.tobytes(), offset=4).reshape(array.shape)


@pytest.mark.parametrize("form", [unaligned, lambda a: a.astype(">f8"), lambda a: a.repeat(2)[::2]])
@pytest.mark.parametrize("options", [{}, {"trace": False}, {"sigma_x": 0.01}, {"search": True}])
def test_arrays_in_any_layout_give_the_same_fit(form, options, y):
    sigma = np.full(len(T), 0.2)
    found = srrfit.fit(decay, form(T), form(y), [15, 1, 2], form(sigma), **options)
    right = srrfit.fit(decay, T, y, [15, 1, 2], sigma, **options)
    assert found.derivatives == right.derivatives
    np.testing.assert_array_equal(found.values, right.values)


def test_the_workspace_keeps_its_own_copy_of_an_array_that_fortran_cannot_read():
    program, column = Program(), np.arange(50_000.0)[:, None]
    program.column(0)
    with Workspace() as work:
        work.set_formula(program, 1, unaligned(column))
        others = [np.full(50_000, -1.0) for _ in range(4)]  # which would take a freed copy's place
        np.testing.assert_array_equal(work.tabulate(others[0][:1], 50_000, 0)[0], column[:, 0])


@pytest.mark.parametrize("origin", [0.0, 2459000.5, 1.7e9, 1.7e11])
@pytest.mark.parametrize("per", [None, {"a": np.arange(60) % 2}])
def test_a_called_function_has_the_same_band_at_any_origin(origin, per, rng):
    def peak(x, a, c, w):
        return a * np.exp(-(((x - c) / w) ** 2))

    x, at = origin + np.arange(60) / 4, origin + np.array([5.0, 7.0, 9.5])
    y = peak(x, 3, origin + 7.25, 2) + 0.05 * rng.normal(size=60)
    fits = [srrfit.fit(peak, x, y, [3, origin + 7, 2], per=per, trace=t) for t in (False, True)]
    found, right = (fit.predict(at, per=per and {"a": 1}).stderr for fit in fits)
    np.testing.assert_allclose(found, right, rtol=1e-2)


def test_the_response_on_both_sides(y):
    table = {"t": T, "y": y}
    for formula, response in [("y = a*y + b*t", None), ("a*y + b*t", "y"), ("a*y + b*t", y.copy())]:
        with pytest.warns(srrfit.FitWarning, match="on both sides"):
            srrfit.fit(formula, table, response)
    np.testing.assert_allclose(
        srrfit.fit("y/t = a + b*t", table).values[::-1], np.polyfit(T, y / T, 1)
    )


def test_fractions_as_counts(y):
    design = np.c_[np.exp(-T), T**0]
    for call in (
        lambda: srrfit.fit(DECAY, T, y, noise="poisson"),
        lambda: srrfit.fit([DECAY], [T], [y], noise="poisson"),
        lambda: srrfit.fit_linear(design, y, noise="poisson"),
        lambda: srrfit.fit_many(DECAY, T, [y, y], [20, 1, 3], noise="poisson"),
    ):
        with pytest.warns(srrfit.FitWarning, match="no whole number"):
            call()


@pytest.mark.parametrize("model", [DECAY, decay])
def test_an_infinite_x_is_the_limit_with_a_warning(model, y):
    x, far = np.append(T[:-1], np.inf), np.append(T[:-1], 1e4)
    with pytest.warns(srrfit.FitWarning, match="x is infinite in row 29"):
        found = srrfit.fit(model, x, y, [15, 1, 2])
    np.testing.assert_allclose(found.values, srrfit.fit(model, far, y, [15, 1, 2]).values, 1e-7)
    assert srrfit.fit(model, x, y, [15, 1, 2], np.where(x < 9, 1, np.inf)).n_data == 29


def test_a_complex_design_with_real_y(y):
    design = np.c_[np.exp(-T), T**0]
    found, right = srrfit.fit_linear(design + 0j, y), srrfit.fit_linear(design, y)
    assert found.dof == 28
    np.testing.assert_allclose(found.stderr, right.stderr)
    with pytest.warns(srrfit.FitWarning, match="counts twice"):
        srrfit.fit_linear(design * (1 + 0.1j), y)


def test_compare_refuses_other_errors(y, tmp_path):
    def fit(model, sigma=0.2, **options):
        return srrfit.fit(model, T, y, {"k": 1}, sigma, **options)

    sigma, shifted = np.linspace(0.1, 0.3, 30), fit(DECAY, sigma_x=0.01)
    shifted.save(tmp_path / "fit.json")
    loaded = srrfit.load(tmp_path / "fit.json")
    for pair in [
        (fit("a*exp(-k*x)", sigma_x=0.5), shifted),
        (fit("a*exp(-k*x)"), loaded),
        (fit("a*exp(-k*x)", sigma), fit(DECAY, sigma[::-1])),
    ]:
        with pytest.raises(ValueError, match="sigma"):
            srrfit.compare(*pair)
    assert srrfit.compare(fit("a*exp(-k*x)", sigma_x=0.01), loaded).p_value < 1e-6


def test_compare_counts_parameters_that_have_priors(y):
    wide, models = {"a": (20, 1e4), "k": (1, 1e3), "b": (0, 1e4)}, ["a*exp(-k*x)", DECAY]
    priors = [{name: wide[name] for name in "ak"}, wide]
    pairs = zip(models, priors, strict=True)
    found = [srrfit.fit(m, T, y, {"k": 1}, 0.2, priors=p) for m, p in pairs]
    right = [srrfit.fit(m, T, y, {"k": 1}, 0.2) for m in models]
    assert srrfit.compare(*found).f == pytest.approx(srrfit.compare(*right).f, rel=1e-5)


@pytest.mark.parametrize("bounds", [{"a": (0, 15)}, (0, 15)])
def test_a_bound_for_several_parameters_cannot_hold_a_tied_one(bounds, rng):
    run = np.arange(30) % 2
    y = np.array([20, 10])[run] * np.exp(-T) + 0.01 * rng.normal(size=30)
    with pytest.warns(srrfit.FitWarning, match=r"a\[0\] is tied"):
        options = {"tied": {"a[0]": "2*a[1]"}, "bounds": bounds}
        srrfit.fit("a[run]*exp(-k*t)", {"t": T, "run": run}, y, {"k": 1}, **options)


def test_invert_sees_every_feature_that_the_data_resolve(rng):
    x = np.linspace(1, 50, 30_000)
    y = 0.1 * x + 4 * np.exp(-(((x - 7.3031) / 0.003) ** 2)) + 0.01 * rng.normal(size=len(x))
    fit = srrfit.fit("s*x + a*exp(-((x - c)/w)^2)", x, y, [0.1, 4, 7.3031, 0.003])
    with pytest.raises(ValueError, match="several x"):
        fit.invert(4.0)


def test_a_fixed_parameter_is_a_number_of_the_uncertainties_package(y):
    number = srrfit.fit(DECAY, T, y, fixed={"b": 3}).to_uncertainties()["b"]
    assert (number.nominal_value, number.std_dev) == (3, 0)


def test_progress_needs_no_stderr(y, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert srrfit.fit_many(DECAY, T, [y, y], progress=True).converged.all()
