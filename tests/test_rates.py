"""Rate equations, against closed forms and against SciPy at a tight tolerance."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import srrfit
from kinetics import SYSTEMS
from srrfit._cli import main
from srrfit._input.formula import Formula
from srrfit._models.rows import build_program
from srrfit._models.sources import ProgramModel

T = np.linspace(0, 12, 25)


@pytest.mark.parametrize("name", SYSTEMS)
def test_curves_and_errors_agree_with_scipy(name):
    system = SYSTEMS[name]
    table, sigma = system.data(1)
    fit = srrfit.fit(system.text, table, p0=system.truth, sigma=sigma, absolute_sigma=True)
    values = np.array([fit[name].value for name in system.truth])
    places, errors = list(system.observed.values()), np.array([*sigma.values()])[:, None]

    def weighted(p):
        return (system.solution(p)[places] / errors).ravel()

    found = [fit.predict(of=name).value for name in system.observed]
    assert_allclose((found / errors).ravel(), weighted(values), atol=2e-5)
    steps = 1e-5 * np.diag(values)
    slopes = np.transpose([(weighted(values + h) - weighted(values - h)) / 2e-5 for h in steps])
    expected = abs(values) * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    assert_allclose([fit[name].stderr for name in system.truth], expected, 1e-3)
    assert_allclose(srrfit.fit(system.text, table, sigma=sigma).chi2, fit.chi2, 1e-5)


def pulse(t, a, b):
    return np.where(
        t < 5 * a, 0, 1e3 * -np.expm1(-b * (np.minimum(t, 5 * a + 1e-3) - 5 * a)) / b
    ) * np.exp(-b * np.maximum(t - 5 * a - 1e-3, 0))


def filled(t, a, b):
    """Fast up to 1, and slowly from there."""
    return np.where(t < 1 / a, a * t, 1 + b * (t - 1 / a))


@pytest.mark.parametrize(
    ("equations", "function"),
    [
        ("dy/dt = -a*y; y(5) = b", lambda t, a, b: b * np.exp(-a * (t - 5))),
        ("dy/dt = -b*y; y(a) = 2", lambda t, a, b: 2 * np.exp(-b * (t - a))),
        (
            "dy/dt = a*(1 - y) + b*0; y(0) = 1 + (b - 0.6)",
            lambda t, a, b: 1 + (b - 0.6) * np.exp(-a * t),
        ),
        (
            "dy/dt = -1e9*(y - sin(a*t)); y(0) = b*0",
            lambda t, a, b: np.sin(a * t - a * 1e-9) * (t > 0),
        ),
        ("dy/dt = a*t^7*b; y(0) = 0", lambda t, a, b: a * b * t**8 / 8),
        ("dy/dt = 1e3*where((t > 5*a) & (t < 5*a + 1e-3), 1, 0) - b*y; y(0) = 0", pulse),
        ("dy/dt = 1e3*(heaviside(t - 5*a) - heaviside(t - 5*a - 1e-3)) - b*y; y(0) = 0", pulse),
        ("dy/dt = 1e3*(abs(t - 5*a - 5e-4) < 5e-4) - b*y; y(0) = 0", pulse),
        ("dy/dt = where(y < 1, a, b); y(0) = 0", filled),
        ("dy/dt = where(y > 0, -a, 0); y(0) = 9*b", lambda t, a, b: np.maximum(9 * b - a * t, 0)),
        ("dy/dt = a*interp(t - b, xp, fp); y(0) = 0", lambda t, a, b: 1e-4 * a * (t > 3 + b)),
        (
            "dy/dt = gauss(t, 6*a, b/20); y(0) = 0",
            lambda t, a, b: srrfit.shapes.emg(t, 6 * a, b / 20, 1e12) * 1e12,
        ),
        ("dy/dt = -root(u^3 - y^3, u, 0, 9)*a; y(0) = b", lambda t, a, b: b * np.exp(-a * t)),
        (
            "dz/dt = -a*z; dy/dt = a*z(t); z(0) = b; y(0) = 1 - z(0)",
            lambda t, a, b: 1 - b * np.exp(-a * t),
        ),
        (
            "dz/dt = -a*z; dy/dt = 1e-20*z; z(0) = b*1e9; y(0) = 0",
            lambda t, a, b: -1e-11 * b / a * np.expm1(-a * t),
        ),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_values_and_sensitivities_follow_closed_forms(equations, function):
    t, point = np.random.default_rng(0).permutation(np.r_[T + 0.03, 0, 5, 5]), np.array([1.3, 0.6])
    tables = {"xp": np.array([0, 3, 3.0001, 3.0002, 20]), "fp": np.array([0, 0, 1, 0, 0.0])}
    program = build_program(Formula(f"{equations}; y"), ["t"], ["a", "b"], tables=tables)
    values, slopes = ProgramModel(program, t[:, None], 2).table(point, True)
    expected = function(t, *point)
    assert_allclose(values, expected, 1e-7, 1e-7 * abs(expected).max())
    for j, h in enumerate(1e-6 * np.eye(2)):
        exact = (function(t, *(point + h)) - function(t, *(point - h))) / 2e-6
        assert_allclose(slopes[:, j], exact, 1e-4, 1e-5 * abs(expected).max())


ENZYME = """
    dS/dt = -V*S/(K + S)
    S(0) = load                              # a column: each run has its own
    absorbance = e*(load - S) + b[run]
