"""Tables, derived quantities and figures for a paper."""

import csv
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import srrfit
from srrfit._cli import main

pyplot = pytest.importorskip("matplotlib.pyplot")
T = np.linspace(0, 5, 20)
STYLE = {
    "notation": "parentheses",
    "labels": {"k": "$k_1$"},
    "units": {"k": "1/min", "half life": "min"},
    "derived": {"half life": "log(2)/k"},
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def decay():
    y = np.random.default_rng(1).normal(3 * np.exp(-0.8 * T) + 1, 0.15)
    return srrfit.fit("a*exp(-k*t) + b", {"t": T}, y, sigma=0.15), y


@pytest.fixture
def runs():
    run = np.repeat([420, 450, 480], 20)
    y = np.random.default_rng(2).normal(run / 100 * np.exp(-np.tile(T, 3)), 0.02)
    return srrfit.fit("a[nm]*exp(-k*t)", {"t": np.tile(T, 3), "nm": run}, y)


def curves_in(axes):
    return [line for line in axes.lines if len(line.get_xdata()) > 100]


def test_parentheses_are_those_of_the_uncertainties_package():
    package, rng = pytest.importorskip("uncertainties"), np.random.default_rng(3)
    for value, width in zip(rng.normal(0, 30, 200), 10 ** rng.uniform(-4, 1.9, 200), strict=True):
        estimate = srrfit.Estimate(value, width / 2, width)
        assert f"{estimate:S}" == f"{package.ufloat(value, width):.2uS}"
    assert f"{srrfit.Estimate(8.03e-7, 1e-8, 4.9e-8):S}" == "8.03(49)e-07"


@pytest.mark.parametrize("form", ["text", "markdown", "latex", "html", "csv"])
def test_each_format_has_the_style(decay, form):
    fit = decay[0]
    text = fit.report(form, **STYLE).replace(r"\num{", "").replace("}(", "(")
    for wanted in ("$k_1$", "1/min", f"{fit['k']:S}", f"{fit.propagate('log(2)/k'):S}"):
        assert wanted in text
    if form != "csv":
        assert "parentheses are the 95" in text
        assert "one standard error" in fit.report(form, errors="stderr").split("\\bottomrule")[-1]


def test_columns_and_slips(decay):
    fit = decay[0]
    assert "| parameter | value | 95% uncertainty |" in fit.report(
        "markdown", columns=["value", "uncertainty"]
    )
    for slip in ({"labels": {"K": "x"}}, {"columns": ["error"]}, {"derived": {"x": "1/q"}}):
        with pytest.raises(ValueError, match=r"K|error|q"):
            fit.report(**slip)


def test_a_rounded_value_is_padded_and_never_cut(decay):
    for method in ("srr", "sensitivity", "shortest"):
        rounded = decay[0].round(method)
        rows = [line.split() for line in rounded.report().splitlines() if " ± " in line][1:4]
        for (_, value, _, width, *_), exact in zip(rows, rounded.values, strict=True):
            assert float(value) == exact
            assert len(width.lstrip("0.")) == 2
            assert len(value.partition(".")[2]) >= len(width.partition(".")[2])


def test_shared_parameters_come_first(runs):
    text = runs.report(derived={"area": "a/k"})
    assert text.index("\nk ") < text.index("\na[420]") < text.index("\narea[480]")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles(decay, tmp_path):
    table = decay[0].report("latex", **STYLE)
    page = f"\\documentclass{{article}}\\begin{{document}}\n{table}\n\\end{{document}}"
    (tmp_path / "page.tex").write_text(page)
    command = ["pdflatex", "-halt-on-error", "page.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, check=False).returncode == 0


def test_the_table_of_residuals(decay, runs):
    fit, y = decay
    table = fit.table()
    assert [*table] == ["t", "observed", "calculated", "residual", "normalised"]
    calculated = fit.predict().value
    assert_allclose([*table.values()], [T, y, calculated, y - calculated, (y - calculated) / 0.15])
    assert [*runs.table()][:2] == ["t", "nm"]
    robust = srrfit.fit(lambda x, a, b: a + b * x, T, y, robust="huber")
    assert_allclose(robust.table()["weight"], robust.robust_weights)
    assert_allclose(robust.table()["x"], T)
    days = np.datetime64("2024-03-01") + np.arange(20)
    assert (srrfit.fit("a + b*day", {"day": days}, y).table()["day"] == days).all()


def test_the_command_line(decay, tmp_path, capsys):
    data, listed = tmp_path / "data.csv", tmp_path / "residuals.csv"
    pd.DataFrame({"t": T, "y": decay[1]}).to_csv(data, index=False)
    style = ["--notation", "parentheses", "--unit", "k=1/min", "--derived", "half life=log(2)/k"]
    assert main(["fit", str(data), "y = a*exp(-k*t) + b", *style, "--residuals", str(listed)]) == 0
    assert f"{decay[0].propagate('log(2)/k'):S}" in capsys.readouterr().out
    rows = list(csv.DictReader(listed.read_text().splitlines()))
    assert_allclose([float(row["residual"]) for row in rows], decay[0].residuals, atol=1e-7)


def test_rounding_order(decay, tmp_path):
    fit = decay[0]
    assert fit.rounding_order == ()
    assert fit.round(order="last").rounding_order == ("b", "k", "a")
    rounded = fit.round()
    assert rounded.rounding_order[0] == fit.names[np.argmax(fit.stderr / abs(fit.values))]
    rounded.save(tmp_path / "fit.json")
    assert srrfit.load(tmp_path / "fit.json").rounding_order == rounded.rounding_order


def test_the_profile_of_a_formula(decay, runs):
    fit, y = decay
    assert_allclose(fit.profile("log(2)/k"), np.log(2) / np.array(fit.profile("k"))[::-1], 1e-4)
    other = srrfit.fit("area*k*exp(-k*x) + b", T, y, sigma=0.15)
    assert_allclose(fit.profile("a/k"), other.profile("area"), 1e-4)
    line = srrfit.fit("a + b*x", T, y)

    def above_limit(root):
        slope = (T - root) @ y / ((T - root) @ (T - root))
        limit = line.chi2 + (line["a"].uncertainty / line["a"].stderr * line.dse) ** 2
        return ((y - slope * (T - root)) ** 2).sum() - limit

    best = line.propagate("-a/b").value
    ends = optimize.brentq(above_limit, 3, best), optimize.brentq(above_limit, best, 30)
    assert_allclose(line.profile("-a/b"), ends, 1e-4)
    area = runs.propagate('a["450"]/k')
    assert np.ptp(runs.profile('a["450"]/k')) / 2 == pytest.approx(area.uncertainty, 0.01)


def test_a_family_propagates_and_inverts_by_member(runs):
    each = runs.propagate([f'a["{nm}"]/k' for nm in (420, 450, 480)])
    for text in ("a/k", "a[nm]/k"):
        assert_allclose(runs.propagate(text).value, each.value)
        assert_allclose(runs.propagate(text).covariance, each.covariance)
    found, expected = runs.invert(2, group=450), runs.propagate('log(a["450"]/2)/k')
    assert_allclose([found.value, found.stderr], [expected.value, expected.stderr], 1e-6)
    with pytest.raises(ValueError, match="give group"):
        runs.invert(2)


def test_a_batch_propagates_predicts_and_plots():
    y = np.random.default_rng(4).normal(np.arange(1, 7).reshape(2, 3, 1) * np.exp(-T), 0.02)
    y[1, 2] = np.nan
    with pytest.warns(srrfit.FitWarning, match="1 of 6"):
        fits = srrfit.fit_many("a*exp(-k*x)", T, y)
    area, at = fits.propagate("a/k"), fits.predict([1.0, 2.0])
    assert area.stderr[1, 0] == pytest.approx(fits[1, 0].propagate("a/k").stderr)
    assert_allclose(at.uncertainty[0, 1], fits[0, 1].predict([1.0, 2.0]).uncertainty)
    assert np.isnan(area.value[1, 2])
    assert [axes.get_title() for axes in fits.plot().axes[:3]] == ["a", "k", "DSE"]
    assert [len(curves_in(axes)) for axes in fits.plot("curves").axes] == [1] * 5


@pytest.mark.parametrize(("levels", "n_axes"), [(4, 2), (15, 3)])
def test_a_curve_for_each_level(levels, n_axes):
    table = {"I": np.arange(levels).repeat(20), "S": np.tile(T, levels), "E": np.ones(20 * levels)}
    y = np.random.default_rng(5).normal(table["S"] / (1 + table["I"] + table["S"]), 0.01)
    fit = srrfit.fit("V*E*S/(K*(1 + I/Ki) + S)", table, y)
    for figure in (fit.plot(), fit.plot(x="S", by="I")):
        assert (len(curves_in(figure.axes[0])), len(figure.axes)) == (levels, n_axes)
    assert len(curves_in(fit.plot(x="I").axes[0])) == 20


@pytest.mark.parametrize("axis", [0, 1])
def test_several_responses_of_a_function_are_curves(axis):
    def both(x, a, k):
        return np.stack([a * np.exp(-k * x), a - a * np.exp(-k * x)], axis)

    fit = srrfit.fit(both, T, np.random.default_rng(6).normal(both(T, 2, 1), 0.02), [2, 1])
    first, second = curves_in(fit.plot().axes[0])
    assert_allclose(first.get_ydata() + second.get_ydata(), fit["a"].value)


def test_peaks_stand_on_the_background():
    x = np.linspace(15000, 15010, 90)
    y = np.random.default_rng(7).normal(4 * (x - 15000) + 50 * np.exp(-((x - 15004) ** 2)), 0.5)
    fit = srrfit.fit("a + b*x + h*exp(-((x - c)/w)^2)", x, y)
    background, peak, whole = (c.get_ydata() for c in curves_in(fit.plot(components=True).axes[0]))
    assert abs(background).max() < 45
    assert_allclose(peak, whole, atol=1e-8)


def test_zero_doses_dates_and_results():
    dose = np.r_[0, np.geomspace(0.1, 30, 6)].repeat(3)
    y = np.random.default_rng(8).normal(90 / (1 + dose / 2), 2)
    fit = srrfit.fit("top/(1 + x/half)", dose, y)
    above, below = fit.plot(log="x", results=True).axes
    assert above.get_xlim()[0] < above.lines[0].get_xdata().min() < 0.1
    assert below.get_xticklabels()[0].get_text() == "0"
    assert "half = " in above.get_legend().get_texts()[-1].get_text()
    dated = srrfit.fit("a + b*day", {"day": np.datetime64("2024-03-20") + np.arange(21)}, y)
    assert "Apr" in [label.get_text() for label in dated.plot().axes[1].get_xticklabels()]


def test_nyquist_family_and_profile(decay, runs):
    w = np.geomspace(1, 1e5, 30)
    z = 20 + 400 / (1 + 2e-3j * w) + np.random.default_rng(9).normal(size=30)
    (arc,) = curves_in(srrfit.fit("r + R/(1 + 1j*x*tau)", w, z).plot("nyquist").axes[0])
    assert arc.get_ydata().max() == pytest.approx(200, 0.01)
    drawn = runs.plot("family").axes[0].lines[0]
    assert_allclose(drawn.get_xydata().T, [[420, 450, 480], runs["a"].value])
    profile, _, limit = decay[0].plot("profile").axes[1].lines
    at_ends = np.interp(decay[0].profile("k"), *profile.get_data())
    assert_allclose(at_ends, limit.get_ydata(), 0.01)
