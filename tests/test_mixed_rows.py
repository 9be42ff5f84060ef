"""Functions whose value for one datum depends on the other rows of x."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

import srrfit

T = np.linspace(2, 12, 26)


def integrated(t, start, rate):
    return odeint(lambda y, _: -rate * y, start, t, rtol=1e-11, atol=1e-11)[:, 0]


def from_first_time(t, start, rate):
    return start * np.exp(-rate * (t - t[0]))


def summed(t, height, rate):
    return height * np.cumsum(np.exp(-rate * t))


def convolved(t, height, rate):
    return np.convolve(height * np.exp(-rate * t), [0.2, 0.5, 0.3], "same")


def fitted(model, rng, t=T):
    return srrfit.fit(model, t, model(t, 5, 0.3) + 0.02 * rng.normal(size=len(t)), [4, 0.25])


@pytest.mark.parametrize("model", [integrated, from_first_time])
def test_a_model_that_starts_at_the_first_time_is_predicted_anywhere(model, rng):
    y = model(T, 5, 0.3) + 0.02 * rng.normal(size=len(T))
    fit, exact = srrfit.fit(model, T, y, [4, 0.25]), srrfit.fit("a*exp(-k*(x - 2))", T, y)
    for at in (T[7:9], [9.3, 3.1, 14.0], 5.55):
        found, right = fit.predict(at, sigma=1), exact.predict(at, sigma=1)
        assert np.shape(found.value) == np.shape(at)
        np.testing.assert_allclose(found.value, right.value, rtol=1e-6)
        np.testing.assert_allclose(found.stderr, right.stderr, rtol=1e-3)
    found, right = fit.invert(1.0, between=(4, 11)), exact.invert(1.0)
    np.testing.assert_allclose([found.value, found.stderr], [right.value, right.stderr], rtol=1e-3)


def test_the_terms_of_a_traced_function_keep_its_first_time(rng):
    fit = fitted(from_first_time, rng)
    (term,) = fit.components([6.1]).values()
    np.testing.assert_allclose(term.value, fit.values[0] * np.exp(-fit.values[1] * 4.1))


@pytest.mark.parametrize("model", [summed, convolved])
@pytest.mark.parametrize("t", [T, T[::-1].copy()])
def test_a_model_that_depends_on_the_spacing_is_known_at_the_data_alone(model, t, rng):
    fit = fitted(model, rng, t)
    whole, some = fit.predict(), fit.predict(t[[9, 4]])
    np.testing.assert_allclose(some.value, model(t, *fit.values)[[9, 4]])
    np.testing.assert_allclose(some.stderr, whole.stderr[[9, 4]])
    for call in (lambda: fit.predict([3.33, 4.0]), lambda: fit.invert(whole.value[3])):
        with pytest.raises(ValueError, match="mixes the rows"):
            call()


@pytest.mark.parametrize("model", [integrated, from_first_time, summed, convolved])
def test_the_plotted_curve_is_the_fit(model, rng):
    fit = fitted(model, rng)
    (line,) = (line for line in fit.plot().axes[0].lines if line.get_label() == "fit")
    np.testing.assert_allclose(np.interp(T, *line.get_data()), model(T, *fit.values), rtol=1e-6)


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_other_columns_cannot_be_checked_and_bring_a_warning(table, rng):
    def model(x, a, b):
        return a * np.cumsum(x["u"]) + b * x["v"]

    x = table({"u": rng.uniform(size=20), "v": rng.uniform(size=20)})
    fit = srrfit.fit(model, x, np.array(model(x, 1, 2)) + 0.01 * rng.normal(size=20), [1, 1])
    np.testing.assert_allclose(fit.predict(x.copy()).value, model(x, *fit.values))
    with pytest.warns(srrfit.FitWarning, match="mixes the rows"):
        fit.predict(table({"u": np.ones(2), "v": np.ones(2)}))


def test_errors_in_time_need_an_exact_first_time(rng):
    y = integrated(T, 5, 0.3) + 0.02 * rng.normal(size=len(T))
    with pytest.raises(ValueError, match="mixes its rows"):
        srrfit.fit(integrated, T, y, [4, 0.25], 0.02, sigma_x=0.05)
    errors = np.where(T > 2, 0.05, 0)
    found = srrfit.fit(integrated, T, y, [4, 0.25], 0.02, sigma_x=errors)
    right = srrfit.fit("a*exp(-k*(x - 2))", T, y, [4, 0.25], 0.02, sigma_x=errors)
    np.testing.assert_allclose(found.values, right.values, rtol=1e-5)
