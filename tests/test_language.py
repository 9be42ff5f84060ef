"""Fits of models that have several lines, roots, sums, tables or convolutions."""

import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, least_squares

import srrfit
from srrfit._cli import main
from srrfit.shapes import gauss

KEPLER = """
    M = 2*pi*(t - T)/P                               # a definition
    E = root(u - e*sin(u) - M, u, M - 1, M + 1)      # Kepler's equation
    r = a*(1 - e*cos(E))                             # r is a column, so it is observed
"""
LIFETIME = "counts = dark + convolve(a*exp(-t/tau), interp(t - shift, t, irf))"


def anomaly(t, T, P, e):
    means = 2 * np.pi * (t - T) / P
    return np.array(
        [brentq(lambda u, m=m: u - e * np.sin(u) - m, m - 1, m + 1, xtol=1e-14) for m in means]
    )


def distance(t, T, P, e, a):
    return a * (1 - e * np.cos(anomaly(t, T, P, e)))


@pytest.fixture
def orbit(rng):
    t = np.sort(rng.uniform(0, 50, 60))
    return {"t": t, "r": rng.normal(distance(t, 3, 17, 0.4, 2), 0.01)}


def reconvolved(table, dark, a, tau, shift):
    t, irf = table["t"], table["irf"]
    return dark + np.convolve(a * np.exp(-t / tau), np.interp(t - shift, t, irf))[: len(t)]


@pytest.fixture
def decay(rng):
    t = 0.1 * np.arange(400)
    table = {"t": t, "irf": 0.1 * gauss(t, 5, 0.4)}
    return table | {"counts": rng.poisson(reconvolved(table, 5, 4000, 4, 0.13)).astype(float)}


def assert_same(fit, other, rtol=1e-4):
    assert (abs(fit.values - other.values) <= 1e-2 * other.stderr).all()
    assert_allclose([*fit.stderr, fit.chi2], [*other.stderr, other.chi2], rtol)


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == 3
    return srrfit.load(tmp_path / "fit.json")


