"""Readers for the reference problems, shared by the tests and the benchmarks."""

import json
import os
import re
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("SRRFIT_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
LEGACY = ROOT / "benchmarks" / "legacy"

NIST_LINEAR = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
NIST_LINEAR += [f"Wampler{k}" for k in range(1, 6)]

_PEAKS = "b1*exp(-b2*x) + b3*exp(-(x-b4)**2/b5**2) + b6*exp(-(x-b7)**2/b8**2)"
_DECAYS = "b1*exp(-b2*x) + b3*exp(-b4*x) + b5*exp(-b6*x)"
_CUBICS = "(b1 + b2*x + b3*x**2 + b4*x**3)/(1 + b5*x + b6*x**2 + b7*x**3)"
NIST_FORMULAS = {
    "Bennett5": "b1*(b2+x)**(-1/b3)",
    "BoxBOD": "b1*(1-exp(-b2*x))",
    "Chwirut1": "exp(-b1*x)/(b2+b3*x)",
    "Chwirut2": "exp(-b1*x)/(b2+b3*x)",
    "DanWood": "b1*x**b2",
    "ENSO": "b1 + b2*cos(2*pi*x/12) + b3*sin(2*pi*x/12) + b5*cos(2*pi*x/b4)"
    " + b6*sin(2*pi*x/b4) + b8*cos(2*pi*x/b7) + b9*sin(2*pi*x/b7)",
    "Eckerle4": "(b1/b2)*exp(-0.5*((x-b3)/b2)**2)",
    "Gauss1": _PEAKS,
    "Gauss2": _PEAKS,
    "Gauss3": _PEAKS,
    "Hahn1": _CUBICS,
    "Kirby2": "(b1 + b2*x + b3*x**2)/(1 + b4*x + b5*x**2)",
    "Lanczos1": _DECAYS,
    "Lanczos2": _DECAYS,
    "Lanczos3": _DECAYS,
    "MGH09": "b1*(x**2+x*b2)/(x**2+x*b3+b4)",
    "MGH10": "b1*exp(b2/(x+b3))",
    "MGH17": "b1 + b2*exp(-x*b4) + b3*exp(-x*b5)",
    "Misra1a": "b1*(1-exp(-b2*x))",
    "Misra1b": "b1*(1-(1+b2*x/2)**(-2))",
    "Misra1c": "b1*(1-(1+2*b2*x)**(-.5))",
    "Misra1d": "b1*b2*x*((1+b2*x)**(-1))",
    "Nelson": "b1 - b2*x1*exp(-b3*x2)",
    "Rat42": "b1/(1+exp(b2-b3*x))",
    "Rat43": "b1/((1+exp(b2-b3*x))**(1/b4))",
    "Roszman1": "b1 - b2*x - arctan(b3/(x-b4))/pi",
    "Thurber": _CUBICS,
}


def data_path(*parts):
    """A file of public reference data, which the project does not carry."""
    if not DATA.is_dir():
        import pytest

        reason = f"no reference data in {DATA}; set SRRFIT_REFERENCE_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return DATA.joinpath(*parts)


def read_csv(*parts):
    table = np.genfromtxt(data_path(*parts), delimiter=",", names=True)
    return {name: table[name].copy() for name in table.dtype.names}


def digits(found, certified):
    """Correct significant digits in the worst element."""
    found, certified = np.asarray(found), np.asarray(certified)
    error = abs(found - certified) / np.where(certified == 0, 1, abs(certified))
    return float(-np.log10(max(np.nan_to_num(error, nan=1.0).max(), 1e-16)))


def as_function(formula, columns, names):
    """A plain numpy function of x, which is one column or a stack of them."""
    if len(columns) > 1:
        for index, column in enumerate(columns):
            formula = re.sub(rf"\b{column}\b", f"x[{index}]", formula)
    argument = "x" if len(columns) > 1 else next(iter(columns))
    return eval(f"lambda {argument}, {', '.join(names)}: {formula}", dict(vars(np)))


def stacked(columns):
    return np.array(list(columns.values())).squeeze()


def complex_step(function, x, p):
    """Derivatives to full precision, independently of the package."""
    steps = np.asarray(p) + 1e-100j * np.eye(len(p))
    return np.column_stack([np.imag(function(x, *row)) * 1e100 for row in steps])


def nist_linear(name):
    lines = data_path("nist", "linear", f"{name}.dat").read_text().splitlines()
    certified = [line.split() for line in lines[:60] if re.match(r"\s+B\d+\s", line)]
    table = np.loadtxt(lines[60:])
    if name == "Longley":
        design = np.column_stack([np.ones(len(table)), table[:, 1:]])
    else:
        design = table[:, 1:2] ** np.array([int(row[0][1:]) for row in certified])
    values, stderr = np.array([row[1:] for row in certified], float).T
    return SimpleNamespace(design=design, y=table[:, 0], values=values, stderr=stderr)


def nist_nonlinear(name):
    lines = data_path("nist", "nonlinear", f"{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines[:60] if re.match(r"\s+b\d+\s*=", line)]
    numbers = np.array([row[2:] for row in rows], float).T
    y, *x = np.loadtxt(lines[60:]).T.copy()
    columns = {"x": x[0]} if len(x) == 1 else {"x1": x[0], "x2": x[1]}
    names = [row[0] for row in rows]
    return SimpleNamespace(
        formula=NIST_FORMULAS[name],
        function=as_function(NIST_FORMULAS[name], columns, names),
        names=names,
        columns=columns,
        x=stacked(columns),
        y=np.log(y) if name == "Nelson" else y,
        starts=numbers[:2],
        values=numbers[2],
        stderr=numbers[3],
    )


def hard_problems():
    for entry in json.loads(data_path("hard", "problems.json").read_text()):
        columns = read_csv("hard", entry["file"])
        y, sigma = columns.pop("y"), columns.pop("sigma", None)
        yield SimpleNamespace(
            **entry,
            function=as_function(entry["formula"], columns, entry["start"]),
            columns=columns,
            x=stacked(columns),
            y=y,
            sigma=sigma,
            bounds={name: (low, None) for name, low in entry["lower"].items()},
        )


def legacy_problem(name):
    recorded = json.loads((LEGACY / f"{name}.json").read_text())
    columns = {key: np.array(values) for key, values in recorded["data"].items()}
    function = as_function(recorded["formula"], columns, recorded["names"])
    x = stacked(columns)
    return SimpleNamespace(
        name=name,
        formula=recorded["formula"],
        names=recorded["names"],
        results=recorded["results"],
        function=function,
        columns=columns,
        x=x,
        y=np.array(recorded["YO"]),
        sigma=np.array(recorded["YU"]),
        design=np.column_stack([function(x, *p) for p in np.eye(len(recorded["names"]))])
        if recorded["linear"]
        else None,
    )


def legacy_cases(routine):
    """(problem's name, index of the result) for every recorded call of a routine."""
    return [
        (path.stem, index)
        for path in sorted(LEGACY.glob("*.json"))
        for index, result in enumerate(json.loads(path.read_text())["results"])
        if result["routine"] == routine
    ]


SPECTRA = {
    "14N2": ("n2_lines.csv", 14, 14),
    "24MgH": ("mgh_lines.csv", 24, 1),
    "24MgD": ("mgh_lines.csv", 24, 2),
}


def spectrum(name):
    """Measured lines with their Dunham design, and what the legacy routines made of them."""
    file, m1, m2 = SPECTRA[name]
    recorded = json.loads(data_path("spectra", "legacy_results.json").read_text())[name]
    table = read_csv("spectra", file)
    chosen = (table["m1"] == m1) & (table["m2"] == m2) & (table["uncertainty"] < 1)
    lines = {key: column[chosen] for key, column in table.items()}

    def terms(level):
        v, j, parity = (lines[f"{key}_{level}"] for key in ("v", "J", "parity"))
        powers = [(k, m) for m, top in enumerate(recorded["orders"]) for k in range(top + 1)]
        columns = [(v + 0.5) ** k * (j * (j + 1)) ** m for k, m in powers[1:]]
        if recorded["spin_rotation"]:
            g = np.select([parity > 0, parity < 0], [j / 2, -(j + 1) / 2])
            columns += [g, g * (v + 0.5), g * j * (j + 1)]
        return np.column_stack(columns)

    return SimpleNamespace(
        lines=lines,
        design=terms("upper") - terms("lower"),
        y=lines["wavenumber"],
        sigma=lines["uncertainty"],
        recorded=recorded,
    )


def exact_fit(design, y, sigma=1.0):
    """Values, V and chi2 of the same doubles, in rational arithmetic."""
    exact = np.vectorize(Fraction, otypes=[object])
    weights = 1 / exact(np.broadcast_to(sigma, len(y)).astype(float))
    a, b = (
        exact(np.asarray(design, float)) * weights[:, None],
        exact(np.asarray(y, float)) * weights,
    )
    m = a.shape[1]
    rows = np.hstack([a.T @ a, exact(np.eye(m))])
    for k in range(m):
        rows[k] /= rows[k, k]
        others = np.arange(m) != k
        rows[others] -= np.outer(rows[others, k], rows[k])
    inverse = rows[:, m:]
    values = inverse @ (a.T @ b)
    residuals = b - a @ values
    return SimpleNamespace(values=values.astype(float), v=inverse, chi2=residuals @ residuals)
