import numpy as np
import pytest
from numpy.testing import assert_allclose

import srrfit
from reference import read_csv, spectrum
from srrfit.diatomic import fit_dunham, fit_near_dissociation, limiting_coefficient


def test_the_dunham_fit_of_nitrogen(tmp_path):
    n2 = spectrum("14N2")
    levels = [n2.lines[name] for name in ("v_upper", "J_upper", "v_lower", "J_lower")]
    fit = fit_dunham(*levels, n2.y, n2.sigma, orders=[4, 3, 1, 0])
    assert (fit.n_data, round(fit.dse, 4)) == (336, 0.9789)
    assert " ".join(fit.names) == "Y10 Y20 Y30 Y40 Y01 Y11 Y21 Y31 Y02 Y12 Y03"
    assert (abs(fit.values - n2.recorded["LLSQF"]["PV"]) < 1e-4 * fit.stderr).all()
    fit.round().save(tmp_path / "n2.json")
    lines = srrfit.load(tmp_path / "n2.json").predict_lines(*levels)
    assert_allclose(lines.value, n2.y - fit.round().residuals, rtol=1e-13)
    assert ((lines.stderr / n2.sigma / fit.dse) ** 2).sum() == pytest.approx(11)  # the leverages


def test_the_limiting_coefficients():
    assert limiting_coefficient(4, 1, 1) == pytest.approx(13432.7, abs=0.05)
    assert limiting_coefficient(6, 1, 1) == pytest.approx(7931.95, abs=0.005)
    assert limiting_coefficient(6, 16, 4) == pytest.approx(7931.95 / 32, rel=1e-6)


@pytest.mark.parametrize("n", [4, 5, 6])
@pytest.mark.parametrize("label", ["exponential 2", "outer 1/1", "inner 1/1"])
def test_simulated_levels_give_their_limit(rng, n, label):
    v, power = np.arange(25.0), 2 * n / (n - 2)
    z, cn = 30.4 - v, 10.0 ** (n + 1)
    ratio = (1 + 0.004 * z) / (1 + 0.01 * z)
    shape = {"e": np.exp(0.004 * z - 2.6e-4 * z**2), "o": ratio, "i": ratio**power}[label[0]]
    energy = 1280 - limiting_coefficient(n, cn, 8) * z**power * shape + rng.normal(0, 1e-3, 25)
    result = fit_near_dissociation(
        v, energy, 1e-3, n=n, cn=cn, mu=8, terms=[2, 30], forms=[label.split()[0]]
    )
    assert result.fits[label].dse < 1.5 and any("too many" in why for why in result.failed.values())
    assert abs(result.D.value - 1280) < result.D.uncertainty < 1
    assert abs(result.vD.value - 30.4) < result.vD.uncertainty
    assert label in str(result)


def test_the_average_over_models_covers_the_limit_of_hd_plus():
    hartree, table = 219474.6313632, read_csv("spectra", "hdplus_levels.csv")
    chosen = (table["J"] == 0) & (table["v"] <= 18)
    levels = table["v"][chosen], table["E_hartree"][chosen] * hartree
    limit = fit_near_dissociation(*levels, n=4, cn=2.25 * hartree * 0.529177**4, mu=0.67141).D
    misses = abs(limit.values + 0.499864 * hartree)
    assert abs(limit.value + 0.499864 * hartree) < limit.uncertainty
    assert np.mean(misses < limit.uncertainties) < 0.5
