"""How often the 95% intervals hold the truth when the noise is fitted, on simulated data; and the
time for an autocorrelated line through a million points. Usage: noise.py [trials]"""

import sys
import time
import warnings

import numpy as np
from scipy import signal, special

import srrfit


def wandering(rng, n, rho):
    shocks = rng.normal(size=n) * np.sqrt(1 - rho**2)
    shocks[0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def jitter(rng, n):
    x, err, site = rng.uniform(0, 20, n), rng.uniform(0.3, 2, n), np.arange(n) % 2
    y = rng.normal(1 + 3 * np.sin(x), np.hypot(err, 0.7 + site))
    table = {"x": x, "err": err, "site": site}
    return srrfit.fit("a + b*sin(x)", table, y, sigma="hypot(err, jitter[site])"), [1, 3]


def power(rng, n):
    x = np.linspace(0, 4, n)
    y = rng.normal(mean := 100 * np.exp(-x), 0.1 * mean**0.8)
    return srrfit.fit("a*exp(-k*x)", x, y, sigma="s*fitted^power"), [100, 1]


def steps(rho):
    def fitted(rng, n):
        x = np.linspace(0, 1, n)
        return srrfit.fit("a + b*x", x, x + wandering(rng, n, rho), autocorrelation=True), [0, 1]

    return fitted


def length(rng, n):
    x = rng.uniform(0, n, n)
    noise = np.linalg.cholesky(np.exp(-abs(x[:, None] - x) / 2.8)) @ rng.normal(size=n)
    return srrfit.fit("a + b*x", x, noise, autocorrelation="x"), [0, 0]


def successes(rng, n):
    x = np.linspace(-3, 3, n)
    y = rng.binomial(10, special.expit(0.5 + 1.5 * x))
    return srrfit.fit("1/(1 + exp(-a - b*x))", x, y, noise="binomial", trials=10), [0.5, 1.5]


CASES = {
    "jitter at two sites": (jitter, 50),
    "a power of the fit": (power, 50),
    "rho = 0": (steps(0), 50),
    "rho = 0.3": (steps(0.3), 50),
    "rho = 0.7": (steps(0.7), 200),
    "rho = 0.7, few points": (steps(0.7), 50),
    "a length of 2.8 mean gaps": (length, 200),
    "successes in 10 trials": (successes, 50),
}


def main():
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
    print("| Noise | Points | Covered | Warned |\n|---|---|---|---|")
    for name, (simulate, n) in CASES.items():
        rng = np.random.default_rng(0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits = (simulate(rng, n) for _ in range(trials))
            held = np.mean([abs(f.values - truth) <= f.uncertainty for f, truth in fits], axis=0)
        print(f"| {name} | {n} | {', '.join(f'{100 * h:.1f}%' for h in held)} | {len(caught)} |")
    start = time.perf_counter()
    steps(0.7)(np.random.default_rng(0), 10**6)
    print(f"A million points: {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    main()
