"""Simulated everyday fits of many shapes and units, for searches from no start."""

import warnings
from types import SimpleNamespace

import numpy as np
import scipy.optimize
import scipy.special

import srrfit

span, spread = np.linspace, np.geomspace
BELL = "h{0}*exp(-((x - c{0})/w{0})**2)"

# A formula, its x, and a range for each true value.
SHAPES = {
    "charging": ("v*(1 - exp(-x/tau)) + b", span(0, 3e-3, 80), "v 1 9, tau 2e-4 1e-3, b -1 1"),
    "stretched": ("a*exp(-(x/tau)**beta)", spread(1, 1e5, 60), "a 1 3, tau 200 5e3, beta 0.4 0.9"),
    "three decays": (
        "a*exp(-x/r) + b*exp(-x/s) + c*exp(-x/t)",
        spread(0.02, 400, 150),
        "a 1 2, r 0.1 0.3, b 1 2, s 3 6, c 1 2, t 60 120",
    ),
    "uptake": ("a*(exp(-k*x) - exp(-m*x))", span(0.2, 48, 30), "a 20 90, k 0.05 0.1, m 0.5 1.5"),
    "binding": ("V*x/(K + x) + b", spread(1e-9, 1e-5, 14), "V 50 900, K 4e-8 6e-7, b -9 9"),
    "inhibition": ("V*x/(K + x + x**2/I)", spread(0.1, 900, 20), "V 5 9, K 1 5, I 40 150"),
    "hill": ("t*x**n/(K**n + x**n)", span(1, 120, 25), "t 80 99, n 1.5 4, K 20 60"),
    "log dose": (
        "b + (t - b)/(1 + 10**((e - x)*n))",
        span(-10, -4, 20),
        "b 0 9, t 80 99, e -8 -6, n 0.7 2",
    ),
    "gompertz": ("a*exp(-b*exp(-c*x))", span(0, 200, 40), "a 1e3 9e3, b 3 9, c 0.03 0.07"),
    "fermi": (
        "a/(exp((x - mu)/T) + 1) + b",
        span(16, 17, 120),
        "a 1 2, mu 16.3 16.7, T 0.005 0.04, b 0 1",
    ),
    "planck": ("a/x**5/(exp(c/x) - 1)", span(3e-7, 3e-6, 90), "a 1e-16 9e-16, c 2e-6 5e-6"),
    "curie": ("a + C/(x - T)", span(310, 600, 30), "a 0 1, C 100 900, T 200 300"),
    "vogel": ("A*exp(B/(x - T))", span(280, 400, 25), "A 1e-3 1e-2, B 300 600, T 130 170"),
    "lennard-jones": ("4*e*((s/x)**12 - (s/x)**6)", span(3.3, 8, 40), "e 80 150, s 3.3 3.6"),
    "power tail": ("a*(x + b)**n", spread(1, 1e3, 40), "a 1 900, b 1 9, n -1.8 -0.5"),
    "rational": (
        "(a + b*x)/(1 + c*x + d*x**2)",
        span(0, 30, 50),
        "a 0 1, b 1 3, c -0.2 0.2, d 0.03 0.1",
    ),
    "hinge": (
        "a + b*x + c*maximum(x - k, 0)",
        span(1900, 2020, 90),
        "a 0 1, b 0 0.002, c 0.02 0.05, k 1930 1990",
    ),
    "knife edge": (
        "a*erf((x - c)/w) + b",
        span(0, 2e-3, 60),
        "a 1 2, c 6e-4 1.4e-3, w 4e-5 3e-4, b 1 2",
    ),
    "stamped peak": (
        BELL.format("") + " + b",
        1.8e9 + span(0, 600, 200),
        "h 1 5, c 1800000100 1800000500, w 5 40, b 0 9",
    ),
    "variance form": (
        "a*exp(-(x - m)**2/(2*s**2))",
        span(-9e-6, 9e-6, 90),
        "a 1 9, m -5e-6 5e-6, s 3e-7 2e-6",
    ),
    "lognormal": (
        "a/x*exp(-log(x/m)**2/(2*s**2))",
        spread(10, 1e4, 70),
        "a 1 9, m 100 900, s 0.2 0.6",
    ),
    "peak on a decay": (
        BELL.format("") + " + a*exp(-x/t)",
        span(0, 4000, 400),
        "h 100 300, c 900 3500, w 20 90, a 500 900, t 600 1500",
    ),
    "doublet": (
        "A*lorentz(x, c, g) + B*lorentz(x, d, g) + b",
        span(588, 591, 250),
        "A 1 2, c 588.8 589.1, g 0.02 0.09, B 0.5 1, d 589.5 589.8, b 0 1",
    ),
    "four peaks": (
        " + ".join(map(BELL.format, "1234")),
        span(0, 50, 500),
        ", ".join(f"h{j} 2 7, c{j} {10 * j - 3} {10 * j + 3}, w{j} 0.4 1.5" for j in range(1, 5)),
    ),
    "spectrum": (
        "A*voigt(x, c, s, g) + B*gauss(x, d, w) + b",
        span(1000, 1200, 300),
        "A 50 90, c 1030 1080, s 2 4, g 2 4, B 30 90, d 1120 1180, w 3 8, b 0 1",
    ),
    "tailing": (
        "A*emg(x, c, s, t) + b",
        span(5, 9, 200),
        "A 1 9, c 6 7, s 0.04 0.1, t 0.1 0.3, b 0 1",
    ),
    "fano": (
        "a*(q + (x - c)/g)**2/(1 + ((x - c)/g)**2) + b",
        span(59, 61, 200),
        "a 1 2, q 1.5 3, c 59.6 60.4, g 0.03 0.1, b 0 1",
    ),
    "resonance": (
        "a/sqrt((w**2 - x**2)**2 + (g*x)**2)",
        span(10, 900, 200),
        "a 1e4 1e5, w 200 700, g 10 60",
    ),
    "season": (
        "a*cos(2*pi*(x - t)/P) + b + c*x",
        span(0, 3000, 300),
        "a 5 9, t 0 90, P 100 500, b 0 9, c 0 0.003",
    ),
    "two tones": (
        "a*sin(u*x + p) + b*sin(v*x + q)",
        span(0, 1e-3, 300),
        "a 1 2, u 3e4 9e4, p -3 3, b 0.5 1, v 1.5e5 4e5, q -3 3",
    ),
    "fast tone": ("a*sin(w*x) + b*cos(w*x)", span(0, 99, 100), "a 1 2, w 1.5 3, b 1 2"),
    "rabi": (
        "a*sin(pi*x/T)**2*exp(-x/t) + b",
        span(0, 5e-6, 150),
        "a 0.5 1, T 3e-7 1e-6, t 3e-6 9e-6, b 0 0.1",
    ),
    "slit": ("a*sinc((x - c)/w)**2", span(-20, 20, 200), "a 1 9, c -5 5, w 1.5 5"),
    "bessel": ("a*j0(k*x) + b", span(0, 0.05, 120), "a 1 2, k 200 900, b 0 1"),
    "chirp": ("a*sin(w*x + c*x**2)", span(0, 10, 300), "a 1 2, w 1 3, c 0.1 0.3"),
    "langevin": ("m*(1/tanh(x/h) - h/x) + c*x", span(50, 5e4, 60), "m 1 2, h 1e3 5e3, c 0 1e-5"),
}


