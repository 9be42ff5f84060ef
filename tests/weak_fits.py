"""Simulated fits of few noisy points, in any units."""

import warnings
from types import SimpleNamespace

import numpy as np

import srrfit

FAMILIES = {  # formula, range of x, true values
    "binding": ("top*x/(half + x) + base", (1, 30), dict(top=9, half=25, base=1)),
    "activation": ("rate*exp(-barrier/x)", (280, 340), dict(rate=2e7, barrier=5200)),
    "allometry": ("a*x**n", (40, 90), dict(a=0.02, n=1.4)),
    "sigmoid": ("top/(1 + exp((mid - x)/w))", (0, 9), dict(top=5, mid=6, w=2)),
    "peak": ("h*exp(-((x - c)/w)**2)", (-3, 4), dict(h=2, c=0.4, w=2.5)),
    "recovery": ("a*(1 - exp(-x/tau))", (0.5, 6), dict(a=7, tau=8)),
    "logarithm": ("a*log(x + b)", (1, 9), dict(a=3, b=2)),
    "cubic": ("a + b*x + c*x**2 + d*x**3", (5, 9), dict(a=1, b=-2, c=0.7, d=0.03)),
    "hinge": ("a + b*maximum(x - k, 0)", (0, 10), dict(a=1, b=0.6, k=4.2)),
}


def weak_problem(family, seed):
    formula, span, true = FAMILIES[family]
    rng = np.random.default_rng(seed)
    x = np.linspace(*span, len(true) + rng.integers(0, 9))
    formula = f"{10.0 ** rng.integers(-12, 13)}*({formula})"
    function = eval(f"lambda x, {', '.join(true)}: {formula}", dict(vars(np)))
    exact = function(x, *true.values())
    sigma = rng.choice([0.01, 0.05, 0.2]) * abs(exact).mean()
    y = exact + sigma * rng.normal(size=x.size)
    absolute = len(x) == len(true) or seed % 4 == 0
    return SimpleNamespace(
        formula=formula, function=function, x=x, y=y, sigma=sigma, start=true, absolute=absolute
    )


def weak_fits(family, seeds):
    """Each problem with its fit, where that converges; every third is by differences."""
    for seed in seeds:
        p = weak_problem(family, seed)
        model = p.function if seed % 3 == 0 else p.formula
        try:
            with warnings.catch_warnings(action="ignore", category=srrfit.FitWarning):
                options = dict(absolute_sigma=p.absolute, trace=False)
                fit = srrfit.fit(model, p.x, p.y, p.start, p.sigma, **options)
        except srrfit.ConvergenceError:
            continue
        yield p, fit


def share_of_budget(problem, fit, rounded):
    """What the printed values cost, where 1 is the most that rounding promises."""
    values = dict(zip(fit.names, np.array(rounded.text, float), strict=True))
    with np.errstate(all="ignore"):
        chi2 = (((problem.y - problem.function(problem.x, **values)) / problem.sigma) ** 2).sum()
    scale = 1 if fit.absolute_sigma else fit.dse
    return (chi2 - fit.chi2) / scale**2 / min(0.21 * max(fit.dof, 1), 2 * len(fit.names))
