"""What a `KDE` holds: one model, its supports and units, and a record of how it was fitted."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.tracing import concrete
from jaxkde._data.frame import Frame
from jaxkde._models.interface.density import Density, support
from jaxkde._models.interface.fitted import FittedModel, find, replace_each
from jaxkde._models.interface.settings import Choice, Description, Prior, Settings, Tuning
from jaxkde._models.kernel_sum.estimate import Estimate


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
    """1 where no bound was given. Unless it is `unbounded`, the frame has an estimated one."""
    valid: Float[Array, ""]
    """1, or NaN if the arguments were bad under a trace."""
    tuning: Tuning
    model: FittedModel
    selection: Selection | None
    """It is None if the model has no kernels."""
    mean_bandwidth: Float[Array, "d 1"] | None = None
    """That of the rows' own kernels, in a compact fit that has centroids in their place."""
    unbounded: Float[Array, "d 2"] | None = None
    """1 on each open side beyond which the density goes on, as it does behind a warp."""

    @property
    def estimate(self) -> Estimate | None:
        """The model's kernels, if it has any."""
        return find(Estimate, self.model)

    @property
    def density(self) -> Density:
        """What a query takes: the model without all that it does not need, in its units."""
        model = self.with_effects(self.model.simplified())
        return Density(self.frame, self.unbounded, model, self.valid)

    def with_effects(self, model: Any) -> Any:
        """Return the model with the design effects that its kernels' standard error needs."""
        whole, each = self.tuning.design_effect, self.tuning.row_effects
        return replace_each(
            Estimate, lambda x: x._replace(design_effect=whole, row_effects=each), model
        )

    @property
    def settings(self) -> Settings:
        """What to place kernels by, for rows that have already been moved off the bounds."""
        tuning = self.tuning
        return Settings(self.description, tuning.stretch, tuning.size, None, False, tuning.gain)

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        return support(self.frame, self.unbounded)

    def precise_bounds(self) -> np.ndarray:
        is_open = self.unbounded is not None and jax.device_get(self.unbounded) > 0
        return np.where(is_open, [-np.inf, np.inf], self.frame.precise_bounds())

    def with_model(self, model: FittedModel) -> "State":
        """Return the state with another model of the same axes."""
        if (estimate := find(Estimate, model)) is None:
            description = replace(self.description, adaptive=False)
            return self._replace(
                description=description, model=model, selection=None, mean_bandwidth=None
            )
        if self.description.compact:
            return self._replace(model=model)
        description = replace(self.description, adaptive=estimate.kernels.adaptive)
        return self._replace(description=description, model=model)

    @property
    def bandwidth(self) -> Float[Array, "d #n"] | None:
        if self.mean_bandwidth is not None:
            return self.mean_bandwidth
        estimate = self.estimate
        return None if estimate is None else estimate.kernels.bandwidth

    @property
    def log_normalizer(self) -> Any:
        estimate = self.estimate
        zeros = np.zeros(self.valid.shape, self.valid.dtype)
        return zeros if estimate is None else estimate.log_normalizer

    @property
    def converged(self) -> Float[Array, ""]:
        # A valid fit's flag is 1, and NaN is not above 0.
        return self.valid if self.selection is None else self.selection.converged

    @property
    def at_limit(self) -> Any:
        return np.zeros(self.valid.shape) if self.selection is None else self.selection.at_limit

    @property
    def prior(self) -> Prior | None:
        return None if self.selection is None else self.selection.prior
