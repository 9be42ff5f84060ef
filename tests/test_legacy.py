"""The recorded results of Le Roy's routines, and what their callers rely on."""

import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srrfit
from dropin import CONVENTIONS, disagreements, exact_model, run, through_dropin, through_python
from reference import ROOT, complex_step, legacy_cases, legacy_problem, nist_nonlinear

LINEAR, NONLINEAR = legacy_cases("LLSQF"), legacy_cases("NLLSSRR")


def assert_agrees(problem, recorded, found):
    differences = disagreements(problem, recorded, found)
    assert all(difference <= 1 for difference in differences.values()), differences


@pytest.mark.filterwarnings("ignore:there are as many parameters", "ignore:this rounding spoils")
@pytest.mark.parametrize(("name", "index"), LINEAR + NONLINEAR)
@pytest.mark.parametrize("way", ["formula", "rows", "differences"])
def test_through_python(name, index, way):
    problem = legacy_problem(name)
    recorded = problem.results[index]
    assert_agrees(problem, recorded, through_python(problem, recorded, way))


@pytest.mark.parametrize(("name", "index"), LINEAR)
@pytest.mark.parametrize("by_rows", [False, True])
def test_llsqf_and_llsqfvl(installed, name, index, by_rows):
    problem = legacy_problem(name)
    found = through_dropin(installed, problem, problem.results[index], by_rows=by_rows)
    assert_agrees(problem, problem.results[index], found)
    assert found.calls == list(range(1, len(problem.y) + 1)) * 2 * by_rows


@pytest.mark.parametrize(("name", "index"), NONLINEAR)
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_nllssrr(installed, name, index, convention):
    problem = legacy_problem(name)
    recorded = problem.results[index]
    found = through_dropin(installed, problem, recorded, convention)
    flags = recorded["input"]["IFXP"]
    if max(flags) > 1 and "dpotfit" not in convention:  # only dPotFit has ties; the others hold it
        assert found.PV[np.argmax(flags)] == recorded["input"]["PV"][np.argmax(flags)]
        return
    assert_agrees(problem, recorded, found)
    assert len(found.sweeps) <= recorded["passes"] + 1
    assert found.calls == list(range(1, len(problem.y) + 1)) * len(found.sweeps)
    assert (found.sweeps[-1].PV == found.PV).all()
    assert list(found.IFXP) == flags and 0 <= found.TSTPU < 1e-2 and found.TSTPS >= 0


@pytest.fixture
def decay(installed):
    problem = legacy_problem("decay")

    def call(model=None, **given):
        given.setdefault("PV", [0.5, 1.5, 1.0])
        return installed.nllssrr(model or exact_model(problem), problem.y, problem.sigma, **given)

    call.problem, call.model = problem, exact_model(problem)
    return call


def test_what_dyidpj_is_given(decay):
    found = decay(convention="2004", IROUND=-1, npmax=8000)
    first, second, *_ = found.sweeps
    assert first.RMSR == 0 and not first.PS.any() and (first.NDATA, first.NPTOT) == (40, 3)
    values, jacobian = decay.model(first.PV)
    z = (decay.problem.y - values) / 0.01
    assert pytest.approx(np.sqrt(np.mean(z**2))) == second.RMSR
    rms = np.sqrt(np.mean((jacobian / 0.01) ** 2, axis=0))
    assert_allclose(second.PS, 0.1 / 3 * np.sqrt(z @ z / 37) / rms)
    assert_allclose(second.PV, first.PV + np.linalg.lstsq(jacobian, 0.01 * z)[0])
    assert [list(sweep.IFXP) for sweep in found.sweeps[-3:]] == [[0, 0, 1], [0, 1, 1], [0, 0, 0]]


def test_calls_of_two_cycles_each_add_up(decay):
    values, errors = [0.5, 1.5, 1.0], []
    for _ in range(3):
        found = decay(PV=values, CYCMAX=2)
        assert len(found.sweeps) <= 3 and (found.sweeps[-1].PV == found.PV).all()
        assert_allclose(found.YD, decay.model(found.PV)[0] - decay.problem.y, atol=1e-15)
        values, errors = found.PV, [*errors, float(found.DSE)]
    assert errors[0] > errors[1] >= errors[2] == pytest.approx(decay.problem.results[0]["DSE"])


def test_robust_weights_start_from_a_converged_plain_fit(decay):
    plain = decay().PV
    assert_allclose(decay(PV=plain, ROBUST=1).PV, decay(ROBUST=2).PV, rtol=1e-6)


