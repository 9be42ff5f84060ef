"""Weighted least squares that ends in constants fit to publish."""

from . import diatomic, shapes
from ._analysis.estimate import Estimate
from ._api.averaging import average_models
from ._api.comparison import compare
from ._api.least_squares import least_squares
from ._api.linear import Accumulator, fit_linear
from ._api.many import Fits, fit_many
from ._api.nonlinear import fit, fit_rows
from ._api.result import Fit
from ._api.saved import load
from ._api.scipy import curve_fit
from ._errors import ConvergenceError, FitWarning
from ._tables.reader import read_table

__all__ = [
    "Accumulator",
    "ConvergenceError",
    "Estimate",
    "Fit",
    "FitWarning",
    "Fits",
    "average_models",
    "compare",
    "curve_fit",
    "diatomic",
    "fit",
    "fit_linear",
    "fit_many",
    "fit_rows",
    "least_squares",
    "load",
    "read_table",
    "shapes",
]


def __getattr__(name: str) -> str:
    if name != "__version__":
        raise AttributeError(f"module 'srrfit' has no attribute {name!r}")
    from importlib.metadata import version  # noqa: PLC0415 (slow to import)

    return version("srrfit")
