"""What a `KDE` holds: one model, its supports and units, and a record of how it was fitted."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.tracing import concrete
from jaxkde._data.frame import Frame
from jaxkde._models.interface.fitted import (
    Description,
    Fitted,
    FittedModel,
    KeptRows,
    Settings,
    Tuning,
)
from jaxkde._models.interface.model import Density, support
from jaxkde._models.kernel_sum.selectors.bayes import Prior
from jaxkde._models.kernel_sum.selectors.search import WIDEST, Choice

# Under a prior of this shape, every row's posterior mean is the prior's mean.
_FIRM_ALPHA = 1e9


class Selection(NamedTuple):
    """How the bandwidths were chosen. Its flags are 1 or 0, since `jax.grad` refuses booleans."""

    prior: Prior | None
    converged: Float[Array, ""]
    at_limit: Float[Array, ""]

    @classmethod
    def of(cls, choice: Choice, valid: Any, dtype: Any) -> "Selection":
        """Return the record of a choice, which has not converged unless the fit is `valid`."""
        searched = choice.converged is not None
        flags = (choice.converged, choice.at_limit) if searched else (np.True_, np.False_)
        converged, at_limit = concrete(flags, flags)
        flags = (converged & valid).astype(dtype), at_limit.astype(dtype)
        return cls(choice.prior, *jax.device_put(flags))


class State(NamedTuple):
    """The pytree of a `KDE`. It has the same shapes eagerly as under a trace: see `shapes.py`."""

    description: Description
    frame: Frame
    open_sides: Float[Array, "d 2"]
    """1 where no bound was given. Without a warp, the frame has an estimated one there."""
    valid: Float[Array, ""]
    """1, or NaN if the arguments were bad under a trace."""
    tuning: Tuning
    model: FittedModel
    selection: Selection | None
    """It is None if the model has no kernels."""
    rows: KeptRows | None
    mean_bandwidth: Float[Array, "d 1"] | None = None
    """That of the rows' own kernels. Only a compact fit has it, and has nothing else of them."""

    @property
    def is_compact(self) -> bool:
        return self.mean_bandwidth is not None

    @property
    def unbounded(self) -> Float[Array, "d 2"] | None:
        """The open sides if the density goes on beyond them, as it does behind a warp."""
        return None if self.description.warp is None else self.open_sides

    @property
    def density(self) -> Density:
        model, design_effect = self.model.simplified(), self.tuning.design_effect
        return Density(self.frame, self.unbounded, model, self.valid, design_effect)

    @property
    def settings(self) -> Settings:
        """What to place kernels by, for rows that have already been moved off the bounds."""
        tuning = self.tuning
        return Settings(self.description, tuning.stretch, tuning.size, None, False, tuning.gain)

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        return support(self.frame, self.unbounded)

    def precise_bounds(self) -> np.ndarray:
        is_open = self.unbounded is not None and jax.device_get(self.open_sides) > 0
        return np.where(is_open, [-np.inf, np.inf], self.frame.precise_bounds())

    def with_fit(self, fitted: Fitted) -> "State":
        """Return the state with another model of the same axes."""
        estimate = fitted.model.estimate
        if self.is_compact:
            return self._replace(model=fitted.model, selection=estimate and self.selection)
        adaptive = estimate is not None and estimate.kernels.adaptive
        return self._replace(
            description=replace(self.description, adaptive=adaptive),
            model=fitted.model,
            selection=estimate and self.selection,
            rows=fitted.rows,
        )

    # Every fit reports the following. One without kernels reports those of the flat kernels that
    # would leave its density as it is.

    def _filled(self, value: float, *shape: int) -> Any:
        return np.full((*self.valid.shape, *shape), value, self.valid.dtype)

    @property
    def bandwidth(self) -> Float[Array, "d #n"]:
        if self.mean_bandwidth is not None:
            return self.mean_bandwidth
        if self.model.estimate is None:
            return self._filled(WIDEST, self.description.layout.dimension, 1)
        return self.model.estimate.kernels.bandwidth

    @property
    def log_normalizer(self) -> Float[Array, ""]:
        estimate = self.model.estimate
        return self._filled(0) if estimate is None else estimate.log_normalizer

    @property
    def converged(self) -> Float[Array, ""]:
        # A valid fit's flag is 1, and NaN is not above 0.
        return self.valid if self.selection is None else self.selection.converged

    @property
    def at_limit(self) -> Float[Array, ""]:
        return self._filled(1) if self.selection is None else self.selection.at_limit

    @property
    def prior(self) -> Prior | None:
        """The prior under which "bayes" would give this fit's bandwidths, if there is one."""
        if not has_one_default_bandwidth(self.description):
            return self.selection and self.selection.prior
        mean = self.bandwidth[..., 0]
        if self.model.estimate is not None:
            mean = mean / self.tuning.adjust[..., None] ** 2
        return Prior(self._filled(_FIRM_ALPHA), mean * (_FIRM_ALPHA - 1))


def has_one_default_bandwidth(description: Description) -> bool:
    """Return whether the default chose one bandwidth for each axis, as it does behind a warp."""
    return description.warp is not None and description.selector == "auto"
