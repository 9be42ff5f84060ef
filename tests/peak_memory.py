"""The growth of the process during a call. tracemalloc would not see what Fortran allocates."""

import ctypes
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace


def _resident(kind):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{kind}:")[1].split()[0])


@contextmanager
def peak_growth():
    ctypes.CDLL(None).malloc_trim(0)  # or freed pages would be used again unseen
    Path("/proc/self/clear_refs").write_text("5")
    before, peak = _resident("VmRSS"), SimpleNamespace()
    yield peak
    peak.bytes = _resident("VmHWM") - before
