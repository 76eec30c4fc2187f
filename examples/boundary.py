"""The README's picture: at a bound, a Gaussian KDE falls to half the true density."""

import numpy as np
from jax.scipy.stats import gaussian_kde
from matplotlib import pyplot

import jaxkde
from jaxkde import plot

data, x = np.random.default_rng(0).beta(1, 4, 3000), np.linspace(-0.2, 1, 600)
figure, ax = pyplot.subplots(figsize=(6.4, 2.8), layout="constrained")
truth = np.where(x >= 0, 4 * (1 - x) ** 3, 0)
ax.fill_between(x, truth, color="0.88", linewidth=0, label="true density")
ax.plot(x, gaussian_kde(data)(x), "C1", label="Gaussian KDE")
plot.density(jaxkde.fit(data, (0, 1)), ax=ax, color="C0", label="jaxkde")
ax.set(xlabel="3,000 proportions")
ax.legend(frameon=False)
figure.savefig("boundary.png", dpi=130)
