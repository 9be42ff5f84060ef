"""Nonlinear fits of public reference problems, with default settings."""

import warnings

import numpy as np
import pytest

import srrfit
from reference import NIST_FORMULAS, complex_step, digits, hard_problems, nist_nonlinear


@pytest.mark.parametrize("name", NIST_FORMULAS)
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("way", ["formula", "traced", "differences", "rescaled"])
def test_nist(name, start, way):
    nist = nist_nonlinear(name)
    p0, units = nist.starts[start], 1.0
    if way == "formula":
        fit = srrfit.fit(nist.formula, nist.columns, nist.y, dict(zip(nist.names, p0, strict=True)))
    elif way == "rescaled":
        units = 10.0 ** np.random.default_rng(start).integers(-15, 16, len(p0))
        model = lambda x, *p: nist.function(x, *(np.array(p, float) / units))  # noqa: E731
        fit = srrfit.fit(model, nist.x, nist.y, p0 * units)
    else:
        fit = srrfit.fit(nist.function, nist.x, nist.y, p0, trace=way == "traced")
    exact = way in ("formula", "traced")
    order = [fit.names.index(name) for name in nist.names] if way == "formula" else slice(None)
    assert fit.derivatives == ("exact" if exact else "differences")
    assert digits(fit.values[order] / units, nist.values) >= (8 if exact else 6)
    assert digits(fit.stderr[order] / units, nist.stderr) >= (2 if name == "Lanczos1" else 4)


@pytest.mark.parametrize("trace", [True, False])
def test_hard_problems(trace):
    missed = []
    for hard in hard_problems():
        with warnings.catch_warnings(action="ignore"):
            fit = srrfit.fit(
                hard.function,
                hard.x,
                hard.y,
                hard.start,
                hard.sigma,
                bounds=hard.bounds,
                trace=trace,
            )
        if abs(fit.chi2 / hard.chi2 - 1) > 1e-6:
            missed.append(hard.name)
            sigma = np.broadcast_to(1 if hard.sigma is None else hard.sigma, len(hard.y))

            def gradient(p, hard=hard, sigma=sigma, fit=fit):
                residuals = hard.function(hard.x, *p) - hard.y
                return (
                    complex_step(hard.function, hard.x, p).T @ (residuals / sigma**2) * fit.stderr
                )

            assert abs(gradient(fit.values)).max() < 1e-4 * fit.dse**2
            steps = 1e-6 * np.diag(fit.stderr)
            hessian = [gradient(fit.values + step) - gradient(fit.values - step) for step in steps]
            assert np.linalg.eigvalsh(hessian).min() > 0, "not a local minimum"
    assert len(missed) <= 2, missed


def test_rounding_averages_at_most_two_jacobians_a_parameter():
    for name in NIST_FORMULAS:
        nist, calls = nist_nonlinear(name), []

        def jac(x, *p, nist=nist, calls=calls):
            calls.append(p)
            return complex_step(nist.function, x, p)

        fit = srrfit.fit(nist.function, nist.x, nist.y, nist.starts[1], jac=jac)
        calls.clear()
        assert fit.round().dse < 1.05 * fit.dse
        assert len(calls) <= 2 * len(nist.names), name