def test_an_orbit_agrees_with_its_function(orbit, tmp_path):
    start = {"T": 2.8, "P": 17.1, "e": 0.3, "a": 2}
    fit = srrfit.fit(KEPLER, orbit, p0=start)
    assert (fit.names, fit.derivatives) == (("T", "P", "e", "a"), "exact")
    assert_same(fit, srrfit.fit(distance, orbit["t"], orbit["r"], start))
    assert_allclose(srrfit.fit(KEPLER, orbit).chi2, fit.chi2)
    t = np.array([1.0, 70.0])
    expected = fit.propagate(lambda T, P, e: anomaly(t, T, P, e))
    for one in (fit, reloaded(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        found = one.predict(t, of="E")
        assert_allclose([found.value, found.stderr], [expected.value, expected.stderr], 1e-5)
        assert "Model: M = 2*pi*(t - T)/P; E = root(" in str(one)
    assert fit.round().chi2 < 1.2 * fit.chi2
    assert_allclose(np.diff(fit.profile("e")) / 2, fit["e"].uncertainty, 0.02)
    assert_allclose(fit.monte_carlo(100, 1).samples.std(axis=0), fit.stderr, 0.25)
    lazy = {name: da.from_array(values, 25) for name, values in orbit.items()}
    assert_same(srrfit.fit(KEPLER, lazy, p0=start), fit)
    with pytest.raises(ValueError, match="does not define; did you mean 'E'"):
        fit.predict(t, of="e")


def test_a_definition_without_columns_is_one_number(rng):
    x = np.linspace(0, 5, 30)
    fit = srrfit.fit("k = log(2)/half; a*exp(-k*x)", x, rng.normal(3 * np.exp(-x), 0.01))
    assert fit.predict(of="k") == fit.propagate("log(2)/half")


def test_the_terms_of_a_sum_are_found_in_order_of_position(rng):
    x, centres = np.linspace(0, 50, 400), [31, 8, 43, 19]
    y = rng.normal(1 + sum(c * gauss(x, c, 1.2) for c in centres), 0.02)
    text = "b + sum(A[i]*gauss(x, c[i], w) for i in range(4))"
    fit = srrfit.fit(text, x, y)
    assert_allclose([fit["c"].value, fit["A"].value], [sorted(centres)] * 2, 0.01)
    terms = fit.components()
    assert list(terms)[:2] == ["b", "A[0]*gauss(x, c[0], w)"]
    assert_allclose(sum(term.value for term in terms.values()), fit.predict().value)
    assert "Runs test of the residuals by x" in str(fit)
    fits = srrfit.fit_many(text, x, [y, 2 * y], fit.to_dict())
    assert fits.names == fit.names
    assert_allclose(fits["A[2]"].value, fit["A[2]"].value * np.array([1, 2]), 1e-6)
    assert_same(fits[0], fit)


def test_a_reconvolution_sees_the_rows_that_are_left_out(decay, tmp_path):
    decay["counts"][40:70] = np.nan
    keywords = {"noise": "poisson", "nan_policy": "omit"}
    fit = srrfit.fit(LIFETIME, decay, **keywords)
    columns = {name: decay[name] for name in ("t", "irf")}
    called = srrfit.fit(reconvolved, columns, decay["counts"], fit.values, trace=False, **keywords)
    assert_same(fit, called, 1e-3)
    curve = reconvolved(decay, *fit.values)
    assert_allclose(fit.predict().value, curve, 1e-9)
    assert_allclose(fit.predict(decay["t"][90:95]).value, curve[90:95], 1e-9)
    assert_allclose(sum(term.value for term in fit.components().values()), curve, 1e-9)
    assert len(fit.plot(components=True).axes[0].lines) >= 4
    with pytest.warns(srrfit.FitWarning, match="spaced"):
        assert_allclose(reloaded(fit, tmp_path).predict(decay["t"]).value, curve, 1e-9)
    with pytest.warns(srrfit.FitWarning, match="spaced"):
        fit.predict(np.linspace(0, 9, 8))


def test_what_cannot_go_with_a_convolution_is_refused(decay):
    with pytest.raises(ValueError, match="cannot take Dask"):
        srrfit.fit(LIFETIME, {name: da.from_array(a, 100) for name, a in decay.items()})
    with pytest.raises(ValueError, match="sigma_x needs"):
        srrfit.fit(LIFETIME, decay, sigma=1, sigma_x=0.1)
    decay["irf"][7] = np.nan
    with pytest.raises(ValueError, match="irf is nan at its place 7"):
        srrfit.fit(LIFETIME, decay)


@pytest.mark.parametrize("own_irf", [False, True])
def test_a_batch_of_reconvolutions(decay, own_irf, rng):
    irfs = [np.roll(decay["irf"], 3 * k * own_irf) for k in range(3)]
    y = np.array([rng.poisson(reconvolved(decay | {"irf": g}, 5, 4000, 4, 0.13)) for g in irfs])
    x, text = {"t": decay["t"], "irf": np.array(irfs) if own_irf else irfs[0]}, LIFETIME[8 + 1 :]
    fits = srrfit.fit_many(text, x, y, [4, 3000, 3, 0.1], noise="poisson")
    single = srrfit.fit(text, x | {"irf": irfs[2]}, y[2], [4, 3000, 3, 0.1], noise="poisson")
    assert_same(fits[2], single)


def test_a_family_inside_a_running_sum_reaches_later_rows(rng):
    x, run = np.linspace(0, 3, 30), np.arange(30) // 10

    def model(p):
        return p[4:][run] + np.cumsum(p[:3][run] * np.exp(-p[3] * x))

    truth = np.array([1, 2, 3, 0.5, 0, 1, -1])
    y = rng.normal(model(truth), 0.01)
    best = least_squares(lambda p: model(p) - y, truth, xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 23)
    fit = srrfit.fit("cumsum(a[run]*exp(-k*x)) + b[run]", {"x": x, "run": run}, y)
    assert_allclose([fit.values, fit.stderr], [best.x, errors], 1e-4, 1e-7)
    assert_allclose(sum(term.value for term in fit.components().values()), model(fit.values))


def test_complex_data_are_convolved_in_each_plane(rng):
    x, g = np.linspace(0, 5, 40), np.array([0.2, 0.5, 0.3])
    y = np.convolve(2 * np.exp((-0.4 + 3j) * x), g)[:40] + rng.normal(0, 1e-3, 40)
    fit = srrfit.fit("convolve(a*exp((1j*w - k)*x), g)", {"x": x, "g": g}, y, [2, 2.9, 0.5])
    assert_allclose(fit.values, [2, 3, 0.4], 1e-3)


def test_a_table_keeps_its_own_length_and_is_saved(rng, tmp_path):
    x, xp = np.linspace(1, 9, 50), np.linspace(0, 10, 7)
    y = rng.normal(2 * np.interp(x - 0.3, xp, xp**2), 0.01)
    columns = {"x": x, "y": y, "xp": xp, "fp": xp**2}
    text = "y = a*interp(x - s, xp, fp)"
    fit = srrfit.fit(text, columns)
    padded = pd.DataFrame({name: pd.Series(values) for name, values in columns.items()})
    assert_same(srrfit.fit(text, padded), fit)
    assert_same(
        srrfit.fit(text, columns | {"x": da.from_array(x, 9), "y": da.from_array(y, 9)}), fit
    )
    expected = fit["a"].value * np.interp(4.4 - fit["s"].value, xp, xp**2)
    assert_allclose(reloaded(fit, tmp_path).predict(4.4).value, expected)
    assert_allclose(fit.invert(expected).value, 4.4)
    assert_allclose(fit.predict({"x": 4.4, "xp": xp, "fp": 2 * xp**2}).value, 2 * expected)
    with pytest.raises(ValueError, match=r"differ in length: .*fp has 6"):
        srrfit.fit(text, columns | {"fp": xp[1:]})


def test_rows_are_numbered_from_zero(rng):
    y = rng.poisson(900 * gauss(np.arange(40), 17, 3) + 1)
    expected = srrfit.fit("b + n*gauss(x, c, w)", np.arange(40), y, noise="poisson")
    text = "b + n*gauss(row(), c, w)"
    for given in (y, da.from_array(y, 15)):
        assert_same(srrfit.fit(text, None, given, noise="poisson"), expected)
    assert_same(srrfit.fit_many(text, None, [y[::-1], y], noise="poisson")[1], expected)
    assert srrfit.fit(text, None, y, noise="poisson").predict([3]) == expected.predict([3])


def test_the_command_line_reads_a_model_from_a_file(orbit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(orbit).to_csv("orbit.csv", index=False)
    (tmp_path / "model.txt").write_text(KEPLER)
    start = ["--start", "T=3,P=17,e=0.3"]
    assert main(["fit", "orbit.csv", "@model.txt", *start, "--save", "fit.json"]) == 0
    assert_same(srrfit.load("fit.json"), srrfit.fit(KEPLER, orbit, p0={"T": 3, "P": 17, "e": 0.3}))
    assert main(["predict", "fit.json", "t=3", "--of", "M"]) == 0
    assert main(["fit", "orbit.csv", "@none.txt"]) == 2
    assert "none.txt" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["Run #1", "a;b", "I(t)", "dI/dt", "Signal (mV)"])
def test_any_column_can_still_be_a_left_side(name):
    table = {"t": np.arange(4.0), name: np.array([1.0, 3.1, 4.9, 7.0])}
    assert_allclose(srrfit.fit(f"{name} = a\n + b*t", table).values, [1.03, 1.98])


def test_a_step_that_moves_with_the_fit_is_refused_inside_an_integral():
    x = np.linspace(0, 10, 30)
    y = x + 4.1 * np.maximum(x - 4.1, 0)
    with pytest.raises(ValueError, match="make its position a limit"):
        srrfit.fit("integral(a + c*(u > c), u, 0, x)", x, y)
    fit = srrfit.fit("integral(a + c*(u > 4.1), u, 0, x)", x, y)
    assert_allclose(fit.values, [1, 4.1], 1e-8)


@pytest.fixture
def blurred():
    t = 0.1 * np.arange(200)
    irf = 0.1 * srrfit.shapes.gauss(t, 5, 0.4)
    y = np.random.default_rng(1).normal(np.convolve(4000 * np.exp(-t / 4), irf)[:200], 5)
    return {"t": t, "irf": irf, "y": y}, "y = convolve(a*exp(-t/tau), irf)"


def test_some_rows_of_the_data_do_not_replace_its_tables(blurred):
    table, model = blurred
    fit, some = srrfit.fit(model, table), {name: a[[65, 100]] for name, a in table.items()}
    assert_allclose(fit.predict(some).value, fit.predict().value[[65, 100]])


@pytest.mark.parametrize("choice", [["--rows", "41-200"], ["--where", "t > 3.95"]])
def test_a_convolution_sees_the_rows_that_a_command_leaves_out(blurred, choice, tmp_path):
    (table, model), path, saved = blurred, tmp_path / "data.csv", tmp_path / "fit.json"
    np.savetxt(path, np.column_stack([*table.values()]), header="t irf y", comments="")
    assert main(["fit", str(path), model, *choice, "--save", str(saved)]) == 0
    fit = srrfit.fit(model, table | {"y": np.ma.array(table["y"], mask=table["t"] < 3.95)})
    assert_allclose(srrfit.load(saved).values, fit.values, 1e-6)


def test_a_table_in_another_unit_brings_a_warning():
    units, t = pytest.importorskip("pint").UnitRegistry(), np.linspace(0, 10, 21)
    table = {"t": t * units.hour, "at": 60 * t * units.minute, "T": 20 + t, "y": 40 + 2 * t}
    with pytest.warns(srrfit.FitWarning, match="in one unit"):
        srrfit.fit("y = a*interp(t, at, T)", table)
