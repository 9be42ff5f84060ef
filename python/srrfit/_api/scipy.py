"""SciPy's curve_fit, on this package's solver."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import listing, warn
from .._native import Floats
from .nonlinear import fit

_SAME_RESULT = (None, "lm", "trf", "dogbox")
_INSTEAD = {
    "loss": 'use srrfit.fit with robust="huber"',
    "f_scale": 'use srrfit.fit with robust="huber"',
    **dict.fromkeys(("ftol", "xtol", "gtol"), "the fit always converges fully; leave it out"),
    **dict.fromkeys(("x_scale", "diag"), "the fit does not depend on units; leave it out"),
    **dict.fromkeys(("epsfcn", "diff_step"), "steps are chosen from the model; leave it out"),
}


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Floats, Floats]:
    """``popt, pcov``, with the arguments of ``scipy.optimize.curve_fit``.

    "lm", "trf" and "dogbox" all name the one trust-region solver. ``maxfev`` or ``max_nfev`` limits
    its cycles. The data are always checked. Any other option is refused by name.
    """
    limits = [kwargs.pop(name, None) for name in ("maxfev", "max_nfev")]
    if kwargs.get("loss") == "linear":
        del kwargs["loss"]
    if full_output:
        raise TypeError("curve_fit does not support full_output; srrfit.fit returns a full result")
    for name in kwargs:
        raise TypeError(f"curve_fit does not support {name}; {_INSTEAD.get(name, 'leave it out')}")
    if method not in _SAME_RESULT:
        raise ValueError(f"curve_fit does not support method={method!r}; leave it out")
    if isinstance(jac, str) and jac not in ("2-point", "3-point"):
        raise ValueError(f"curve_fit does not support jac={jac!r}; leave it out")
    unbounded = isinstance(bounds, tuple) and all(
        isinstance(side, float) and side == end
        for side, end in zip(bounds, (-np.inf, np.inf), strict=False)
    )
    result = fit(
        f,
        xdata,
        ydata,
        p0,
        sigma,
        jac=None if isinstance(jac, str) else jac,
        bounds=None if unbounded else bounds,
        absolute_sigma=absolute_sigma,
        nan_policy=nan_policy or "raise",
        max_cycles=limits[0] or limits[1] or None,
    )
    if not unbounded and result.at_bound:
        warn(f"{listing(result.at_bound)} ended on a bound, where pcov has no variance to give")
    return result.values.copy(), result.covariance.copy()
