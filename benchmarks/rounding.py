"""Table 2 of Le Roy (1998) for the simulated HF lines, and every rounding by digits and DSE."""

import time

import numpy as np

import srrfit
from timing import print_table

import reference  # isort: skip

METHODS = {
    'round("uncertainty")': {"method": "uncertainty"},
    'round("sensitivity")': {"method": "sensitivity"},
    "round()": {},
    'round(order="last")': {"order": "last"},
    "round(digit=2)": {"digit": 2},
    'round("shortest")': {"method": "shortest"},
    'round("shortest", tolerance=0.001)': {"method": "shortest", "tolerance": 0.001},
}


def main() -> None:
    problems = {"HF": reference.legacy_problem("hf_dunham")}
    if reference.DATA.is_dir():
        problems |= {name: reference.spectrum(name) for name in ("24MgH", "24MgD")}
    fits = {name: srrfit.fit_linear(p.design, p.y, p.sigma) for name, p in problems.items()}
    places = (1, 2, 3, 4, 6, 8)
    rounded = [fits["HF"].round("uncertainty", digit=digit) for digit in places]
    print_table(
        "HF, with each value rounded at a digit of its uncertainty",
        ["digit", *map(str, places)],
        [["DSE", *(f"{r.dse:.4g}" for r in rounded)], ["digits", *(r.digits for r in rounded)]],
    )
    rows, slowest = [["unrounded", *(f"({fit.dse:.4f})" for fit in fits.values()), ""]], 0.0
    for label, options in METHODS.items():
        rounded = []
        for fit in fits.values():
            start = time.perf_counter()
            rounded.append(fit.round(**options))
            slowest = max(slowest, time.perf_counter() - start)
        cells = [f"{r.digits} ({r.dse:.{4 * (r.dse < 9) or 1}f})" for r in rounded]
        rows.append([f"`{label}`", *cells, str(sum(r.digits for r in rounded))])
    print_table("Digits (DSE)", ["", *fits, "digits in all"], rows)
    rng = np.random.default_rng(1)
    design = rng.normal(size=(1500, 500)) + 3 * rng.normal(size=(1500, 1))
    fit = srrfit.fit_linear(design, design @ rng.normal(size=500) + rng.normal(0, 1e-3, 1500))
    start = time.perf_counter()
    fit.round("shortest")
    many = time.perf_counter() - start
    print(f"\nThe slowest of these took {slowest:.2f} s; shortest for 500 parameters, {many:.1f} s")


if __name__ == "__main__":
    main()
