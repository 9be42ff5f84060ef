import json
import subprocess
import sys

import numpy as np
import pytest

import srrfit
from reference import ROOT
from srrfit._cli import main

FILE, MODEL = ROOT / "examples" / "decay.csv", "signal = a + b*exp(-c*t)"
T, SIGNAL, ERROR = np.loadtxt(FILE, delimiter=",", skiprows=2).T


@pytest.fixture
def command(capsys):
    def call(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("flags", "rows", "options"),
    [
        ("--sigma error", slice(None), {"sigma": ERROR}),
        (
            "--sigma 0.1 --absolute-sigma --rows 3-20",
            slice(2, 20),
            {"sigma": 0.1, "absolute_sigma": True},
        ),
        ("--sigma 0.01*sqrt(col2) --where t<=3", slice(13), {"sigma": 0.01 * SIGNAL[:13] ** 0.5}),
        ("--fix a=0.3 --start b=2,c=0.5", slice(None), {"fixed": {"a": 0.3}}),
        (
            "--tie a=b/6 --bound c=:0.7",
            slice(None),
            {"tied": {"a": "b/6"}, "bounds": {"c": (None, 0.7)}},
        ),
        ("--prior c=1:2 --robust huber", slice(None), {"priors": {"c": (1, 2)}, "robust": "huber"}),
    ],
)
def test_options_mean_what_they_do_in_python(command, flags, rows, options):
    status, output, _ = command("fit", FILE, MODEL, "--format", "json", *flags.split())
    fit, saved = srrfit.fit("a + b*exp(-c*x)", T[rows], SIGNAL[rows], **options), json.loads(output)
    assert (status, saved["format_version"], saved["n_data"]) == (0, 1, fit.n_data)
    found = [(entry["value"], float(entry["uncertainty"])) for entry in saved["parameters"]]
    np.testing.assert_allclose(found, np.transpose([fit.values, fit.uncertainty]), rtol=1e-5)


def test_from_a_file_to_a_figure_and_a_prediction(command, tmp_path):
    saved, figure = tmp_path / "fit.json", tmp_path / "fit.png"
    status, output, _ = command(
        "fit", FILE, MODEL, "--round", "srr", "--save", saved, "--plot", figure
    )
    assert status == 0 and "25 data used" in output and figure.read_bytes()[1:4] == b"PNG"
    table = np.loadtxt(command("predict", saved, "t=7,8")[1].splitlines(), skiprows=1)
    expected = srrfit.fit("a + b*exp(-c*x)", T, SIGNAL).round().predict([7, 8])
    np.testing.assert_allclose(table.T[[1, 3]], [expected.value, expected.uncertainty], rtol=5e-3)
    assert command("predict", saved, "x=7")[0] == 2
    assert "25 rows x 3 columns, on lines 3-27\nlines skipped: 1-2" in command("show", FILE)[1]


def test_standard_input():
    arguments = [sys.executable, "-m", "srrfit", "fit", "-", "col2 = a + b*col1", "--round", "srr"]
    done = subprocess.run(
        [*arguments, "--format=csv"], input=b"1 5\n2 7\n3 9\n", capture_output=True
    )
    assert [line.split(b",")[1] for line in done.stdout.splitlines()] == [b"value", b"3", b"2"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ["level = a + b*tmie"],
            "'tmie' in the formula is close to the column 'time'.*columns are",
        ),
        (["level = a*time + b*tim^2"], "close to the column 'time'"),
        (["level = a + b*col9"], "close to the column"),
        (["level = a + b*x"], "uses no column; the columns are time, level, sigma, note"),
        (["levle = a + b*time"], "'levle', which is no column"),
        (["level = a*exp(-time/sigma)", "--sigma", "sigma", "--rows", "1"], "--start sigma=1"),
        (["level = a + b*note"], "holds text"),
        (
            ["level = a + b*time", "--sigma", "sigma"],
            "line 4: column 'sigma' is empty.*--omit-missing",
        ),
        (["level = a*time", "--omit-missing", "--sigma", "sigma"], "sigma on line 3 is 0"),
        (["level = a*log(time)", "--rows", "1,2"], "for line 2"),
        (["level = a*exq(time)"], "character 11.*did you mean 'exp'"),
        (["level = a*time", "--rows", "9"], "within 1-4"),
        (["level = a*time", "--start", "a=one"], "needs a number"),
        (["level = a*time", "--round", "most"], "invalid choice"),
        (["level = a*time", "--save", "no/such/folder"], "folder that exists"),
        (["level = a*time", "--save", "data.csv"], "overwrite the data"),
    ],
)
def test_bad_input_gets_one_line(command, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text("time,level,sigma,note\n0,1,1,a\n1,3,0,b\n2,5,,c\n3,8,1,d\n")
    status, output, complaint = command("fit", "data.csv", *arguments)
    assert (status, output, complaint.count("\n")) == (2, "", 1)
    with pytest.raises(ValueError, match=message):
        raise ValueError(complaint)


def test_other_exit_statuses(command):
    status, output, complaint = command(
        "fit", FILE, MODEL, "--start", "a=0,b=1,c=3", "--max-cycles", 1
    )
    assert (status, output) == (1, "") and "did not converge" in complaint
    assert command("show", "missing.csv") == (
        2,
        "",
        "srrfit: missing.csv: No such file or directory\n",
    )
    assert command("fit", FILE, "signal = S*exp(-(t - t0)^2/w)", "--fix", "w=9")[0] == 0
    assert "examples:" in command("fit", "--help")[1]