def problem(shape, seed, noise=0.02):
    """With the chi2 that SciPy reaches from the truth."""
    (formula, x, ranges), rng = SHAPES[shape], np.random.default_rng(seed)
    ends = {
        name: (float(low), float(high)) for name, low, high in map(str.split, ranges.split(","))
    }
    low, high = np.array(list(ends.values())).T
    truth, names = rng.uniform(low, high), vars(scipy.special) | vars(np) | vars(srrfit.shapes)
    function = eval(f"lambda x, {', '.join(ends)}: {formula}", names)
    exact = function(x, *truth)
    y = exact + noise * np.ptp(exact) * rng.normal(size=len(x))
    with np.errstate(all="ignore"):
        best = scipy.optimize.least_squares(
            lambda q: (function(x, *(truth + q * (high - low))) - y) / np.ptp(y), 0 * truth
        )
    chi2 = 2 * best.cost * np.ptp(y) ** 2
    truth = dict(zip(ends, truth, strict=True))
    return SimpleNamespace(formula=formula, function=function, x=x, y=y, truth=truth, chi2=chi2)


def verdict(fit, chi2):
    """Of a call that fits: "solved", or else "flagged" or "silent"."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = fit()
        except (RuntimeError, ValueError):
            return "flagged"
    if found <= 1.001 * chi2:
        return "solved"
    told = (srrfit.FitWarning, scipy.optimize.OptimizeWarning)
    return "flagged" if any(issubclass(w.category, told) for w in caught) else "silent"
