"""The recorded results of Le Roy's routines, through the drop-in routines and through Python.

An argument names a shared library of the originals (dPotFit's convention) to time as well.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from timing import ROOT, duration, print_machine, print_table

import dropin  # isort: skip
import reference  # isort: skip

TIMED = ["LLSQF, 9552 x 47", "LLSQF, 1e6 x 26", "NLLSSRR with rounding, 9552 x 47"]


def count_digits(values: list[float]) -> int:
    return sum(len(f"{abs(v):.13e}".split("e")[0].replace(".", "").strip("0")) for v in values)


def agreement(installation: dropin.Installation) -> bool:
    rows, agrees = [], True
    for name, index in reference.legacy_cases("LLSQF") + reference.legacy_cases("NLLSSRR"):
        problem = reference.legacy_problem(name)
        recorded = problem.results[index]
        given = recorded.get("input", {})
        found = dropin.through_dropin(installation, problem, recorded)
        both = found, dropin.through_python(problem, recorded)
        worst = [max(dropin.disagreements(problem, recorded, f).values()) for f in both]
        call = [f"{key}={given[key]}" for key in ("IROUND", "ROBUST") if given.get(key)]
        call += ["IFXP"] * any(given.get("IFXP", ()))
        digits = sweeps = ""
        if given.get("IROUND"):
            digits = f"{count_digits(found.PV)} ({count_digits(recorded['PV'])})"
        elif not given:
            exact = reference.exact_fit(problem.design, problem.y, problem.sigma).values
            digits = "{:.1f} ({:.1f})".format(
                *(reference.digits(values, exact) for values in (found.PV, recorded["PV"]))
            )
        good = all(difference <= 1 for difference in worst)
        if given:
            sweeps = f"{len(found.sweeps)} ({recorded['passes']})"
            good &= len(found.sweeps) <= recorded["passes"] + 1
        agrees &= good
        verdict = "agrees" if good else "DISAGREES"
        label = " ".join([recorded["routine"], *call])
        rows.append([name, label, *(f"{w:.2g}" for w in worst), digits, sweeps, verdict])
    print_table(
        "Largest difference as a share of what is allowed; digits, correct or after rounding, "
        "and sweeps, with the legacy's in brackets",
        ["problem", "call", "drop-in", "Python", "digits", "sweeps", ""],
        rows,
    )
    return agrees


def timings(installation: dropin.Installation, originals: list[str]) -> None:
    source, folder = ROOT / "benchmarks" / "time_legacy.f90", installation.folder
    ours = installation.program(source, "srrfit-legacy-dpotfit", "-O2")
    runs = {"drop-in": (ours, "1"), "drop-in, two threads": (ours, "2")}
    others = {"Givens baseline": ROOT / "benchmarks" / "givens_baseline.f90"}
    if originals:
        others["originals"] = Path(originals[0]).resolve()
    for k, (label, linked) in enumerate(others.items()):
        dropin.run("gfortran", "-O2", "-rdynamic", source, linked, "-o", f"other{k}", cwd=folder)
        runs[label] = folder / f"other{k}", "1"
    results = {label: [] for label in runs}
    for _ in range(2):
        for label, (program, threads) in runs.items():
            output = dropin.run(program, env=os.environ | {"OMP_NUM_THREADS": threads})
            results[label].append(np.loadtxt(output.splitlines()))
    best = {label: np.min(tables, axis=0) for label, tables in results.items()}
    baseline = best["Givens baseline"]
    if any(not np.allclose(table[:, 1], baseline[:, 1], rtol=1e-4) for table in best.values()):
        sys.exit("the timed routines reached different results")
    print_table(
        "Time (speed over the baseline)",
        ["", *best],
        (
            [
                case,
                *(f"{duration(t[k, 0])} ({baseline[k, 0] / t[k, 0]:.1f})" for t in best.values()),
            ]
            for k, case in enumerate(TIMED)
        ),
    )


if __name__ == "__main__":
    print_machine()
    warnings.filterwarnings("ignore", "there are as many parameters as data")
    with tempfile.TemporaryDirectory() as scratch:
        installed = dropin.Installation(scratch)
        all_agree = agreement(installed)
        timings(installed, sys.argv[1:])
    sys.exit(0 if all_agree else "some results disagree with the legacy's")
