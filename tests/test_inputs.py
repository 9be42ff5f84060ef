"""The forms that data come in, and the errors for those that cannot be used."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import srrfit
from peak_memory import peak_growth
from reference import ROOT
from simulated import DECAY, START, assert_same_fit, decay, decay_data, linear_data

LAYOUTS = {
    "fortran": np.asfortranarray,
    "every other row": lambda a: np.repeat(a, 2, axis=0)[::2],
    "every other column": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "backwards": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "part of a wider one": lambda a: np.hstack([a, a])[:, : a.shape[1]],
    "byte-swapped": lambda a: a.astype(">f8"),
    "unaligned": lambda a: np.frombuffer(b"x" + a.tobytes(), offset=1).reshape(a.shape),
    "integer": lambda a: a.astype(np.int16),
    "float32": lambda a: a.astype(np.float32),
    "lists": lambda a: a.tolist(),
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).convert_dtypes(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("m", [1, 6, 11])
def test_any_layout(rng, layout, m):
    design, y, sigma = linear_data(rng, 1111, m)
    design = np.round(8 * design)
    expected = srrfit.fit_linear(design, y, sigma)
    fit = srrfit.fit_linear(LAYOUTS[layout](design), y, sigma)
    assert_same_fit(fit, expected, 1e-12)
    assert_allclose(fit.round().residuals, y - design @ fit.round().values, atol=1e-12)


@pytest.mark.parametrize("layout", list(LAYOUTS)[:5])
def test_the_design_is_not_copied(rng, layout):
    design, y, sigma = linear_data(rng, 200_000, 20)
    design = LAYOUTS[layout](design)
    with peak_growth() as peak:
        srrfit.fit_linear(design, y, sigma)
    assert y.nbytes / 2 < peak.bytes < 3 * y.nbytes  # the residuals, where a copy is 20


def test_pandas_gives_names_and_other_labels_go_by_position(rng):
    design, y, _ = linear_data(rng)
    frame = pd.DataFrame(design, columns=list("abcd"))
    with pytest.warns(srrfit.FitWarning, match="paired by position"):
        fit = srrfit.fit_linear(frame, pd.Series(y, index=range(60, 0, -1)))
    assert fit.names == tuple("abcd")
    assert_same_fit(fit, srrfit.fit_linear(design, y))
    assert_same_fit(srrfit.Accumulator(list("abcd")).add(frame[list("dcba")], y).solve(), fit)


FITTERS = {
    "design": lambda x, y, **more: srrfit.fit_linear(np.ma.column_stack([x, x * x]), y, **more),
    "formula": lambda x, y, **more: srrfit.fit(DECAY, x, y, START, **more),
    "traced": lambda x, y, **more: srrfit.fit(decay, x, y, START, **more),
    "callback": lambda x, y, **more: srrfit.fit(decay, x, y, START, trace=False, **more),
}


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize("where", ["x", "y", "sigma"])
@pytest.mark.parametrize("how", ["nan", "masked"])
def test_rows_are_left_out(rng, fitter, where, how):
    x, y = decay_data(rng)
    given, gap = {"x": x, "y": y, "sigma": rng.uniform(1, 2, 40)}, np.arange(40) % 9 == 4
    expected = FITTERS[fitter](**{name: values[~gap] for name, values in given.items()})
    if how == "nan":
        given[where] = np.where(gap, np.nan, given[where])
        if (fitter, where) == ("design", "x"):
            given["x"] = np.asarray(given["x"])
        with pytest.raises(ValueError, match=r"(x|y|sigma|design)\[4(, 0)?\] is NaN"):
            FITTERS[fitter](**given)
        fit = FITTERS[fitter](**given, nan_policy="omit")
    else:
        given[where] = np.ma.array(np.where(gap, -999, given[where]), mask=gap)
        fit = FITTERS[fitter](**given)
    assert_same_fit(fit, expected, 1e-6)
    assert_allclose(fit.residuals[~gap], expected.residuals, atol=1e-8)
    assert "(4 left out)" in str(fit) and fit.round().text == expected.round().text


@pytest.mark.parametrize("fitter", FITTERS)
def test_infinite_sigma_leaves_a_datum_out(rng, fitter):
    x, y = decay_data(rng)
    sigma = np.where(np.arange(40) < 5, np.inf, 0.01)
    y[0] = np.nan
    assert_same_fit(
        FITTERS[fitter](x, y, sigma=sigma), FITTERS[fitter](x[5:], y[5:], sigma=0.01), 1e-6
    )


def spoilt(values, value):
    return np.where(np.arange(len(values)) == 5, value, values)


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: {"sigma": spoilt(x + 1, 0)}, r"sigma\[5\] is 0.*inf to leave it out"),
        (lambda x, y: {"sigma": spoilt(x + 1, -2)}, r"sigma\[5\] is -2"),
        (lambda x, y: {"sigma": 0}, "sigma is 0"),
        (lambda x, y: {"sigma": x[1:]}, r"sigma has shape \(39,\), but y has 40"),
        (lambda x, y: {"sigma": np.inf}, "0 usable data"),
        (lambda x, y: {"sigma": x + np.inf, "robust": "huber"}, "0 usable data"),
        (lambda x, y: {"y": spoilt(y, np.inf)}, r"y\[5\] is inf"),
        (lambda x, y: {"y": y[1:]}, "40.*39"),
        (lambda x, y: {"y": ["a"] * 40}, "y must hold real numbers"),
        (lambda x, y: {"y": np.ones((40, 2))}, r"\(40, 2\)|y has 80"),
        (lambda x, y: {"x": x[:1], "y": y[:1]}, "1 usable data, fewer than"),
        (lambda x, y: {"x": x[:0], "y": y[:0]}, "0 usable data"),
        (lambda x, y: {"confidence": 95}, "confidence is 95"),
        (lambda x, y: {"nan_policy": "omitt"}, "did you mean 'omit'"),
        (lambda x, y: {"robust": "cauchy"}, "robust cannot be"),
        (lambda x, y: {"fixed": {"zz": 1}}, "fixed names 'zz'"),
        (lambda x, y: {"fixed": {0: np.nan}}, "finite"),
        (lambda x, y: {"bounds": {0: (2, 1)}}, "lower one first"),
        (lambda x, y: {"priors": {0: (1, 0)}}, "width 0"),
    ],
)
def test_bad_input_is_named(rng, fitter, change, message):
    x, y = decay_data(rng)
    with pytest.raises((ValueError, TypeError), match=message):
        FITTERS[fitter](**{"x": x, "y": y} | change(x, y))


def test_a_nan_that_the_model_hides_is_still_refused(rng):
    x, y = decay_data(rng)
    for model in ("where(x > 1, a, b)", lambda x, a, b: np.where(x > 1, a, b)):
        with pytest.raises(ValueError, match=r"x\[5\] is NaN"):
            srrfit.fit(model, spoilt(x, np.nan), y)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_gaps_matter_only_in_the_columns_that_a_function_uses(rng, kind):
    x, y = decay_data(rng)
    columns = kind({"t": spoilt(x, np.nan), "other": np.where(x < 3, np.nan, x)})

    def model(x, a, b, c):
        return decay(x["t"], a, b, c)

    with pytest.raises(ValueError, match=r"x\['t'\]\[5\] is NaN"):
        srrfit.fit(model, columns, y, START)
    assert srrfit.fit(model, columns, y, START, nan_policy="omit").n_data == 39


def test_labelled_starts_and_single_numbers(rng):
    x, y = decay_data(rng)
    start = pd.Series({"c": 1, "a": 0.3, "b": 2})
    assert srrfit.fit(decay, x, y, start, fixed=["a"])["a"].value == 0.3
    scaled = srrfit.fit("a + b*exp(-c*t/unit)", {"t": 60 * x, "unit": 60}, y, START)
    assert_same_fit(scaled, srrfit.fit(DECAY, x, y, START), 1e-7)
    assert srrfit.Accumulator(1).add(2, 4).add(3, 6).solve().round().text == ("2",)
    assert_allclose(srrfit.fit("a", x, y).predict([1, 2]).value, [y.mean()] * 2, strict=True)


def test_too_many_parameters_are_refused_before_allocating():
    with pytest.raises(ValueError, match="20,000"):
        srrfit.fit_linear(np.broadcast_to(np.float32(1), (10**7, 20001)), np.zeros(3))
    with pytest.raises(ValueError, match="20,000"):
        srrfit.Accumulator(10**12)


def test_a_refused_add_changes_nothing(rng):
    design, y, sigma = linear_data(rng, 3000)
    total = srrfit.Accumulator(4).add(design, y, sigma)
    before = pickle.dumps(total)
    for bad in [(design, np.append(y[1:], np.nan)), (design[:, 1:], y), (design, y, -sigma)]:
        with pytest.raises(ValueError):
            total.add(*bad)
    with pytest.raises(ValueError, match="different parameters"):
        total.merge(srrfit.Accumulator(list("abcd")))
    assert pickle.dumps(total) == before
    assert_same_fit(pickle.loads(before).solve(), total.solve(), 0)


def test_an_accumulator_pickled_in_version_1_still_opens():
    total = pickle.loads((ROOT / "tests" / "saved" / "accumulator-1.pickle").read_bytes())
    assert total.names == ("a", "b") and total.n_data == 3
    assert_allclose(total.solve().values, [1 / 2, 19 / 14])


def test_a_fit_is_immutable(rng):
    fit = pickle.loads(pickle.dumps(srrfit.fit_linear(*linear_data(rng))))
    with pytest.raises(AttributeError):
        fit.chi2 = 0
    for name in ("values", "stderr", "residuals", "correlation", "covariance"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(fit, name)[0] = 0


@pytest.mark.parametrize("changed", ["x", "y", "sigma"])
@pytest.mark.parametrize("fitter", ["formula", "traced", "callback"])
def test_changed_data_are_noticed(rng, fitter, changed):
    x, y = decay_data(rng)
    given = {"x": x, "y": y, "sigma": np.full(40, 0.01)}
    fit = FITTERS[fitter](**given)
    given[changed][7] += 0.001
    for use in (fit.round, lambda: fit.profile("c"), lambda: fit.monte_carlo(2), fit.plot):
        with pytest.raises(ValueError, match="changed after the fit"):
            use()


def test_a_linear_fit_rounds_without_its_data(rng):
    design, y, sigma = linear_data(rng)
    fit = srrfit.fit_linear(design, y, sigma)
    expected = fit.round().text
    design[:] = np.nan
    assert fit.round().text == expected and "changed after the fit" in str(fit.round())
    with pytest.raises(ValueError, match="changed after the fit"):
        _ = fit.round().residuals
