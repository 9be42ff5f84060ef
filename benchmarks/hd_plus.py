"""The dissociation limit of HD+, from its J = 0 levels without the top ones."""

import timing
from reference import read_csv
from srrfit.diatomic import fit_near_dissociation

HARTREE, BOHR = 219474.6313632, 0.529177210903  # in cm-1 and angstrom
PROTON, DEUTERON, ELECTRON = 1.007276466621, 2.013553212745, 5.48579909065e-4  # in u
LIMIT = -0.5 * HARTREE * DEUTERON / (DEUTERON + ELECTRON)  # of H+ and D(1s)


def rows() -> list[list[object]]:
    table = read_csv("spectra", "hdplus_levels.csv")
    found = []
    for top in (20, 18, 16, 14):
        chosen = (table["J"] == 0) & (table["v"] <= top)
        result = fit_near_dissociation(
            table["v"][chosen],
            table["E_hartree"][chosen] * HARTREE,
            n=4,
            cn=2.25 * HARTREE * BOHR**4,
            mu=PROTON * DEUTERON / (PROTON + DEUTERON),
        )
        limit = result.D
        misses = limit.values - LIMIT
        best = limit.dse.argmin()
        found.append(
            [
                top,
                f"{LIMIT - table['E_hartree'][chosen].max() * HARTREE:.0f}",
                f"{len(result.fits)} ({len(result.failed)})",
                f"{limit.value - LIMIT:+.1f} +- {limit.uncertainty:.1f}",
                f"{misses[best]:+.1f} +- {limit.uncertainties[best]:.1f}",
                f"{misses.min():+.1f} to {misses.max():+.1f}",
                (abs(misses) <= limit.uncertainties).sum(),
            ]
        )
    return found


if __name__ == "__main__":
    header = ["top v", "its binding", "models (failed)", "average", "lowest DSE", "all models"]
    timing.print_table("D minus the limit, in cm-1", [*header, "that cover it"], rows())