def test_a_failed_step_is_damped(decay):
    found = decay(PV=[0.5, 1.5, 9.0])
    assert_allclose(found.PV, decay.problem.results[0]["PV"], rtol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_noisy_model_stops_early(decay, seed):
    rng = np.random.default_rng(seed)

    def noisy(p):
        values, jacobian = decay.model(p)
        return values + rng.normal(0, 3e-5, 40), jacobian

    found, recorded = decay(noisy), decay.problem.results[0]
    assert len(found.sweeps) <= 10 and (found.sweeps[-1].PV == found.PV).all()
    assert (abs(found.PV - recorded["PV"]) < 0.02 * found.PU).all()


def test_inexact_derivatives_lead_where_plain_gauss_newton_does(decay):
    def inexact(p):
        values, jacobian = decay.model(p)
        return values, jacobian * (1 + 0.1 * np.sin(np.arange(120).reshape(40, 3) ** 2))

    expected = np.array([0.5, 1.5, 1.0])
    for _ in range(50):
        values, jacobian = inexact(expected)
        expected += np.linalg.lstsq(jacobian, decay.problem.y - values)[0]
    found = decay(inexact)
    assert (abs(found.PV - expected) < 0.01 * found.PU).all() and len(found.sweeps) <= 8


@pytest.mark.parametrize("name", ["Bennett5", "Lanczos2", "Lanczos3", "Misra1a", "Misra1b"])
def test_climbs_that_plain_gauss_newton_recovers_from_cost_no_more(installed, name):
    nist = nist_nonlinear(name)

    def model(p):
        return nist.function(nist.x, *p), complex_step(nist.function, nist.x, p)

    p, rms = nist.starts[0].copy(), [np.inf]
    while len(rms) < 2 or abs(rms[-1] - rms[-2]) > 1e-7 * rms[-1]:
        values, jacobian = model(p)
        norms = np.linalg.norm(jacobian, axis=0)
        p += np.linalg.lstsq(jacobian / norms, nist.y - values)[0] / norms
        rms.append(np.linalg.norm(nist.y - values))
    found = installed.nllssrr(model, nist.y, np.ones(len(nist.y)), nist.starts[0])
    assert (abs(found.PV - nist.values) < 1e-3 * nist.stderr).all()
    assert len(found.sweeps) <= len(rms)


def test_held_parameters(decay):
    found = decay(PV=[0.35, 1.5, 1], IFXP=[1, 0, 0], IROUND=1)
    assert (
        found.PV[0] == 0.35 and list(found.CM[0]) == [1, 0, 0] and found.PU[0] == found.PS[0] == 0
    )
    assert_allclose(found.PU[1:], decay.problem.results[4]["PU"][1:], rtol=0.02)
    found = decay(IFXP=[1, 1, 1], IROUND=1)
    assert (
        len(found.sweeps) == 1
        and pytest.approx(np.sqrt(np.mean((found.YD / 0.01) ** 2))) == found.DSE
    )


def test_one_array_as_yo_and_yd(installed):
    problem = legacy_problem("polynomial")
    found = installed.llsqf(problem.design, problem.y, problem.sigma, in_place=True)
    assert_agrees(problem, problem.results[0], found)


def test_no_parameters(installed):
    y = np.array([3.0, 4.0])
    for found in (
        installed.llsqf(np.zeros((2, 0)), y, [1, 1]),
        installed.llsqf(np.zeros((2, 0)), y, [1, 1], by_rows=True),
        installed.nllssrr(None, y, [1, 1], []),
    ):
        assert (
            list(found.YD) == [3, 4] and pytest.approx(12.5**0.5) == found.DSE and not found.calls
        )


def test_a_single_parameter_is_rounded_at_its_sensitivity(installed):
    y = np.array([1.2345, 1.2745, 1.2545, 1.2645])
    found = installed.nllssrr(
        lambda p: (np.full(4, p[0]), np.ones((4, 1))), y, np.ones(4), [1], IROUND=1
    )
    assert found.PV[0] == 1.257


def test_hundreds_of_correlated_parameters(installed, rng):
    design = rng.normal(size=(300, 120)) + 1e4 * rng.normal(size=(300, 1))
    y = design @ rng.normal(size=120) + rng.normal(0, 1e-3, 300)
    found = installed.nllssrr(
        lambda p: (design @ p, design), y, np.ones(300), np.zeros(120), IROUND=-1
    )
    expected = srrfit.fit_linear(design, y).round(order="last", drop_insignificant=True)
    assert list(found.PV) == list(expected.values) and len(found.sweeps) <= 125


def test_only_three_names_are_exported_besides_our_own(installed):
    archives = list((installed.prefix / "lib").glob("*.a"))
    symbols = set(
        re.findall(r"^\w+ [A-Z] (\S+)$", run("nm", "-g", "--defined-only", *archives), re.M)
    )
    assert {s for s in symbols if not s.lstrip("_").startswith("srrfit")} == {
        "llsqf_",
        "llsqfvl_",
        "nllssrr_",
    }


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_a_fixed_form_program_without_dyidpj(installed, convention):
    source = ROOT / "tests" / "fortran" / "old_linear.f"
    lines = run(
        installed.program(source, f"srrfit-legacy-{convention}", "-std=legacy")
    ).splitlines()
    assert_allclose([float(word) for word in lines[0].split()], [1 / 2, 19 / 14, 14**-0.5])
    causes = ["NDATA exceeds MXDATA", "fewer data", "singular", "sigma at row 2"]
    assert len(lines) == 9
    for cause, message, outputs in zip(causes, lines[1::2], lines[2::2], strict=True):
        assert "LLSQF" in message and cause in message and outputs.split()[:2] == ["NaN", "NaN"]


def test_a_fixed_form_program_with_common_blocks(installed):
    source = ROOT / "tests" / "fortran" / "old_nonlinear.f"
    quiet, warned, verbose, refused = run(
        installed.program(source, "srrfit-legacy-dparfit", "-std=legacy")
    ).split("NEXT\n")
    x = np.arange(1, 21) / 4
    y = 2 * np.exp(-0.7 * x) + 0.01 * np.sin(100 * x)
    expected = srrfit.fit("a*exp(-k*x)", x, y, [1, 1]).round(drop_insignificant=True)
    assert_allclose([float(word) for word in quiet.split()], [*expected.values, expected.dse, 0])
    assert "did not converge" in warned and len(warned.strip().splitlines()) == 2
    assert "sweep" in verbose and "PV(   2)" in verbose
    assert "NPTOT exceeds NPMAX" in refused and "NaN" in refused


@pytest.mark.skipif(sys.platform != "linux", reason="needs GNU ld")
@pytest.mark.parametrize("traps", [[], ["-ffpe-trap=zero,invalid,overflow"]])
def test_a_program_that_still_has_the_old_routines(installed, traps):
    source, package = ROOT / "tests" / "fortran" / "old_habits.f", "srrfit-legacy-dpotfit"
    flags = ["-std=legacy", "-O3", "-fPIC", *traps]
    assert "STAND-IN" in run(installed.program(source, package, *flags))
    ours_first = ["-Wl,-z,muldefs,-u,nllssrr_,-u,llsqf_", *installed.flags(package)]
    done = subprocess.run(
        installed.program(source, package, *flags, *ours_first), capture_output=True, text=True
    )
    printed, numbers = done.stdout.split("END")
    assert "(srrfit)" in printed and "STAND-IN" not in done.stdout and done.stderr == ""
    assert printed.count("change =") == 3 * printed.count("sweep") > 6
    _, rate, held, miss = map(float, numbers.split())
    assert held == pytest.approx(1 / rate, 1e-14) and abs(miss) < 1e-15


def test_the_wrong_library_is_named(installed):
    source = ROOT / "tests" / "fortran" / "old_nonlinear.f"
    printed = run(installed.program(source, "srrfit-legacy-dpotfit", "-std=legacy"))
    assert "srrfit-legacy-dpotfit, for DYIDPJ(I,NDATA,NPTOT,YOBS,YC,PV,PD); if yours" in printed


def test_nllssrr_never_ends_far_above_a_point_that_it_has_seen(installed, rng):
    """Derivatives that are a little wrong let the last steps go uphill."""
    x = np.linspace(0.5, 6, 25)
    for _ in range(150):
        y, faults = rng.normal(3 * np.sin(1.1 * x + 0.4), 0.2), rng.uniform(0.4, 1.6, 3)

        def model(p, faults=faults):
            slope = p[0] * np.cos(p[1] * x + p[2])
            rows = np.column_stack([np.sin(p[1] * x + p[2]), slope * x, slope])
            return p[0] * rows[:, 0], rows * faults

        start = rng.normal([3, 1.1, 0.4], [1, 0.3, 0.7])
        out = installed.nllssrr(model, y, np.full(25, 0.2), start, "betafit")
        seen = [np.linalg.norm(y - model(sweep.PV)[0]) for sweep in out.sweeps]
        assert np.linalg.norm(y - model(out.PV)[0]) < 1.01 * min(seen[1:])
