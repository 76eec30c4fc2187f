"""What a fit returns, and what a fitted model does beside answering queries."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Array, Float, PyTree

from jaxkde._data.frame import Frame
from jaxkde._models.interface.model import Index, Model
from jaxkde._models.interface.settings import Choice, Prior, Settings
from jaxkde._numerics.unit import Unit

Part = TypeVar("Part")


class Fitted(NamedTuple):
    """The result of a fit, which is a pure function: it neither warns nor raises."""

    model: "FittedModel"
    choice: Choice | None = None
    """How the bandwidths were chosen, if kernels have just been placed."""
    findings: tuple[tuple, ...] = ()
    """Named tuples of arrays, from which `_api/diagnostics.py` makes the warnings and errors."""


class Refit(NamedTuple):
    """What a fit of some of the axes takes over from the fit of them all."""

    settings: Settings
    width: Float[Array, "k 1"]
    """The distance between each axis' bounds."""
    prior: Prior | None
    design_effect: Float[Array, ""]
    """The one that the caller has stated."""

    def given(self, bandwidth: Float[Array, "k #n"]) -> Choice | None:
        """Return the bandwidths or the prior that the caller gave, or None for a rule."""
        selector = self.settings.description.selector
        if selector == "bayes" and self.prior is not None:
            return Choice(self.prior.mean, self.prior)
        return Choice(self.settings.unadjusted(bandwidth)) if selector == "given" else None


class FittedModel(Model):
    """A model that knows the rows that it was fitted to."""

    @abstractmethod
    def marginal(self, kept: Index, settings: Settings) -> "FittedModel": ...

    @abstractmethod
    def conditional(
        self, kept: Index, fixed: Index, at: Unit, settings: Settings
    ) -> "FittedModel": ...

    @abstractmethod
    def fitted_rows(self) -> tuple[Unit, Float[Array, " n"]]:
        """Return the rows that the model was fitted to, in the frame, and their weights."""

    @abstractmethod
    def left_out_log_pdf(self, frame: Frame) -> Float[Array, " n"]:
        """Return the log density at the `fitted_rows`, each without its own part in the fit."""

    @abstractmethod
    def refit(self, kept: Index, request: Refit) -> Fitted:
        """Return the `kept` axes, fitted anew to their rows."""

    @abstractmethod
    def compact(self, min_rows: int) -> "FittedModel":
        """Return the density without its rows, and without any part that stands for fewer."""

    def log_jacobian(self, at: Unit) -> Array | float:
        """Return the log density, less that on the cube where its kernels stand."""
        return 0.0


def find(kind: type[Part], model: PyTree) -> Part | None:
    """Return the first part of this kind, such as an `Estimate`, wherever a model holds one."""
    parts = jax.tree.leaves(model, lambda x: isinstance(x, kind))
    return next((x for x in parts if isinstance(x, kind)), None)


def replace_each(kind: type[Part], change: Callable[[Part], PyTree], model: PyTree) -> PyTree:
    """Return the model with this change made to each part of this kind that it holds."""
    return jax.tree.map(
        lambda x: change(x) if isinstance(x, kind) else x,
        model,
        is_leaf=lambda x: isinstance(x, kind),
    )