"""


def substrate(t, load, V, K):
    order = np.argsort(t)
    found = solve_ivp(
        lambda _, S: -V * S / (K + S), (0, t.max()), [load], t_eval=t[order], rtol=1e-11, atol=1e-13
    )
    return found.y[0][np.argsort(order)]


@pytest.fixture
def runs(rng):
    frames = []
    for k, load in enumerate([0.5, 1, 2, 4, 4]):
        y = 0.8 * (load - substrate(T, load, 0.7, 1.1)) + 0.1 * k
        frames.append(
            pd.DataFrame({"t": T, "load": load, "run": f"r{k}", "absorbance": rng.normal(y, 0.01)})
        )
    return pd.concat(frames, ignore_index=True).sample(frac=1, random_state=0)


def test_runs_are_trajectories(runs, tmp_path):
    fit = srrfit.fit(ENZYME, runs)
    assert (abs(fit.values[:3] - [0.7, 1.1, 0.8]) < 4 * fit.stderr[:3]).all()
    assert "along 4 trajectories" in str(fit)
    fit.round().save(tmp_path / "fit.json")
    for one in (fit, srrfit.load(tmp_path / "fit.json")):
        found = one.predict({"t": T[::-1], "load": 3}, of="S").value
        assert_allclose(found, substrate(T[::-1], 3, *one.values[:2]), 1e-7)
    assert_allclose(np.diff(fit.profile("K")) / 2, fit["K"].uncertainty, 0.02)
    assert_allclose(fit.monte_carlo(60, 1).samples.std(axis=0), fit.stderr, 0.35)
    own = srrfit.fit(ENZYME.replace("V*", "V[run]*"), runs, p0={"V": 0.7, "K": 1, "e": 1})
    assert "along 5 trajectories" in str(own)
    assert own.chi2 < fit.chi2


RATES, CLOSED = "dy/dt = -k*(y - b); y(0) = a + b", "a*exp(-k*t) + b"


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"noise": "poisson"},
        {"sigma": "1 + 0.1*fitted"},
        {"sigma": 50 * 0.5 ** abs(np.subtract.outer(T, T))},
        {"sigma": 7, "sigma_x": 0.05},
        {"robust": "bisquare"},
        {"bounds": {"b": (6, None)}},
        {"tied": {"k": "1/tau"}},
        {"priors": {"k": (0.4, 0.01)}},
    ],
    ids=lambda keywords: "".join(keywords),
)
def test_every_noise_and_option_gives_the_fit_of_the_closed_form(keywords, rng):
    table = {"t": T, "y": rng.poisson(200 * np.exp(-0.4 * T) + 5).astype(float)}
    expected = srrfit.fit(f"y = {CLOSED}", table, **keywords)
    fits = [srrfit.fit(RATES, table, **keywords)]
    if np.ndim(keywords.get("sigma")) < 2:
        fits.append(
            srrfit.fit(RATES, {n: da.from_array(a, 9) for n, a in table.items()}, **keywords)
        )
    if "sigma_x" not in keywords:
        fits.append(
            srrfit.fit_many(RATES, {"t": T, "y": np.array([table["y"]] * 2)}, **keywords)[1]
        )
    for fit in fits:
        for name in expected.names:
            assert_allclose(fit[name].value, expected[name].value, 1e-4)
            assert_allclose(fit[name].stderr, expected[name].stderr, 1e-3)


def test_a_plain_array_is_the_time_and_dates_are_counted(rng):
    y = rng.normal(9 * np.exp(-0.4 * T), 0.01)
    fit = srrfit.fit("dN/dday = -k*N; N(0) = a; N", T, y)
    assert_allclose(fit.invert(4.5).value, fit.propagate("log(a/4.5)/k").value)
    days = np.datetime64("2024-03-01") + np.arange(25)
    dated = srrfit.fit("dN/dday = -k*N; N(0) = a", {"day": days, "N": y})
    assert_allclose(dated.chi2, fit.chi2, 1e-6)
    assert_allclose(dated.predict(days[4:5]).value, fit.predict([2.0]).value, 1e-7)


def test_an_input_that_varies_in_time(rng):
    heat = np.interp(T, [0, 3, 4, 12], [0, 5, 0, 1])
    exact = solve_ivp(
        lambda t, y: 2 * np.interp(t, T, heat) - 0.7 * y,
        (0, 12),
        [0],
        t_eval=T,
        rtol=1e-10,
        atol=1e-12,
    )
    table = {"t": T, "heat": heat, "y": rng.normal(exact.y[0], 1e-4)}
    fit = srrfit.fit("dy/dt = g*interp(t, t, heat) - k*y; y(0) = 0", table)
    assert_allclose(fit.values, [2, 0.7], 1e-4)
    assert "along 1 trajectory" in str(fit)
    with pytest.warns(srrfit.FitWarning, match="heat.*interp") as caught:
        srrfit.fit("dy/dt = g*heat - k*y; y(0) = 0", table, p0=[2, 0.7])
    assert caught[0].message.code == "varying_input"


def test_many_trajectories_have_the_same_bits_as_one(rng):
    loads = np.linspace(1, 5, 40)
    table = {"t": np.tile(T, 40), "load": loads.repeat(25)}
    table["S"] = rng.normal(table["load"] * np.exp(-table["t"] / 3), 0.1)
    fit = srrfit.fit("dS/dt = -V*S/(K + S); S(0) = load", table, p0=[3, 9], fixed=["K"])
    assert (fit.predict().value[-25:] == fit.predict({"t": T, "load": 5.0}).value).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dy/dt = -k*y", "the state y has no initial value"),
        ("dy/dt = -k*z; dz/dt = y; y(0) = 1", "character 15: the state z has no initial value"),
        ("dy/dt = -k*y; y(0) = 1; y(1) = 2", "defined twice"),
        ("dy/dt = -k*y; dz/ds = y; y(0) = 1; z(0) = 1", "same column"),
        ("dy/dt = -k*z; dz/dt = y; y(0) = 1; z(1) = 1", "same time"),
        ("dy/dt = -k*z; dz/dt = y; y(0) = z; z(0) = y", "circle"),
        ("dy/dtime = -k*y; y(0) = 1", "rates are by time, which is no column"),
        ("dy/dt = -k*y(t - 1); y(0) = 1", "present time"),
        ("dy/dt = -k*cumsum(y); y(0) = 1", "whole column"),
        ("dz/dt = -k*z; z(0) = 1", "no statement is observed"),
        ("dy/dt = k*y^2; y(0) = 0.25", r"integration failed at t = (4|3\.9999)"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        srrfit.fit(text, {"t": T, "y": np.exp(-T)}, p0={"k": 1})


def test_a_trial_that_blows_up_is_outside_the_domain(rng):
    table = {"t": T, "y": rng.normal(1 / (1 - 0.08 * T), 0.01)}
    for p0 in ([0.001], None):
        assert_allclose(srrfit.fit("dy/dt = k*y^2; y(0) = 1", table, p0=p0).values, 0.08, 1e-4)


def test_the_command_line_and_the_plot(runs, tmp_path):
    runs.to_csv(tmp_path / "runs.csv", index=False)
    saved, picture = tmp_path / "fit.json", tmp_path / "fit.png"
    assert (
        main(
            [
                "fit",
                str(tmp_path / "runs.csv"),
                ENZYME,
                "--save",
                str(saved),
                "--plot",
                str(picture),
            ]
        )
        == 0
    )
    fit = srrfit.fit(ENZYME, runs)
    assert_allclose(srrfit.load(saved).values, fit.values, 1e-4, 1e-6)
    curves = [line for line in fit.plot().axes[0].lines if len(line.get_xdata()) > 100]
    assert len(curves) == 5


def test_dates_count_from_the_time_of_the_rates_in_any_order_of_lines():
    t, logged, first = np.arange(30), np.arange(-3, 35), np.datetime64("2024-03-01")
    y = np.random.default_rng(1).normal(14 + 3 * t + 6 * np.exp(-0.5 * t), 0.1)
    table = {"t": first + t, "at": first + logged, "T": 20.0 + 3 * logged, "y": y}
    fit = srrfit.fit("U = interp(t, at, T); dy/dt = k*(U - y); y(0) = y0", table)
    assert abs(fit["y0"].value - 20) < 0.3


def test_runs_that_make_one_table_bring_a_warning():
    t, run = np.r_[np.arange(11.0), np.arange(11.0) + 0.25], np.arange(22) // 11
    heat = 30.0 + 30 * run
    table = {"t": t, "T": heat, "run": run, "y": heat + (20 - heat) * np.exp(-0.5 * t)}
    with pytest.warns(srrfit.FitWarning, match="list of sets"):
        srrfit.fit("dy/dt = k*(interp(t, t, T) - y); y(0) = y0[run]", table, p0=[0.5, 20])
