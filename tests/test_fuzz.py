"""Mutated input gives a result or a clear error. SRRFIT_FUZZ sets the number of rounds."""

import io
import json
import os
import random
import re
import traceback
from contextlib import contextmanager, suppress

import numpy as np
import pytest

import srrfit
from reference import NIST_FORMULAS, ROOT
from srrfit._output.formats import FORMATS
from srrfit._output.storage import digest
from srrfit._tables import reader
from test_table import FORMS, ROWS, workbook

ROUNDS = int(os.environ.get("SRRFIT_FUZZ", 400))
pytestmark = pytest.mark.filterwarnings("ignore::srrfit.FitWarning")


@contextmanager
def or_a_clear_refusal():
    """An error must come from a raise statement of ours, and not be numpy's in passing."""
    try:
        yield
    except ValueError as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        assert "srrfit" in last.filename and last.line.startswith("raise"), error
        assert not re.search(r"operands|broadcast|to unpack|\bliteral|reshape", str(error)), error


def mutated(chance, text, pieces):
    for _ in range(chance.randint(1, 4)):
        at = chance.randint(0, len(text))
        text = text[:at] + chance.choice(pieces) + text[at + chance.choice([0, 0, 1, 3]) :]
    return text


def test_formulas():
    chance, x = random.Random(1), np.linspace(0, 2, 20)
    pieces = [
        *"()+-*/^,.<>&|=x0 \n\0ω²",
        "",
        "",
        "**",
        "1e308",
        "where(",
        "exp",
        "lambda",
        "-x",
        "*b9",
    ]
    fitted = 0
    for _ in range(4 * ROUNDS):
        text = mutated(chance, chance.choice(list(NIST_FORMULAS.values())), pieces)
        with or_a_clear_refusal():
            method = chance.choice(["marquardt"] * 5 + ["gauss-newton", "gradient", "grid"])
            try:
                fit = srrfit.fit(text, x, np.cos(x), max_cycles=60, method=method)
            except srrfit.ConvergenceError as error:
                assert np.isfinite(error.fit.values).all() and "NOT CONV" in str(error.fit), text
                continue
            fitted += 1
            assert fit.chi2 == pytest.approx(fit.residuals @ fit.residuals, 1e-6, 1e-20), text
            rounded = fit.round()  # which may not raise
            assert rounded.chi2 <= 1.21 * fit.chi2 + 1e-20 and "DSE" in str(rounded), text
    assert fitted > ROUNDS / 20


def test_tables(monkeypatch):
    chance = random.Random(2)
    samples = [form if isinstance(form, bytes) else form.encode() for form in FORMS.values()]
    samples += [workbook([["t", "y"], *ROWS], kind) for kind in ("xlsx", "xls", "ods")]
    samples.append(
        b"t,y\n" + b"".join(b"2024-01-%02d 10:00,%d\n" % (k, k * k) for k in range(1, 9))
    )
    samples.append(b"t,y,note\n" + b"".join(b"%d.5,%d,a\n" % (k, k) for k in range(700)))
    monkeypatch.setattr(reader, "LARGE", 2000)
    pieces = [bytes([c]) for c in b',;\t "\n\r#.-e0\xff\0('] + [
        b"",
        b"inf",
        b"1,234",
        *(b"(5)", " ± ".encode(), b" mV", b"%", b"    ", b"12:30:00", b"2024-01-02", b"Mean"),
        b"PK\x03\x04",
    ]
    read = 0
    for _ in range(4 * ROUNDS):
        raw = mutated(chance, chance.choice(samples), pieces)
        with or_a_clear_refusal():
            table = srrfit.read_table(
                io.BytesIO(raw), missing="nan", header=chance.choice([None] * 5 + [0, 2])
            )
            assert {len(column) for column in table.values()} == {len(table.lines)}, raw
            read += 1
            with suppress(TypeError):  # text
                srrfit.fit("y = a + b*t", table, nan_policy="omit")
    assert read > ROUNDS


def test_saved_fits(tmp_path):
    """The checksum is made good again, or no damage would get past it."""
    chance, path, loaded = random.Random(3), tmp_path / "fit.json", 0
    samples = sorted((ROOT / "tests" / "saved").glob("*.json"))
    junk = [
        None,
        True,
        -1,
        0,
        7,
        10**30,
        1e308,
        1e-320,
        "nan",
        "-inf",
        "",
        "fixed",
        "tied",
        "huber",
        [],
        [[]],
        {},
    ]
    for _ in range(ROUNDS):
        document = node = json.loads(chance.choice(samples).read_text())
        while True:
            key = chance.choice(list(node) if isinstance(node, dict) else range(len(node)))
            if not (isinstance(node[key], dict | list) and node[key] and chance.random() < 0.9):
                break
            node = node[key]
        node[key] = chance.choice(junk)
        path.write_text(json.dumps(document | {"checksum": digest(document)}))
        with or_a_clear_refusal(), np.errstate(all="ignore"):
            fit = srrfit.load(path)
            assert all(fit.report(format) for format in FORMATS)
            loaded += 1
            fit.propagate(fit.names[0]), fit.round("shortest"), fit.predict(1.0)
    assert loaded > ROUNDS / 50
