"""A lifetime from simulated photon counts, most of whose bins hold 0, 1 or 2."""

import numpy as np

import srrfit

truth = {"n": 40, "tau": 2.2, "dark": 0.5}
t = np.linspace(0, 25, 200)
counts = np.random.default_rng(1).poisson(40 * np.exp(-t / 2.2) + 0.5)

fit = srrfit.fit("n*exp(-t/tau) + dark", {"t": t}, counts, noise="poisson")
print(fit)
print("from the deviance, tau is within ({:.3f}, {:.3f})".format(*fit.profile("tau")))
