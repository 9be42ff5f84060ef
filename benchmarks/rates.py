"""Rate equations on simulated data, on one thread: beside SciPy and CasADi, and with no starts."""

import sys
import time
import warnings

import casadi
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import srrfit
from timing import best_times, duration, geometric_mean, print_machine, print_table

from kinetics import SYSTEMS  # isort: skip

TOLERANCE = 1e-8  # of the peers, relative to each state's size; srrfit's is tighter
SEEDS = range(int(sys.argv[1]) if len(sys.argv) > 1 else 10)


def peers(system, table, sigma, start):
    """Both go through least_squares, in units of the start."""
    places, errors = list(system.observed.values()), np.array(list(sigma.values()))[:, None]
    y, times = np.array([table[name] for name in system.observed]), np.append(0.0, system.times)
    sizes = abs(system.solution(start)).max(axis=1)

    def by_odeint(q):
        p = tuple(q * start)
        states = odeint(
            system.rates,
            system.initial(*p),
            times,
            p,
            rtol=TOLERANCE,
            atol=1e-2 * TOLERANCE * sizes,
        )
        return ((states[1:, places].T - y) / errors).ravel()

    x, t, p = casadi.SX.sym("x", len(sizes)), casadi.SX.sym("t"), casadi.SX.sym("p", len(start))
    rates = casadi.vertcat(*system.rates(casadi.vertsplit(x), t, *casadi.vertsplit(p)))
    options = {"reltol": TOLERANCE, "abstol": 1e-2 * TOLERANCE * sizes.min()}
    solver = casadi.integrator(
        "s", "cvodes", {"x": x, "t": t, "p": p, "ode": rates}, 0, system.times, options
    )
    q = casadi.MX.sym("q", len(start))
    states = solver(x0=casadi.vertcat(*system.initial(*casadi.vertsplit(q * start))), p=q * start)[
        "xf"
    ]
    misses = casadi.vec((states[places, :] - y) / np.tile(errors, len(system.times)))
    values, slopes = (casadi.Function("f", [q], [f]) for f in (misses, casadi.jacobian(misses, q)))
    ones = np.ones(len(start))
    return (
        lambda: least_squares(by_odeint, ones, diff_step=1e-5),
        lambda: least_squares(lambda q: values(q).full().ravel(), ones, lambda q: slopes(q).full()),
    )


def race():
    ratios = []
    for name, system in SYSTEMS.items():
        table, sigma = system.data(0)
        truth = np.array(list(system.truth.values()))
        start = truth * (
            1 + 0.05 * (-1) ** np.arange(len(truth)) * (1 if len(table["t"]) < 80 else 0.3)
        )
        p0 = dict(zip(system.truth, start, strict=True))

        def ours(system=system, table=table, p0=p0, sigma=sigma):
            return srrfit.fit(system.text, table, p0=p0, sigma=sigma)

        others = peers(system, table, sigma, start)
        assert all(abs(2 * other().cost / ours().chi2 - 1) < 1e-3 for other in others)
        own, *times = best_times(ours, *others, seconds=1.5)
        ratios.append(np.array(times) / own)
        yield [name, duration(own), *(f"{duration(t)} ({t / own:.1f})" for t in times)]
    yield ["geometric mean", "", *(f"{geometric_mean(some):.1f}" for some in np.transpose(ratios))]


def verdict(system, seed):
    table, sigma = system.data(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        best = srrfit.fit(system.text, table, p0=system.truth, sigma=sigma).chi2
        caught.clear()
        began = time.perf_counter()
        try:
            chi2 = srrfit.fit(system.text, table, sigma=sigma).chi2
        except (srrfit.ConvergenceError, ValueError):
            chi2, caught = np.inf, [None]
    return (
        "solved" if chi2 < 1.001 * best else "warned" if caught else "silent",
        time.perf_counter() - began,
    )


def searches():
    every = []
    for name, system in [*SYSTEMS.items(), ("all", None)]:
        found = [verdict(system, seed) for seed in SEEDS] if system else every
        every = every + found
        verdicts, times = zip(*found, strict=True)
        yield [
            name,
            *map(verdicts.count, ("solved", "warned", "silent")),
            duration(np.median(times)),
        ]


if __name__ == "__main__":
    print_machine()
    casadi.GlobalOptions.setNumpyMode(-1)
    with threadpool_limits(1):
        print_table(
            "From a start", ["system", "srrfit", "odeint (ratio)", "CVODES (ratio)"], race()
        )
        header = ["system", "solved", "failed, with a warning", "wrong in silence", "median time"]
        print_table("With no starts", header, searches())
