"""Simulated fits with many terms, or with minima that are hard to find from no start."""

from types import SimpleNamespace

import numpy as np
import scipy.optimize

import srrfit

NAMES = vars(np) | vars(srrfit.shapes)


def added(term, n):
    return " + ".join(term.replace("#", str(k)) for k in range(n))


def numbered(**columns):
    return {f"{name}{k}": v for name, values in columns.items() for k, v in enumerate(values)}


def peaks(n, shape, form="{} + b + m*x", height=1.0):
    def make(rng):
        w = rng.uniform(1.5, 4, n)
        c = 520 + np.cumsum(rng.uniform(1.3, 2.8, n) * (w + np.roll(w, 1)))
        true = numbered(h=height * rng.uniform(0.2, 1, n), c=c, w=w, g=rng.uniform(0.7, 1.5, n))
        x = np.linspace(500, c[-1] + 30, max(400, 50 * n))
        return form.format(added(shape, n)), x, true | {"b": 0.4, "m": 1e-4}, 0.005

    return make


def arcs(n, nested):
    def make(rng):
        size, power = rng.uniform(60, 600, n), rng.uniform(0.72, 0.95, n)
        times = 1e-6 * np.cumprod(rng.uniform(15, 80, n))
        formula = " + " + added("R#/(1 + R#*Q#*(1j*x)**n#)", n)
        if nested:
            formula = "".join(f" + 1/(Q{k}*(1j*x)**n{k} + 1/(R{k}" for k in range(n)) + "))" * n
        true = numbered(R=size, Q=times**power / size, n=power) | {"r": 12}
        return "r" + formula, np.geomspace(0.05, 5e6, 70), true, 0.5

    return make


def resonator(rng):
    f0, q = rng.uniform(3e9, 9e9), rng.uniform(4e3, 4e4)
    x = f0 * (1 + np.linspace(-5, 7, 300) / q)
    cable = f"a*exp(1j*(p - 2*pi*(x - {x.mean():.0f})*delay))"
    true = {"a": 0.3, "p": rng.uniform(-3, 3), "delay": rng.uniform(2e-8, 8e-8), "q": q, "f0": f0}
    true |= {"qc": q * rng.uniform(1.2, 2.5), "tilt": rng.uniform(-0.4, 0.4)}
    return f"{cable}*(1 - q/qc*exp(1j*tilt)/(1 + 2j*q*(x/f0 - 1)))", x, true, 0.002


def chirp(rng):
    true = {"a": 2, "f": rng.uniform(4, 10), "k": rng.uniform(1, 2.5), "p": rng.uniform(-3, 3)}
    return "a*cos(2*pi*(f*x + k*x**2) + p)", np.linspace(0, 4, 700), true, 0.2


def steps(rng):
    places = 20 * np.arange(1, 6) + rng.uniform(-4, 4, 5)
    true = numbered(h=rng.uniform(1, 4, 5), c=places, w=rng.uniform(1, 3, 5)) | {"b": 2}
    return added("h#*tanh((x - c#)/w#)", 5) + " + b", np.linspace(0, 120, 500), true, 0.05


def period(rng):
    true = {"a": 3, "P": 10 ** rng.uniform(0.3, 1.5), "p": rng.uniform(-3, 3), "e": 0.5, "b": 1}
    formula = "a*sin(2*pi*x/P + p + e*sin(2*pi*x/P + p)) + b"
    return formula, np.sort(rng.uniform(0, 500, 70)), true, 0.2


GAUSS = "h#*exp(-0.5*((x - c#)/w#)**2)"
FAMILIES = {
    "6 Gaussians": peaks(6, GAUSS),
    "10 Gaussians": peaks(10, GAUSS),
    "20 Gaussians": peaks(20, GAUSS),
    "10 Lorentzians": peaks(10, "h#/(1 + ((x - c#)/w#)**2)"),
    "6 Voigt lines": peaks(6, "h#*voigt(x, c#, w#, g#)", height=8),
    "8 absorption bands": peaks(8, GAUSS, "2*b*exp(-({}))"),
    "2 arcs in series": arcs(2, nested=False),
    "3 arcs in series": arcs(3, nested=False),
    "2 nested arcs": arcs(2, nested=True),
    "3 nested arcs": arcs(3, nested=True),
    "a resonator behind a cable": resonator,
    "a chirp": chirp,
    "5 steps": steps,
    "a period from uneven times": period,
}


def problem(family, seed):
    """With the chi2 that SciPy reaches from the truth."""
    rng = np.random.default_rng(seed)
    formula, x, true, noise = FAMILIES[family](rng)
    code = compile(formula, "formula", "eval")
    true = {name: value for name, value in true.items() if name in code.co_names}
    start = np.array(list(true.values()), float)

    def model(shares):
        return eval(code, NAMES, dict(zip(true, shares * start, strict=True), x=x))

    y = model(1.0)
    y = (y.view(float) + rng.normal(0, noise, y.view(float).size)).view(y.dtype)
    with np.errstate(all="ignore"):
        best = scipy.optimize.least_squares(lambda q: (model(q) - y).view(float), 1 + 0 * start)
    return SimpleNamespace(formula=formula, x=x, y=y, truth=true, noise=noise, chi2=2 * best.cost)
