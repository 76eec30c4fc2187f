"""What a fit is asked for, what it returns, and what a model does beside answering queries."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.devices import RowMesh
from jaxkde._backend.tracing import concrete
from jaxkde._data.frame import Frame
from jaxkde._data.layout import Layout
from jaxkde._models.interface.model import Model
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.selectors.search import Choice
from jaxkde._models.maps.fitting import Rows, of_axes
from jaxkde._models.maps.transport import Index, Transport
from jaxkde._numerics.descent import Optimizer
from jaxkde._numerics.tensor import take_axes
from jaxkde._numerics.unit import Unit, concatenate


@jax.tree_util.register_static
@dataclass(frozen=True)
class Description:
    """The facts about a fit that are fixed at trace time."""

    layout: Layout
    selector: str
    """One of "auto", "bayes", "ucv", "scott" and "given"."""
    method: str
    tuned: bool
    """Whether the prior is the default's, or was given as such."""
    warp: str | None
    double: bool
    """Whether the fit is in float64, which its leaves forget in a `jit` without x64."""
    adaptive: bool = False
    """Whether each row has a bandwidth of its own."""
    unresolved_axes: tuple[int, ...] = ()
    """Where float32 cannot tell apart the values in data units."""
    count: int | None = None
    """The number of rows that the fit stands for, if it holds fewer."""


class Tuning(NamedTuple):
    """The arguments `adjust` and `effective_size`."""

    adjust: Float[Array, ""]
    size: Float[Array, ""] | None
    design_effect: Float[Array, ""]
    """The design effect that this size implies. It is below 1 if the rows stand for more."""

    @property
    def gain(self) -> Array | None:
        """Return how many independent rows each stands for, or None if that is known to be 1."""
        if np.all(concrete(self.design_effect, 0) >= 1):
            return None
        return 1 / jnp.minimum(self.design_effect, 1)

    @property
    def stretch(self) -> Array | None:
        """Return `adjust`, or None if that is known to be 1."""
        return None if concrete(self.adjust) == 1 else self.adjust


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """What `fit` was asked for, and what the host knows of the data before any step."""

    description: Description
    adjust: Array | None
    """Of the kernels' width. None is 1."""
    size: Array | None
    """The effective sample size that the caller has stated."""
    optimizer: Optimizer | None = field(default=None, metadata={"static": True})
    maybe_on_bound: bool = field(default=True, metadata={"static": True})
    gain: Array | None = None
    """The number of independent rows that each stands for. None is 1."""

    def adjusted(self, bandwidth: Array) -> Array:
        """Return the bandwidths times `adjust**2`, since a kernel's width goes by their root."""
        return bandwidth if self.adjust is None else bandwidth * self.adjust**2

    def unadjusted(self, bandwidth: Array) -> Array:
        """Return the bandwidths that `adjusted` turns into these."""
        return bandwidth if self.adjust is None else bandwidth / self.adjust**2


class KeptRows(NamedTuple):
    """The rows that a joint fit keeps, to place kernels or to fit some of its axes anew."""

    rows: Rows
    """They are on the warp's box, with any axes that a condition has fixed first."""
    bandwidth: Float[Array, "d #n"] | None
    """The bandwidths to use again. It is None if they were searched for."""

    @property
    def given(self) -> Choice | None:
        return None if self.bandwidth is None else Choice(self.bandwidth)

    def take(self, axes: Index) -> "KeptRows":
        return KeptRows(of_axes(self.rows, axes), take_axes(self.bandwidth, axes))

    def reordered(
        self, warp: Transport, order: Index, at: Unit | None
    ) -> tuple[Transport, "KeptRows", Unit | None]:
        """Return the unconditional warp and the rows, with the axes in this `order`.

        The first axes of the `order` are to be fixed `at` a point. Those that an earlier condition
        has fixed come before them, and the last result has the values of both.
        """
        warp, rows, fixed = warp.unconditional(self.rows)
        order, at = after_fixed(fixed, order, at)
        return warp.take(order), self._replace(rows=rows).take(order), at


def after_fixed(fixed: Unit | None, order: Index, at: Unit | None) -> tuple[Index, Unit | None]:
    """Return an order of all axes and the values of the first, with those already `fixed` first."""
    if fixed is None:
        return order, at
    order = np.append(np.arange(len(fixed.u)), len(fixed.u) + order)
    return order, fixed if at is None else concatenate([fixed, at])


class Fitted(NamedTuple):
    """The result of fitting a model, or of taking its marginal or conditional."""

    model: "FittedModel"
    rows: KeptRows | None = None
    choice: Choice | None = None
    """How the bandwidths were chosen, if kernels have just been placed."""
    design_effect: Array | float = 1.0
    """How often a typical row occurs, if the fit has looked."""


class FittedModel(Model, Protocol):
    """A model as a `KDE` holds it: a kernel sum, a mixture, or a transformed density."""

    @property
    def name(self) -> str:
        """What the model is, in a few words."""

    @property
    def row_mesh(self) -> RowMesh:
        """The devices that its sums run on."""

    @property
    def estimate(self) -> Estimate | None:
        """Its kernels, if it has any."""

    @property
    def warp(self) -> Transport | None:
        """Its map to the cube, if it has one."""

    def map_estimate(self, change: Callable[[Estimate], Estimate]) -> "FittedModel":
        """Return the model with this change made to any kernels that it has."""

    def simplified(self) -> "FittedModel":
        """Return the same density without the parts that are known to have no weight.

        A fit's shapes must not depend on its values, so the result is for queries alone.
        """

    def marginal(self, kept: Index, settings: Settings, rows: KeptRows | None) -> Fitted:
        """Return the density of the `kept` axes, in that order. `settings` describe the result."""

    def conditional(
        self, kept: Index, fixed: Index, at: Unit, settings: Settings, rows: KeptRows | None
    ) -> Fitted:
        """Return the density of the `kept` axes, given that the `fixed` ones are `at` a point.

        Both are in increasing order.
        """

    def fitted_rows(self, rows: KeptRows | None) -> tuple[Unit, Float[Array, " n"]]:
        """Return the rows that the model was fitted to, in the frame, and their weights."""

    def left_out_log_pdf(self, frame: Frame, at: Unit, rows: KeptRows | None) -> Float[Array, " n"]:
        """Return the log density `at` the `fitted_rows`, each without its own part in the fit."""
