"""Weighted least squares that ends in constants fit to publish."""

from . import diatomic
from ._averaging import average_models
from ._errors import ConvergenceError, FitWarning
from ._estimate import Estimate
from ._linear import Accumulator, fit_linear
from ._nonlinear import fit, fit_rows
from ._result import Fit
from ._scipy import curve_fit
from ._storage import load
from ._table import read_table

__all__ = [
    "Accumulator",
    "ConvergenceError",
    "Estimate",
    "Fit",
    "FitWarning",
    "average_models",
    "curve_fit",
    "diatomic",
    "fit",
    "fit_linear",
    "fit_rows",
    "load",
    "read_table",
]


def __getattr__(name: str) -> str:
    if name != "__version__":
        raise AttributeError(f"module 'srrfit' has no attribute {name!r}")
    from importlib.metadata import version  # slow to import

    return version("srrfit")
