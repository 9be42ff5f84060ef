"""An installed copy of the Fortran libraries, and the drop-in routines called through ctypes."""

import ctypes
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import srrfit
from reference import ROOT, complex_step
from srrfit._native.routines import coverage_factor

CONVENTIONS = {
    "dpotfit": "I NDATA NPTOT YOBS YC PV PD",
    "dpotfit1": "I NDATA NPTOT IFXP YOBS YC PV PD PS RMSR",
    "dparfit": "I NDATA NPTOT YC PV PD PS",
    "betafit": "I NDATA NPTOT IFXP YC PV PD PS",
    "2004": "I NDATA NPTOT IFXP YC PV PD PS RMSR",
}
UNTOUCHED = 777.0
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_void_p))


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Installation:
    """For a port, such as aarch64-linux-gnu, it is cross-built, and its programs run under qemu."""

    def __init__(self, folder, port=None):
        self.folder, self.port = Path(folder), port
        build, self.prefix = self.folder / "build", self.folder / "prefix"
        checked = os.environ.get("SRRFIT_TEST_CHECKED", "false")
        options = ["-Dpython=false", f"-Dchecked={checked}", "--libdir=lib"]
        options += [f"--cross-file={ROOT / 'tools' / port}.ini"] if port else []
        run("meson", "setup", build, ROOT, f"--prefix={self.prefix}", *options)
        run("meson", "install", "-C", build)
        self.libraries = {}

    def flags(self, package):
        path = {"PKG_CONFIG_PATH": str(self.prefix / "lib" / "pkgconfig")}
        return run("pkg-config", "--cflags", "--libs", package, env=os.environ | path).split()

    def program(self, source, package, *flags):
        target = self.folder / f"{Path(source).stem}-{package}"
        compiler = f"{self.port}-gfortran" if self.port else "gfortran"
        run(compiler, *flags, source, "-o", target, *self.flags(package), cwd=self.folder)
        if not (self.port and "linux" in self.port):
            return target
        script, cpu = target.with_suffix(".sh"), self.port.partition("-")[0]
        script.write_text(f'#!/bin/sh\nexec qemu-{cpu} -L /usr/{self.port} {target} "$@"\n')
        script.chmod(0o755)
        return script

    def library(self, convention):
        if convention not in self.libraries:
            wanted = ["-shared", "-fPIC", "-Wl,-u,llsqf_,-u,llsqfvl_,-u,nllssrr_,-Bsymbolic"]
            source = ROOT / "tests" / "fortran" / "forward_dyidpj.c"
            path = self.program(source, f"srrfit-legacy-{convention}", *wanted)
            self.libraries[convention] = ctypes.CDLL(str(path))
        return self.libraries[convention]

    def _call(self, convention, routine, dyidpj, integers, arrays):
        library, callback = self.library(convention), _CALLBACK(dyidpj)
        slot = ctypes.c_void_p.in_dll(library, "forward_to")
        slot.value = ctypes.cast(callback, ctypes.c_void_p).value
        arguments = [ctypes.byref(ctypes.c_int(n)) for n in integers]
        getattr(library, routine)(*arguments, *(ctypes.c_void_p(a.ctypes.data) for a in arrays))

    def llsqf(self, design, y, sigma, by_rows=False, convention="dpotfit", in_place=False):
        """With leading dimensions larger than the problem."""
        n, m = design.shape
        out, y, sigma = _outputs(n, m, m + 3), np.array(y, float), np.array(sigma, float)
        stored = np.full((n + 5, m + 3), np.nan, order="F")
        stored[:n, :m] = design
        if in_place:
            out.YD[:n], y = y, out.YD

        def dyidpj(pointers):
            i = _view(pointers[0], np.int32, 1)[0]
            out.calls.append(i)
            _view(pointers[3], float, m + 3)[:] = stored[i - 1]

        arrays = [y, sigma, *([] if by_rows else [stored]), out.YD, out.PV, out.PU, out.PS, out.CM]
        routine = "llsqfvl_" if by_rows else "llsqf_"
        self._call(convention, routine, dyidpj, (n, m, n + 5, m + 3), [*arrays, out.DSE])
        return _trimmed(out, n, m)

    def nllssrr(self, model, y, sigma, PV, convention="dpotfit", npmax=None, **given):
        """model(p) gives the values and the Jacobian. sweeps has what DYIDPJ saw at each I = 1."""
        n, m = len(y), len(PV)
        npmax = npmax or m + 3
        out, y, sigma = _outputs(n, m, npmax), np.array(y, float), np.array(sigma, float)
        out.PV[:m], out.IFXP, out.sweeps = PV, np.array(given.get("IFXP", [0] * m), np.int32), []
        lengths = {"IFXP": m, "PV": m, "PS": m, "PD": npmax}

        def dyidpj(pointers):
            seen = {
                name: _view(
                    pointers[k], np.int32 if name[0] in "IN" else float, lengths.get(name, 1)
                )
                for k, name in enumerate(CONVENTIONS[convention].split())
            }
            i = seen["I"][0]
            if i == 1:
                out.sweeps.append(SimpleNamespace(**{k: v.copy() for k, v in seen.items()}))
                out.table = model(seen["PV"])
            steady = (seen["PV"] == out.sweeps[-1].PV).all()
            out.calls.append(i if steady and seen.get("YOBS", [y[i - 1]])[0] == y[i - 1] else -1)
            seen["PD"][:] = np.nan
            seen["YC"][0], seen["PD"][:m] = out.table[0][i - 1], out.table[1][i - 1]

        cycles = [] if convention in ("2004", "dpotfit1") else [given.get("CYCMAX", 30)]
        integers = [n, m, npmax, *cycles, given.get("IROUND", 0), given.get("ROBUST", 0)]
        integers.append(given.get("LPRINT", 0))
        arrays = [out.IFXP, y, sigma, out.YD, out.PV, out.PU, out.PS, out.CM, out.TSTPS, out.TSTPU]
        self._call(convention, "nllssrr_", dyidpj, integers, [*arrays, out.DSE])
        return _trimmed(out, n, m)


