"""Saved fits."""

import os

from .._output.loading import read_saved
from .dunham import DunhamFit
from .result import Fit


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that ``Fit.save`` wrote. No code in the file is run.

    It reports and propagates, predicts if its model was a formula or a design, and rounds if it
    was linear. It has no data, and so no residuals.
    """
    record, kind = read_saved(path)
    return DunhamFit(record) if kind == "dunham" else Fit(record)
