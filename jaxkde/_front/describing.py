"""The text that describes a fitted estimate."""

from typing import Any

import jax
import numpy as np

from jaxkde._fitting.state import State
from jaxkde._jax.compiling import compiled
from jaxkde._jax.tracing import is_traced
from jaxkde._math.tensor import inner

_mean = compiled(inner)


def _numbers(values: Any) -> str:
    return "[" + ", ".join(f"{value:.3g}" for value in np.asarray(values)) + "]"


def _fitted_values(state: State) -> list[str]:
    description = state.description
    if np.isnan(state.valid):
        return ["invalid: bad arguments under a trace"]
    digits = 13 if description.unresolved_axes else 7
    axes = zip(description.layout.supports, state.precise_bounds(), strict=True)
    pairs = (repr(own) if own else f"({a:.{digits}g}, {b:.{digits}g})" for own, (a, b) in axes)
    parts = [f"bounds=[{', '.join(pairs)}]"]
    kernels = state.estimate.kernels
    if description.adaptive:
        parts.append(f"mean h={_numbers(_mean(kernels.bandwidth, kernels.weights))}")
    else:
        parts.append(f"h={_numbers(kernels.bandwidth[:, 0])}")
    if state.prior is not None and description.adaptive:
        parts += [f"alpha={float(state.prior.alpha):.3g}", f"beta={_numbers(state.prior.beta)}"]
    if description.selector in ("auto", "ucv"):
        parts += [f"converged={bool(state.converged)}"] + ["at_limit=True"] * bool(state.at_limit)
    if state.estimate.resolved is not None and not (state.estimate.resolved or state.is_flat):
        parts.append("summed without a grid")
    return parts


def describe(state: State) -> str:
    description, layout = state.description, state.description.layout
    parts = [f"n={layout.rows}", f"d={layout.dimension}"]
    if layout.names is not None:
        parts.append(f"names={list(layout.names)}")
    if description.warp is not None:
        parts.append(f"warp={description.warp!r}")
    parts += [f"bandwidth={description.selector!r}", f"method={description.method!r}"]
    # A pytree's leaves may be tracers, batches, or no arrays at all.
    if isinstance(state.valid, jax.Array | np.ndarray) and not is_traced(state):
        batch = state.valid.shape
        parts += [f"batch={batch}"] if batch else _fitted_values(state)
    return f"KDE({', '.join(parts)})"
