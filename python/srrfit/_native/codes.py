"""The compiled core, and its numbers for things. Fortran defines them; they are found by name."""

import importlib
import os
from typing import Any

core: Any = importlib.import_module("srrfit._core")
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=core.release_threads)


def _names(kind: str) -> tuple[str, ...]:
    return tuple(core.code_names(kind).decode().split())


KERNELS, METHODS, ROUNDINGS = _names("kernel"), _names("method"), _names("rounding")
ROLES, STATUSES, SUPPLIES = _names("role"), _names("status"), _names("supply")
ROBUST = tuple(None if name == "none" else name for name in _names("robust"))
OP = {name: code for code, name in enumerate(_names("operation"))}
OPERAND_COUNTS: tuple[int, ...] = tuple(map(core.operands_of, OP.values()))
# Operations that only Python sees, since it writes them out. "imaginary" multiplies by 1j.
COMPLEX_OP = {name: -k for k, name in enumerate(_names("complex"), 1)}
FUNCTIONS, STATEMENTS = _names("function"), _names("statement")
KERNEL = KERNELS[core.kernel_level()]
MAX_PARAMETERS: int = core.get_limits(1)[0]

FREE, FIXED, TIED, AT_BOUND = map(ROLES.index, ("free", "fixed", "tied", "at_bound"))
UNDETERMINED, REDUNDANT = map(ROLES.index, ("undetermined", "redundant"))
CONVERGED, BAD_START = map(STATUSES.index, ("converged", "bad_start"))
OUT_OF_MEMORY = STATUSES.index("out_of_memory")
FIT_JOB, PROFILE_JOB = -1, -2  # any other job is a method of rounding
FROM_SOURCE, FROM_FACTOR, FROM_CHUNKS = map(SUPPLIES.index, ("source", "factor", "chunks"))
FROM_VALUES = SUPPLIES.index("values")
FROM_DERIVATIVES, FROM_ROWS = map(SUPPLIES.index, ("derivatives", "rows"))
NEEDS_DERIVATIVES, NEEDS_TIME = map(_names("request").index, ("derivatives", "time"))
ENDS, LAWS = _names("end"), _names("law")
SHORTEST = ROUNDINGS.index("shortest")
PENDING, FITTED, DOUBTFUL, FAILED = map(
    _names("verdict").index, ("pending", "fitted", "doubtful", "failed")
)
