"""Builds for other machines, which make test-ports asks for."""

import os
import re

import pytest

from dropin import CONVENTIONS, Installation, run
from reference import ROOT

pytestmark = pytest.mark.skipif(
    not os.environ.get("SRRFIT_TEST_PORT"), reason="for make test-ports"
)


@pytest.mark.parametrize(
    ("family", "routine"), [("fast", "fold"), ("strict", "execute"), ("strict", "add_lanes")]
)
def test_the_baseline_kernel_vectorises_for_neon(installed, family, routine):
    library = installed.prefix / "lib" / "libsrrfit.a"
    symbol = f"__srrfit_{family}_baseline_MOD_{routine}"
    code = run(f"{installed.port}-objdump", f"--disassemble={symbol}", library)
    assert len(re.findall(r"\b(?:fml[as]|fmul)\s+v\d+\.2d", code)) >= 4


def test_programs_link_for_windows(tmp_path):
    windows = Installation(tmp_path, "x86_64-w64-mingw32")
    programs = [(path, "srrfit") for path in (ROOT / "examples").glob("*.f90")]
    programs.append((ROOT / "tests/fortran/batches.f90", "srrfit"))
    programs += [
        (ROOT / "tests/fortran/old_nonlinear.f", f"srrfit-legacy-{c}") for c in CONVENTIONS
    ]
    for source, package in programs:
        target = windows.program(source, package, "-std=legacy")
        assert target.with_suffix(".exe").read_bytes().startswith(b"MZ")
