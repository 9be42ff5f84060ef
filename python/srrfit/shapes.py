"""Line shapes of unit area. They are the same in formulas, and a fit can trace them.

Arguments broadcast as in numpy. Widths count by their size, whatever their sign.
"""

from typing import Any

from ._models.trace import evaluate

__all__ = ["emg", "gauss", "lorentz", "pseudo_voigt", "voigt"]


def gauss(x: Any, centre: Any, sigma: Any) -> Any:
    """A Gaussian with the standard deviation sigma."""
    return evaluate("gauss", x, centre, sigma)


def lorentz(x: Any, centre: Any, gamma: Any) -> Any:
    """A Lorentzian with the half width gamma at half its height."""
    return evaluate("lorentz", x, centre, gamma)


def voigt(x: Any, centre: Any, sigma: Any, gamma: Any) -> Any:
    """The convolution of those two."""
    return evaluate("voigt", x, centre, sigma, gamma)


def pseudo_voigt(x: Any, centre: Any, fwhm: Any, eta: Any) -> Any:
    """eta of a Lorentzian and 1 - eta of a Gaussian, both of this full width at half height."""
    return evaluate("pseudo_voigt", x, centre, fwhm, eta)


def emg(x: Any, centre: Any, sigma: Any, tau: Any) -> Any:
    """A Gaussian convolved with a decay of lifetime tau, whose tail is on the left if tau < 0."""
    return evaluate("emg", x, centre, sigma, tau)
