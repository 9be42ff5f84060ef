import os
import sys

import numpy as np
import pytest

from dropin import Installation

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """The Fortran libraries, built and installed without Python."""
    return Installation(tmp_path_factory.mktemp("fortran"), os.environ.get("SRRFIT_TEST_PORT"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