def _view(address, kind, length):
    raw = (ctypes.c_char * (np.dtype(kind).itemsize * length)).from_address(address)
    return np.frombuffer(raw, kind)


def _outputs(n, m, leading):
    shapes = dict(YD=n + 1, PV=m + 1, PU=m + 1, PS=m + 1, CM=(leading, m + 1), DSE=(), TSTPS=())
    arrays = {name: np.full(shape, UNTOUCHED, order="F") for name, shape in shapes.items()}
    return SimpleNamespace(**arrays, TSTPU=np.full((), UNTOUCHED), calls=[])


def _trimmed(out, n, m):
    spare = [out.YD[n], out.PV[m], out.PU[m], out.PS[m], *out.CM[m:].ravel(), *out.CM[:, m]]
    assert set(spare) == {UNTOUCHED}, "an array was written beyond the part in use"
    out.YD, out.CM = out.YD[:n], out.CM[:m, :m]
    out.PV, out.PU, out.PS = out.PV[:m], out.PU[:m], out.PS[:m]
    return out


def exact_model(problem):
    if problem.design is not None:
        return lambda p: (problem.design @ p, problem.design)
    return lambda p: (problem.function(problem.x, *p), complex_step(problem.function, problem.x, p))


def through_dropin(installation, problem, recorded, convention="dpotfit", by_rows=False):
    if recorded["routine"] == "LLSQF":
        return installation.llsqf(problem.design, problem.y, problem.sigma, by_rows, convention)
    model, given = exact_model(problem), recorded["input"]
    return installation.nllssrr(model, problem.y, problem.sigma, convention=convention, **given)


def through_python(problem, recorded, way="formula"):
    """The same call through the package, with its results under the legacy's names."""
    given = recorded.get("input")
    if given is None:
        fit = srrfit.fit_linear(problem.design, problem.y, problem.sigma)
    else:
        flags = dict(zip(problem.names, given["IFXP"], strict=True))
        options = dict(
            p0=dict(zip(problem.names, given["PV"], strict=True)),
            sigma=problem.sigma,
            fixed=[name for name, flag in flags.items() if flag == 1],
            tied={name: problem.names[flag - 1] for name, flag in flags.items() if flag > 1},
            robust="watson" if given["ROBUST"] else None,
        )
        if way == "rows":
            fit = srrfit.fit_rows(
                lambda i, p: exact_model(problem)(p), problem.y, block=999, **options
            )
        elif way == "formula":
            fit = srrfit.fit(problem.formula, problem.columns, problem.y, **options)
        else:
            fit = srrfit.fit(problem.function, problem.x, problem.y, trace=False, **options)
        if digit := given["IROUND"]:
            order = "last" if digit < 0 else "uncertain"
            fit = fit.round(order=order, digit=abs(digit), drop_insignificant=True)
    order = [fit.names.index(name) for name in problem.names] if given else slice(None)
    free = (fit.sensitivity != 0)[order]
    growth = np.nan_to_num(fit.dse / fit.unrounded.dse)
    uncertainty = fit.uncertainty
    if given and given["ROBUST"]:  # the legacy's errors are a plain fit's with the final weights
        options |= dict(robust=None, sigma=problem.sigma / np.sqrt(fit.unrounded.robust_weights))
        uncertainty = srrfit.fit(problem.formula, problem.columns, problem.y, **options).uncertainty
    return SimpleNamespace(
        PV=fit.values[order],
        PU=np.nan_to_num(uncertainty[order] * free * growth),
        PS=np.nan_to_num(fit.sensitivity[order] * growth),
        CM=np.where(np.outer(free, free), fit.correlation[order][:, order], np.eye(len(free))),
        DSE=np.nan_to_num(fit.dse),
        YD=-fit.residuals if given else fit.residuals,
        errors_are_unrounded=fit.unrounded is not fit and problem.design is None,
    )


def disagreements(problem, recorded, found):
    """Each quantity's difference from the recorded one, where 1 is the most that is allowed."""
    old = {name: np.array(recorded[name]) for name in ("PV", "PU", "PS", "CM", "DSE", "YD")}
    if recorded.get("input", {}).get("IROUND"):
        allowed = 1e-15 * abs(old["PV"])  # the original's can be a bit or two off
    elif problem.name == "stiff_weights" or not old["DSE"]:
        allowed = 1e-11 * abs(old["PV"])
    else:
        allowed = 1e-4 * old["PU"] / coverage_factor(0.95, len(problem.y), False)
        allowed[old["PU"] == 0] = allowed.max() * (
            max(recorded.get("input", {}).get("IFXP", [0])) > 1
        )
    limits = {"PV": allowed, "PU": 3e-3 * old["PU"], "PS": 1e-4 * old["PS"], "CM": 1e-4}
    limits |= {
        "DSE": 1e-4 * old["DSE"],
        "YD": 1e-3 * problem.sigma * old["DSE"] + 1e-13 * abs(problem.y),
    }
    if getattr(found, "errors_are_unrounded", False):  # the legacy's are at the rounded values
        limits |= {"PU": 0.02 * old["PU"], "PS": 0.02 * old["PS"], "CM": 0.02}
    return {
        name: float(np.max(abs(getattr(found, name) - old[name]) / (limit + 1e-300)))
        for name, limit in limits.items()
    }
