"""The entropy, as a mean over quasi-random nodes."""

from jaxtyping import Array, Float

from jaxkde._answers.draws import weighted_nodes
from jaxkde._answers.effort import asked_once
from jaxkde._math.tensor import inner
from jaxkde._model.model import Density

# They leave an error of about 0.002 nats on two axes, and 0.01 on ten.
_NODES = 2**14


@asked_once
def entropy(fitted: Density) -> Float[Array, ""]:
    at, weights = weighted_nodes(fitted, _NODES)
    return (fitted.frame.log_volume - inner(weights, fitted.log_pdf(at))) * fitted.validity
