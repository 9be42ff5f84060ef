"""Simulated systems of rate equations from several fields, for tests and benchmarks.

Each is written twice: as srrfit's text, and as a plain function for SciPy and CasADi.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp


class System(NamedTuple):
    text: str
    rates: Callable  # of the states, the time and the parameters
    initial: Callable  # of the parameters
    truth: dict
    times: np.ndarray
    observed: dict  # the place of each response among the states

    def solution(self, values, times=None):
        """By SciPy, at a tight tolerance. Each state is a row."""
        times = self.times if times is None else times
        found = solve_ivp(
            lambda t, y: self.rates(y, t, *values),
            (0, times[-1]),
            np.array(self.initial(*values), float),
            "LSODA",
            times,
            rtol=1e-12,
            atol=1e-15,
        )
        return found.y

    def data(self, seed, noise=0.02):
        """The table, and the sigma of each response."""
        rng, states = np.random.default_rng(seed), self.solution(self.truth.values())
        sigma = {name: noise * abs(states[k]).max() for name, k in self.observed.items()}
        columns = {name: rng.normal(states[k], sigma[name]) for name, k in self.observed.items()}
        return {"t": self.times, **columns}, sigma


def chain(y, t, a, b, c, d, e):
    return [
        -a * y[0] + e * y[1],
        a * y[0] - (b + e) * y[1],
        b * y[1] - c * y[2],
        c * y[2] - d * y[3],
        d * y[3],
    ]


def robertson(y, t, a, b, c):
    return [-a * y[0] + c * y[1] * y[2], a * y[0] - c * y[1] * y[2] - b * y[1] ** 2, b * y[1] ** 2]


def binding(y, t, off, cat):
    bound = 1e4 * (0.1 - y[1]) * y[0] - off * y[1]
    return [-bound, bound - cat * y[1], cat * y[1]]


SYSTEMS = {
    "A to B to C": System(
        "dA/dt = -k*A; dB/dt = k*A - q*B; A(0) = 100; B(0) = 0",
        lambda y, t, k, q: [-k * y[0], k * y[0] - q * y[1]],
        lambda k, q: [100, 0],
        {"k": 0.5, "q": 0.2},
        np.linspace(0, 20, 30),
        {"A": 0, "B": 1},
    ),
    "enzyme": System(
        "dS/dt = -V*S/(K + S); S(0) = S0",
        lambda y, t, V, K, S0: [-V * y[0] / (K + y[0])],
        lambda V, K, S0: [S0],
        {"V": 2e-6, "K": 3e-4, "S0": 1e-3},
        np.linspace(0, 1200, 60),
        {"S": 0},
    ),
    "logistic growth": System(
        "dN/dt = r*N*(1 - N/K); N(0) = N0",
        lambda y, t, r, K, N0: [r * y[0] * (1 - y[0] / K)],
        lambda r, K, N0: [N0],
        {"r": 0.4, "K": 2e9, "N0": 3e7},
        np.linspace(0, 24, 40),
        {"N": 0},
    ),
    "epidemic": System(
        "dS/dt = -b*S*I/1e5; dI/dt = b*S*I/1e5 - g*I; S(0) = 1e5; I(0) = I0",
        lambda y, t, b, g, I0: [-b * y[0] * y[1] / 1e5, b * y[0] * y[1] / 1e5 - g * y[1]],
        lambda b, g, I0: [1e5, I0],
        {"b": 0.45, "g": 0.15, "I0": 40},
        np.arange(1.0, 81),
        {"I": 1},
    ),
    "two compartments": System(
        "dC/dt = -(ke + k12)*C + k21*P; dP/dt = k12*C - k21*P; C(0) = C0; P(0) = 0",
        lambda y, t, ke, a, b, C0: [-(ke + a) * y[0] + b * y[1], a * y[0] - b * y[1]],
        lambda ke, a, b, C0: [C0, 0],
        {"ke": 0.3, "k12": 1.2, "k21": 0.5, "C0": 12},
        np.geomspace(0.05, 24, 40),
        {"C": 0},
    ),
    "five species": System(
        """dA/dt = -a*A + e*B; dB/dt = a*A - (b + e)*B; dC/dt = b*B - c*C; dD/dt = c*C - d*D
        dE/dt = d*D; A(0) = 1; B(0) = 0; C(0) = 0; D(0) = 0; E(0) = 0""",
        chain,
        lambda *p: [1, 0, 0, 0, 0],
        {"a": 0.9, "b": 0.5, "c": 0.3, "d": 0.2, "e": 0.25},
        np.linspace(0.25, 25, 40),
        dict(zip("ABCDE", range(5), strict=True)),
    ),
    "predators and prey": System(
        "dH/dt = a*H - b*H*L; dL/dt = d*H*L - c*L; H(0) = H0; L(0) = L0",
        lambda y, t, a, b, d, c, *_: [y[0] * (a - b * y[1]), y[1] * (d * y[0] - c)],
        lambda *p: p[4:],
        {"a": 0.55, "b": 0.028, "d": 0.024, "c": 0.8, "H0": 33, "L0": 6},
        np.linspace(0, 40, 81),
        {"H": 0, "L": 1},
    ),
    "pendulum": System(
        "dq/dt = v; dv/dt = -g*sin(q) - c*v; q(0) = q0; v(0) = 0",
        lambda y, t, g, c, q0: [y[1], -g * np.sin(y[0]) - c * y[1]],
        lambda g, c, q0: [q0, 0],
        {"g": 9.8, "c": 0.15, "q0": 2.0},
        np.linspace(0, 15, 150),
        {"q": 0},
    ),
    "nerve": System(
        "dV/dt = c*(V - V^3/3 + R); dR/dt = -(V - a + b*R)/c; V(0) = -1; R(0) = 1",
        lambda y, t, c, a, b: [c * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - a + b * y[1]) / c],
        lambda *p: [-1, 1],
        {"c": 3, "a": 0.2, "b": 0.2},
        np.linspace(0, 20, 100),
        {"V": 0, "R": 1},
    ),
    "fermenter": System(
        "growth = mu*S/(K + S)*X; dX/dt = growth; dS/dt = -growth/Y; X(0) = 0.1; S(0) = 20",
        lambda y, t, mu, K, Y: [mu * y[1] / (K + y[1]) * y[0], -mu * y[1] / (K + y[1]) * y[0] / Y],
        lambda *p: [0.1, 20],
        {"mu": 0.5, "K": 5, "Y": 0.45},
        np.linspace(0, 16, 33),
        {"X": 0, "S": 1},
    ),
    "driven heater": System(
        "dT/dt = (P*(1 + sin(0.02*t)) - (T - 293))/tau; T(0) = 293",
        lambda y, t, P, tau: [(P * (1 + np.sin(0.02 * t)) - (y[0] - 293)) / tau],
        lambda *p: [293],
        {"P": 90, "tau": 120},
        np.linspace(0, 900, 60),
        {"T": 0},
    ),
    "Robertson (stiff)": System(
        """dA/dt = -a*A + c*B*C; dB/dt = a*A - c*B*C - b*B^2; dC/dt = b*B^2
        A(0) = 1; B(0) = 0; C(0) = 0""",
        robertson,
        lambda *p: [1, 0, 0],
        {"a": 0.04, "b": 3e7, "c": 1e4},
        np.geomspace(1e-4, 1e5, 40),
        {"A": 0, "B": 1, "C": 2},
    ),
    "fast binding (stiff)": System(
        """binding = 1e4*(0.1 - C)*S - off*C; dS/dt = -binding; dC/dt = binding - cat*C
        dP/dt = cat*C; S(0) = 5; C(0) = 0; P(0) = 0""",
        binding,
        lambda *p: [5, 0, 0],
        {"off": 2e4, "cat": 3},
        np.linspace(1, 60, 40),
        {"P": 2},
    ),
}
