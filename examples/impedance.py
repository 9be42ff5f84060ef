"""A depressed semicircle from a simulated impedance spectrum, with errors of 1% of its modulus."""

import numpy as np

import srrfit

truth = {"r": 20, "R": 450, "tau": 3e-3, "n": 0.85}
w, rng = np.geomspace(1, 1e6, 50), np.random.default_rng(2)
z = 20 + 450 / (1 + (1j * w * 3e-3) ** 0.85)
z += 0.01 * abs(z) * (rng.normal(size=50) + 1j * rng.normal(size=50))

fit = srrfit.fit("r + R/(1 + (1j*w*tau)**n)", {"w": w}, z, sigma="0.01*abs(fitted)")
print(fit.round())
