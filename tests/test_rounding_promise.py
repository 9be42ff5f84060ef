"""Rounding never ruins a fit."""

import math

import numpy as np
import pytest

import srrfit
from srrfit._cli import main
from weak_fits import FAMILIES, share_of_budget, weak_fits

X = np.array([1.0, 4, 9, 14, 22, 31, 38])
Y = np.array([0.3, 0.1, 4.8, 5.3, 7.6, 10.9, 13.1])
SATURATION = "V*x/(K + x)"


@pytest.fixture
def weak():
    return srrfit.fit(SATURATION, X, Y, [50, 100])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["srr", "shortest"])
def test_the_promise_holds_with_few_digits(family, method):
    digits = []
    for problem, fit in weak_fits(family, range(30)):
        rounded = fit.round(method)
        assert share_of_budget(problem, fit, rounded) <= 1, rounded.text
        digits.append(rounded.digits / len(fit.names))
    assert len(digits) >= 24 and np.mean(digits) < 3.2


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tolerance", [1e-7, 1e-3])
def test_a_tolerance_is_the_budget(family, tolerance):
    for _, fit in weak_fits(family, range(8)):
        if fit.dof:
            assert fit.round(tolerance=tolerance).dse <= (1 + tolerance) * fit.dse


@pytest.mark.parametrize("options", [{"drop_insignificant": True}, {"method": "uncertainty"}])
def test_the_published_rules_say_what_they_cost(weak, options):
    with pytest.warns(srrfit.FitWarning, match=f"DSE is {weak.dse:.4g} before") as caught:
        rounded = weak.round(**options)
    assert f"{rounded.dse:.4g} after" in str(caught[0].message) and rounded.dse > 1.1 * weak.dse


def test_a_model_that_raises_at_a_rounded_value():
    def model(x, V, K):
        return V * x / (math.exp(math.log(K)) + x)

    fit = srrfit.fit(model, X, Y, [50, 100])
    assert fit.round().dse <= 1.1 * fit.dse
    with pytest.warns(srrfit.FitWarning, match="spoils"):
        assert np.isfinite(fit.round("uncertainty").dse)


@pytest.mark.parametrize("trace", [True, False])
def test_redundant_and_idle_parameters_are_short(trace):
    with pytest.warns(srrfit.FitWarning):
        fit = srrfit.fit(lambda x, a, b, idle: a * b * x, X, Y, [0.71, 0.93, np.pi], trace=trace)
    for method in ("srr", "shortest"):
        rounded = fit.round(method)
        assert rounded.digits <= 5 and rounded.text[2] == "3" and rounded.dse <= 1.1 * fit.dse
        np.testing.assert_allclose(rounded.residuals, Y - np.prod(rounded.values[:2]) * X)


@pytest.mark.parametrize("robust", ["watson", "huber", "bisquare"])
def test_robust_weights_do_not_hide_a_ruined_fit(robust):
    fit = srrfit.fit(SATURATION, X, Y, [50, 100], 0.7, robust=robust)
    assert abs(fit.round().residuals - fit.residuals).max() < 1


def test_on_the_command_line(tmp_path, capsys, weak):
    np.savetxt(tmp_path / "weak.txt", np.c_[X, Y], header="x y", comments="")
    command = ["fit", str(tmp_path / "weak.txt"), SATURATION, "--start", "V=50,K=100", "--round"]
    assert main([*command, "srr", "--tolerance", "1e-4", "--format", "csv"]) == 0
    printed = [line.split(",")[1] for line in capsys.readouterr().out.splitlines()[1:]]
    assert tuple(printed) == weak.round(tolerance=1e-4).text
    assert main([*command, "uncertainty"]) == 0 and "spoils" in capsys.readouterr().err
