"""Models with an integral, a root or a convolution, on simulated data, beside curve_fit."""

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq, curve_fit
from scipy.signal import fftconvolve
from threadpoolctl import threadpool_limits

import srrfit
from timing import best_times, duration, print_machine, print_table


def debye(n):
    def integrand(u):
        return u**4 * np.exp(u) / np.expm1(u) ** 2

    def function(T, a, theta):
        return a * (T / theta) ** 3 * np.array([quad(integrand, 0, theta / t)[0] for t in T])

    text = "a*(x/theta)^3*integral(u^4*exp(u)/expm1(u)^2, u, 0, theta/x)"
    return text, function, {"x": np.linspace(5, 300, n)}, [75, 340]


def diode(n):
    def function(V, I0, R, slope):
        def balance(u, v):
            return I0 * np.expm1((v - u * R) / slope) - u

        return np.array([brentq(balance, -1, 1, (v,), xtol=1e-15) for v in V])

    text = "root(I0*expm1((x - u*R)/slope) - u, u, -1, 1)"
    return text, function, {"x": np.linspace(0.1, 1, n)}, [1e-8, 2, 0.045]


def reconvolution(n):
    t = np.linspace(0, 50, n)
    irf = np.exp(-(((t - 5) / 0.3) ** 2)) + 1e-3 * np.exp(-t / 20)

    def function(t, dark, a, tau, shift):
        return dark + fftconvolve(a * np.exp(-t / tau), np.interp(t - shift, t, irf))[:n]

    text = "dark + convolve(a*exp(-x/tau), interp(x - shift, x, irf))"
    return text, function, {"x": t, "irf": irf}, [5, 100, 4, 0.13]


def row(make, peer, n):
    text, function, columns, truth = make(n)
    x, start = columns["x"], 1.1 * np.array(truth)
    exact = function(x, *truth)
    y = np.random.default_rng(0).normal(exact, 1e-3 * abs(exact).max())
    calls = lambda: srrfit.fit(text, columns, y, start), lambda: curve_fit(function, x, y, start)
    ours, theirs = (call() for call in calls)
    assert (abs(ours.values - theirs[0]) < 0.05 * ours.stderr).all()
    times = best_times(*calls, seconds=2)
    return [make.__name__, n, peer, *map(duration, times[::-1]), f"{times[1] / times[0]:.1f}"]


if __name__ == "__main__":
    print_machine()
    sizes = [(debye, "quad", (30, 300)), (diode, "brentq", (50, 500))]
    sizes.append((reconvolution, "fftconvolve", (256, 1024, 4096, 65536)))
    with threadpool_limits(1):
        header = ["model", "points", "curve_fit with", "its time", "srrfit", "ratio"]
        print_table("The language", header, (row(*some, n) for *some, ns in sizes for n in ns))
