"""Many small fits of simulated data, on one thread: beside a loop of SciPy, and beside JAX."""

import os
import warnings

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
if hasattr(os, "sched_setaffinity"):  # JAX has no other way to keep to one thread
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import numpy as np
import optimistix
from scipy.optimize import curve_fit
from threadpoolctl import threadpool_limits

import srrfit
from timing import best_times, print_machine, print_table

jax.config.update("jax_enable_x64", True)
CURVES, IN_A_LOOP, IN_JAX = 100_000, 200, 10_000


def decay(x, a, b, c, *, exp=np.exp):
    return a + b * exp(-c * x)


def spot(x, n, u, v, w, dark, *, exp=np.exp):
    return n * exp(-((x[0] - u) ** 2 + (x[1] - v) ** 2) / (2 * w**2)) + dark


def with_jax(model, x, start):
    """Values and standard errors by least squares, compiled."""

    def residuals(p, y):
        return model(x, *p, exp=jax.numpy.exp) - y

    def one(y):
        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
        p = optimistix.least_squares(residuals, solver, start, y, throw=False).value
        slopes = jax.jacfwd(residuals)(p, y)
        variance = (residuals(p, y) ** 2).sum() / (len(y) - len(p))
        return p, (jax.numpy.linalg.inv(slopes.T @ slopes).diagonal() * variance) ** 0.5

    return jax.jit(jax.vmap(one))


def row(name, model, x, y, start, **options):
    compiled = with_jax(model, x, np.array(start))
    jax.block_until_ready(compiled(y[:IN_JAX]))
    assert srrfit.fit_many(model, x, y, start, **options).converged.all()
    times = best_times(
        lambda: srrfit.fit_many(model, x, y, start, **options),
        lambda: srrfit.fit_many(model, x, y, **options),
        lambda: [curve_fit(model, x, curve, start) for curve in y[:IN_A_LOOP]],
        lambda: jax.block_until_ready(compiled(y[:IN_JAX])),
    )
    ours, unstarted, *peers = 1e6 * np.array(times) / [CURVES, CURVES, IN_A_LOOP, IN_JAX]
    return [name, f"{ours:.2f}", f"{unstarted:.2f}", *(f"{t:.3g} ({t / ours:.0f})" for t in peers)]


def main() -> None:
    rng, t = np.random.default_rng(0), np.linspace(0, 6, 50)
    decays = rng.normal(
        decay(t, *rng.uniform([0.2, 1.5, 0.6], [0.5, 2.5, 1.2], (CURVES, 3)).T[..., None]), 0.02
    )
    pixels = np.mgrid[:7, :7].reshape(2, 49).astype(float)
    truth = rng.uniform([80, 2.5, 2.5, 1, 5], [200, 3.5, 3.5, 1.4, 10], (CURVES, 5))
    spots = rng.poisson(spot(pixels, *truth.T[..., None])).astype(float)
    rows = [
        row("Decay, 50 points, 3 parameters", decay, t, decays, [0.3, 2.0, 1.0]),
        row(
            "7 x 7 spot, 5 parameters, Poisson",
            spot,
            pixels,
            spots,
            [140.0, 3, 3, 1.2, 7],
            noise="poisson",
        ),
    ]
    header = ["fit", "fit_many", "without starts", "curve_fit loop (ratio)", "JAX (ratio)"]
    print_table("Microseconds a fit", header, rows)
    fit = srrfit.fit(decay, t, decays[0], [0.3, 2.0, 1.0])
    curve = decay(t, *fit.values)
    ours, theirs = best_times(
        lambda: fit.monte_carlo(10_000, 0),
        lambda: [curve_fit(decay, t, rng.normal(curve, fit.dse), fit.values) for _ in range(100)],
    )
    found = f"{ours * 100:.2f}", f"{theirs * 1e4:.3g} ({100 * theirs / ours:.0f})"
    print_table("Microseconds a refit", ["monte_carlo", "curve_fit loop (ratio)"], [found])


if __name__ == "__main__":
    print_machine()
    warnings.simplefilter("ignore", srrfit.FitWarning)  # one of so many looks doubtful by chance
    with threadpool_limits(1):
        main()
