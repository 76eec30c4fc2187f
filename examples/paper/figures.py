"""The paper's figures, redrawn."""

import baselines
import numpy as np
from applications import APPLICATIONS
from matplotlib import pyplot, ticker
from scenarios import SCENARIOS
from simulations import ALPHAS, BETAS

import jaxkde
from jaxkde import plot


def _panels(rows, columns):
    return pyplot.subplots(
        rows, columns, figsize=(3.6 * columns, 2.9 * rows), layout="constrained", squeeze=False
    )


def _draw_fits(ax, data, bounds, beta, selectors, histogram=False):
    for index, name in enumerate(selectors):
        kde = jaxkde.fit(
            data, bounds, bandwidth=jaxkde.Bayes(beta=beta) if name == "bayes" else name, warp=None
        )
        plot.density(kde, data, ax=ax, histogram=histogram and not index, rug=False, label=name)


def scenarios(sizes, selectors):
    figure, axes = _panels(len(sizes), 4)
    rng = np.random.default_rng(0)
    for (row, column), ax in np.ndenumerate(axes):
        name, size = "ABCD"[column], sizes[row]
        scenario = SCENARIOS[name]
        x = np.linspace(*scenario.bounds, 402)[1:-1]
        ax.fill_between(x, scenario.pdf(x[:, None]), color="0.88", label="true")
        _draw_fits(ax, scenario.draw(rng, size), scenario.bounds, 0.25, selectors)
        ax.set(title=f"{name}, n = {size}")
    axes[0, 0].legend(frameon=False)
    return figure


def errors(rows):
    """From the record's rows, by entry."""
    figure, axes = _panels(3, 3)
    for ax, (name, scenario) in zip(axes.ravel(), SCENARIOS.items(), strict=True):
        lines = [("the paper's Bayes", "bayes", "paper's mean", "k:")]
        lines += [
            (key, key, "mean", f"C{k}.-") for k, key in enumerate(["bayes", "auto", "warped"])
        ]
        for label, key, field, style in lines:
            cells = (rows.get(f"{key} {name} {n}", {}) for n in scenario.sizes)
            means = [float(cell.get(field) or "nan") for cell in cells]
            ax.loglog(scenario.sizes, means, style, label=label)
        ax.set(title=f"{name}, d = {scenario.dimension}")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
    axes[0, 0].legend(frameon=False)
    figure.supxlabel("rows")
    figure.supylabel("mean ISE x 1,000")
    return figure


def sensitivity(results):
    size = max(n for name, n, _ in results if name == "B")
    figure, ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
    for beta in BETAS:
        ax.semilogy(ALPHAS, results["B", size, beta], marker="o", label=f"beta = {beta}")
    ax.set(xlabel="alpha", ylabel="mean ISE x 1,000", title=f"Scenario B, n = {size}")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def cholesterol_and_marks(selectors):
    figure, axes = _panels(2, 2)
    panels = [("cholesterol", (1, 2)), ("cholesterol", (0.95, 2.05))]
    panels += [("practical_work", (0, 20)), ("expression", (0, 20))]
    for ax, (name, bounds) in zip(axes.ravel(), panels, strict=True):
        case, x = APPLICATIONS[name], np.linspace(*bounds, 300)[:, None]
        _draw_fits(ax, case.data, bounds, case.beta, selectors, histogram=True)
        gaussian = baselines.gaussian_log_density(x, case.data, np.ones(len(case.data)))
        ax.plot(x, np.exp(gaussian), "k--", linewidth=1, label="Gaussian")
        ax.set(xlabel=f"{name} on {list(bounds)}")
    axes[1, 1].legend(frameon=False)
    return figure


def old_faithful():
    data, bounds, beta, _ = APPLICATIONS["old_faithful"]
    axes, beta_kernel = jaxkde.fit(data, bounds, bandwidth=jaxkde.Bayes(beta=beta)).grid(64)
    mesh = np.meshgrid(*axes, indexing="ij")
    points = np.stack(mesh, axis=-1).reshape(-1, 2)
    gamma_kernel = np.exp(baselines.gamma_log_density(points, data, np.ones(len(data))))
    figure = pyplot.figure(figsize=(8.4, 7.4), layout="constrained")
    estimates = {"gamma": gamma_kernel.reshape(64, 64), "extended beta": np.asarray(beta_kernel)}
    labels = {"xlabel": "eruption (min)", "ylabel": "waiting (min)"}
    for column, (title, values) in enumerate(estimates.items(), start=1):
        flat = figure.add_subplot(2, 2, column, title=title, **labels)
        flat.contour(*mesh, values)
        flat.scatter(*data.T, s=4, color="0.5")
        solid = figure.add_subplot(2, 2, column + 2, projection="3d", **labels)
        solid.plot_surface(*mesh, values, cmap="viridis")
    return figure
