"""A line through Pearson's points (1901) with York's weights (1966), which have errors in x too."""

import numpy as np

import srrfit

x = [0.0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]
y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
sigma_x = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
sigma = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5

fit = srrfit.fit("a + b*x", x, y, sigma=sigma, sigma_x=sigma_x, absolute_sigma=True)
print(fit)
print("shifts in x:", fit.x_residuals.round(3))
