"""Orthogonal distance regression of simulated data, on one thread, beside ODRPACK."""

import numpy as np
import odrpack
from threadpoolctl import threadpool_limits

import srrfit
from timing import best_times, duration, print_machine, print_table

MODELS = {
    "decay": ("a*exp(-k*x) + b", lambda x, a, k, b: a * np.exp(-k * x) + b, [3, 0.9, 0.4]),
    "peak": (
        "a*exp(-((x - c)/w)**2) + b",
        lambda x, a, c, w, b: a * np.exp(-(((x - c) / w) ** 2)) + b,
        [3, 2.5, 0.8, 0.4],
    ),
}


def row(name: str, n: int) -> list[str]:
    (formula, function, truth), rng = MODELS[name], np.random.default_rng(0)
    exact, start = np.linspace(0, 5, n), 1.1 * np.array(truth)
    x, y = rng.normal(exact, 0.02), rng.normal(function(exact, *truth), 0.03)

    def ours(model):
        return srrfit.fit(model, x, y, start, 0.03, sigma_x=0.02)

    def theirs():
        weights = {"weight_x": 0.02**-2, "weight_y": 0.03**-2}
        return odrpack.odr_fit(lambda x, p: function(x, *p), x, y, start, **weights)

    assert (abs(ours(formula).values - theirs().beta) < 0.05 * theirs().sd_beta).all()
    *times, peer = best_times(lambda: ours(formula), lambda: ours(function), theirs, seconds=2)
    return [name, f"{n:,}", duration(peer), *(f"{duration(t)} ({peer / t:.1f})" for t in times)]


if __name__ == "__main__":
    print_machine()
    with threadpool_limits(1):
        header = ["model", "points", "odrpack", "formula (ratio)", "function (ratio)"]
        print_table("Errors in x", header, (row(m, n) for m in MODELS for n in (200, 20_000)))
