"""Reports in every format, figures, and saved fits."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

import srrfit
from dropin import run
from reference import ROOT, legacy_problem
from simulated import DECAY, START, decay, decay_data, linear_data
from srrfit._analysis.notation import written
from srrfit._output.formats import FORMATS
from srrfit._output.storage import digest

NAMES = ["=1+2", "<b>&|x_1", "\\input{a}$%#^~", "ω₁é [ж]*"]


@pytest.fixture
def awkward(rng):
    return srrfit.fit_linear(*linear_data(rng), names=NAMES, fixed={"=1+2": 1e-30})


def test_printed_values_reproduce_the_fit():
    hf = legacy_problem("hf_dunham")
    fit = srrfit.fit_linear(hf.design, hf.y, hf.sigma, names=hf.names)
    values = [float(row["value"]) for row in csv.DictReader(fit.report("csv").splitlines())]
    assert (((hf.y - hf.design @ values) / hf.sigma) ** 2).sum() < 1.0001 * fit.chi2
    report = str(fit.round())
    shown = re.findall(r"^Y\w+ +\(?(\S+) ± [\d.]+\)?(e\S+)?", report, re.M)
    assert [float("".join(parts)) for parts in shown] == list(fit.round().values)
    for phrase in ("95% uncertainty", "sensitivity", "scaled by the DSE", "Y40 and Y50", "p = "):
        assert phrase in report
    assert "112 digits; DSE 0.9695 before, 0.9719 after" in report


@pytest.mark.parametrize(
    ("value", "uncertainty", "place", "expected"),
    [
        (4138.38758, 0.0027, -5, "4138.38758 ± 0.0027"),
        (-1.1e-19, 5.1e-20, None, "(-1.10 ± 0.51)e-19"),
        (0.8, 0.049, -2, "0.800 ± 0.049"),
        (1504, 234, None, "1500 ± 230"),
        (-0.001, 0.0996, None, "0.00 ± 0.10"),
        (12.5, 0, None, "12.5"),
        (1e300, 1e-300, None, None),
        (2, float("inf"), None, "2 ± inf"),
    ],
)
def test_notation(value, uncertainty, place, expected):
    text = str(written(value, uncertainty, place))
    assert text == expected or (expected is None and text.endswith("e+300"))


def test_a_rounded_value_keeps_its_last_zero():
    y = 0.8 + 0.05 * np.array([-1, 1] * 4)
    fit = srrfit.fit("c", None, y, sigma=0.07, absolute_sigma=True)
    assert fit.round().text == ("0.8",) and " 0.800 ± 0.049 " in str(fit)
    assert " 0.800 ± 0.049 " in str(fit.round("uncertainty"))
    assert " 0.800 ± 0.049 " in str(fit.round())  # the last parameter goes to its sensitivity


def test_an_estimate_acts_as_a_number():
    c = srrfit.Estimate(0.80312, 0.0245, 0.04901)
    assert (float(c), str(c), f"{c:.2f}", f"{c:.1u}") == (
        0.80312,
        "0.803 ± 0.049",
        *["0.80 ± 0.05"] * 2,
    )
    assert f"{c:>+16}|{c:.1e}" == "  +0.803 ± 0.049|8.0e-01 ± 4.9e-02"
    pair = srrfit.Estimate(np.array([1, 2.5]), np.ones(2), np.array([0.1, 2]))
    assert str(pair) == "[1.00 ± 0.10, 2.5 ± 2.0]"
    with pytest.raises(TypeError, match="2 values"):
        float(pair)


def test_names_stay_text(awkward):
    cells = [row[0].text for row in ElementTree.fromstring(awkward._repr_html_()).iter("tr")]
    assert cells[1:] == NAMES
    assert [row[0] for row in csv.reader(awkward.report("csv").splitlines())][1:3] == [
        "'=1+2",
        NAMES[1],
    ]
    assert r"| &lt;b&gt;&amp;\|x\_1 |" in awkward.report("markdown")
    assert r"\textbackslash{}input\{a\}\$\%\#" in awkward.report("latex")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("packages", ["", r"\usepackage{siunitx,booktabs}"])
def test_the_latex_table_compiles(awkward, tmp_path, packages):
    if packages and subprocess.run(["kpsewhich", "siunitx.sty"], capture_output=True).returncode:
        pytest.skip("needs siunitx")
    body = awkward.report("latex") + awkward.round().report("latex")
    (tmp_path / "t.tex").write_text(
        f"\\documentclass{{article}}{packages}\\begin{{document}}\n{body}\\end{{document}}"
    )
    run("pdflatex", "-halt-on-error", "t.tex", cwd=tmp_path, errors="replace")
    assert (tmp_path / "t.pdf").exists()


def test_figures(rng, awkward, tmp_path):
    x, y = decay_data(rng)
    envelope = np.ones(40)
    for model in (DECAY, decay, lambda x, a, b, c: envelope * decay(x, a, b, c)):
        fit = srrfit.fit(model, x, y, START, 0.01)
        above, below = fit.plot().axes
        curve = above.lines[-1].get_xydata().T
        np.testing.assert_allclose(curve[1], decay(curve[0], *fit.values))
        np.testing.assert_allclose(below.lines[-1].get_ydata(), fit.residuals / 0.01)
    assert len(awkward.plot().axes) == 1
    figure = awkward.plot("correlation")
    assert (figure.axes[0].images[0].get_array() == awkward.correlation).all()
    figure.savefig(tmp_path / "correlation.png")


def test_figures_on_given_axes(rng):
    t, y = decay_data(rng)
    table = {"t (s)": t + 1, "signal (mV)": y}
    fit = srrfit.fit("signal = a + b*exp(-c*t)", table)
    figure, (one, above, below) = plt.subplots(3)
    assert fit.plot(ax=one, log="xy", components=True) is figure and len(figure.axes) == 3
    assert (one.get_xlabel(), one.get_ylabel()) == ("t (s)", "signal (mV)")
    assert (one.get_xscale(), one.get_yscale()) == ("log", "log")
    assert {"a", "b*exp(-c*t)", "fit"} <= set(one.get_legend_handles_labels()[1])
    fit.plot(ax=[above, below])
    np.testing.assert_allclose(below.lines[-1].get_ydata(), fit.residuals)
    with pytest.raises(ValueError, match="log"):
        fit.plot(log="z")


def test_the_figure_of_an_image(rng):
    v, u = np.mgrid[:6, :9]
    fit = srrfit.fit("a + b*u*v", {"u": u, "v": v}, image := rng.normal(u * v))
    shown = [axes.collections[0].get_array() for axes in fit.plot().axes[:3]]
    np.testing.assert_allclose(shown, [image, image - fit.residuals, fit.residuals])


def test_a_missing_extra_gets_one_line(awkward, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    (tmp_path / "a.xlsx").write_bytes(b"PK\x03\x04")
    with pytest.raises(ImportError, match=r"pip install matplotlib$"):
        awkward.plot()
    with pytest.raises(ImportError, match=r"pip install openpyxl$"):
        srrfit.read_table(tmp_path / "a.xlsx")


FITS = {
    "formula": lambda x, y: srrfit.fit(DECAY, x, y, START, np.where(x > 0, 0.01, np.inf)),
    "rounded": lambda x, y: srrfit.fit(DECAY, x, y, START, robust="huber").round("shortest"),
    "function": lambda x, y: srrfit.fit(decay, x, y, START, bounds={"a": (0.4, 1)}, trace=False),
    "linear": lambda x, y: srrfit.fit_linear(np.vander(x, 6), y, 10 ** (-x), confidence=0.9),
    "linear, rounded": lambda x, y: srrfit.fit("a + b*x + c*x^2", x, y).round(),
    "linear, robust": lambda x, y: srrfit.fit("a + b*x + c*x^2", x, y, robust="watson", sigma=1),
    "linear, constrained": lambda x, y: srrfit.fit_linear(
        np.vander(x, 5),
        y,
        fixed={0: 0},
        tied={1: "-p2/12"},
        bounds={4: (0, 2)},
        priors={3: (-1, 1)},
    ),
    "singular": lambda x, y: srrfit.fit("a + b + c*x", x[:2], y[:2], priors={"c": (0, 1)}),
}


@pytest.mark.filterwarnings("ignore::srrfit.FitWarning")
@pytest.mark.parametrize("kind", FITS)
def test_a_saved_fit_comes_back_to_the_bit(rng, tmp_path, kind):
    fit, path = FITS[kind](*decay_data(rng)), tmp_path / "fit.json"
    fit.save(path)
    text, loaded = path.read_text(), srrfit.load(path)
    json.loads(text, parse_constant=pytest.fail)
    for name in ("values", "stderr", "uncertainty", "sensitivity", "covariance", "chi2", "dse"):
        assert (
            np.asarray(getattr(loaded, name)).tobytes() == np.asarray(getattr(fit, name)).tobytes()
        )
    assert all(loaded.report(format) == fit.report(format) for format in FORMATS)
    assert loaded.propagate(f"2*{fit.names[2]}") == fit.propagate(f"2*{fit.names[2]}")
    if kind in ("formula", "rounded"):
        assert loaded.predict([7, 8]) == fit.predict([7, 8])
        with pytest.raises(ValueError, match="no data"):
            loaded.round()
    if kind.startswith("linear"):
        assert loaded.round().text == fit.round().text
        assert loaded.round("shortest").dse <= loaded.round().dse
    loaded.save(path)
    assert path.read_text() == text and os.listdir(tmp_path) == ["fit.json"]


def test_a_failed_save_keeps_the_old_file(awkward, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"fit\.json"):
        awkward.save(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["fit.json"]


def test_files_of_version_1_open_for_good():
    line = srrfit.load(ROOT / "tests" / "saved" / "line-1.json")
    np.testing.assert_allclose(
        [*line.unrounded.values, line.unrounded.chi2], [1 / 2, 19 / 14, 1 / 14]
    )
    assert line.text == ("0", "1.52") and "3 data used" in str(line)
    assert line.round().text == ("0.5", "1.357")  # the saved digits are over the budget
    assert line.unrounded.predict(0).stderr == pytest.approx((3 / 28) ** 0.5)
    decayed = srrfit.load(ROOT / "tests" / "saved" / "decay-1.json")
    assert decayed.predict({"t": 7}).value == pytest.approx(0.3376, abs=0.005)


@pytest.mark.parametrize(
    ("name", "at", "value", "phrase"),
    [
        ("counts-2", 0, 6, "deviance"),
        ("complex-2", 2, 2 + 6j, "imaginary"),
        ("dates-2", "2024-03-05", 9, "days since 2024-03-01"),
        ("x-errors-1", 4, 9, "errors in x"),
        ("tie-1", 4, 9, "tied to 1/tau"),
    ],
)
def test_files_of_each_kind_open_for_good(name, at, value, phrase):
    loaded = srrfit.load(ROOT / "tests" / "saved" / f"{name}.json")
    assert loaded.predict(at).value == pytest.approx(value, 0.02)
    assert phrase in loaded.report() and np.isfinite([loaded.r_squared, loaded.aic]).all()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "damaged"),
        (lambda text: "[]", "not a saved fit"),
        (lambda text: text.replace('"dof": 1', '"dof": 2'), "checksum"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "upgrade"),
    ],
)
def test_damaged_and_later_files(tmp_path, damage, message):
    (tmp_path / "f").write_text(damage((ROOT / "tests" / "saved" / "line-1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        srrfit.load(tmp_path / "f")


@pytest.mark.parametrize(
    ("was", "now", "message"),
    [
        ('"bounds": ["-inf", "inf"]', '"bounds": ["-inf", 0]', "outside its bounds"),
        ('"n_data": 3', '"n_data": 0', "no data"),
        ('"correlation":', '"correlation": "", "unused":', "damaged"),
    ],
)
def test_an_impossible_fit_is_refused_despite_its_checksum(tmp_path, was, now, message):
    text = (ROOT / "tests" / "saved" / "line-1.json").read_text()
    document = json.loads(text.replace(was, now, 1))
    (tmp_path / "f").write_text(json.dumps(document | {"checksum": digest(document)}))
    with pytest.raises(ValueError, match=message):
        srrfit.load(tmp_path / "f")
