"""The `repr` of a fit: which model it is, its bounds, and how any kernels were chosen."""

from typing import Any

import jax
import numpy as np

from jaxkde._backend.tracing import is_traced
from jaxkde._models import derived
from jaxkde._models.interface.fitted import find
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.state import State
from jaxkde._models.transformed.placing import FLAT_BANDWIDTH


def _numbers(values: Any) -> str:
    return "[" + ", ".join(f"{value:.3g}" for value in np.asarray(values)) + "]"


def _bounds(state: State) -> str:
    digits = 13 if state.description.unresolved_axes else 7
    axes = zip(state.description.layout.supports, state.precise_bounds(), strict=True)
    pairs = (repr(own) if own else f"({a:.{digits}g}, {b:.{digits}g})" for own, (a, b) in axes)
    return f"bounds=[{', '.join(pairs)}]"


def _kernels(state: State, estimate: Estimate) -> list[str]:
    """Return the words for the bandwidths, and for the search or the prior that gave them."""
    description, prior = state.description, state.prior
    bandwidth = np.asarray(derived.mean_bandwidth(state))[:, 0]
    if description.adaptive:
        parts = [f"mean h={_numbers(bandwidth)}"]
        if prior is not None:
            parts += [f"alpha={float(prior.alpha):.3g}", f"beta={_numbers(prior.beta)}"]
    else:
        flat = np.inf if description.warp is None else FLAT_BANDWIDTH
        each = ("flat" if h >= flat else f"{h:.3g}" for h in bandwidth)
        parts = [f"h=[{', '.join(each)}]"]
    if description.selector in ("auto", "ucv"):
        parts.append(f"converged={bool(state.converged)}")
        # Behind a warp, the default ends on its widest kernel wherever the warp has left nothing.
        if state.at_limit and (description.warp is None or description.selector != "auto"):
            parts.append("at_limit=True")
    if estimate.resolved is not None and not estimate.resolved:
        parts.append("summed without a grid")
    return parts


def describe(state: State) -> str:
    """Return the `repr` of a fit, which speaks of kernels only if it has any that count."""
    description, layout = state.description, state.description.layout
    # A pytree's leaves may be tracers, batches, or no arrays at all.
    at_hand = isinstance(state.valid, jax.Array | np.ndarray) and not is_traced(state)
    single = at_hand and not state.valid.shape
    model = state.model.simplified() if single else state.model
    estimate = find(Estimate, model)
    parts = [f"n={description.count or layout.rows}", f"d={layout.dimension}"]
    if layout.names is not None:
        parts.append(f"names={list(layout.names)}")
    parts.append(f"model={model.name!r}")
    if description.warp is not None:
        parts.append(f"warp={description.warp!r}")
    if estimate is not None:
        parts += [f"bandwidth={description.selector!r}", f"method={description.method!r}"]
    if description.compact:
        parts.append("compact")
    if single and np.isnan(state.valid):
        parts.append("invalid: bad arguments under a trace")
    elif single:
        parts += [_bounds(state), *(_kernels(state, estimate) if estimate else ())]
    elif at_hand:
        parts.append(f"batch={state.valid.shape}")
    return f"KDE({', '.join(parts)})"
