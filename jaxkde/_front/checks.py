"""What a fit has to warn of."""

import jax
import numpy as np

from jaxkde._input import checks

# Pickles of release 0.1 look for the class here.
from jaxkde._input.checks import KDEWarning as KDEWarning
from jaxkde._input.observations import Observations
from jaxkde._select import ties


def warn_of_point_masses(observed: Observations, tied: ties.Ties) -> None:
    if observed.diagnostics is None or checks.is_traced(tied):
        return
    if not observed.diagnostics.on_bound and np.isnan(jax.device_get(tied.profile.pile.u)).all():
        return
    shares = jax.device_get(ties.point_masses(observed.sample, tied))
    for axis, place in np.argwhere(shares > 0).tolist():
        where = ("on its lower bound", "on its upper bound", "on one value")[place]
        checks.warn(
            f"{shares[axis, place]:.0%} of data {checks.column(observed.layout.names, axis)} lies "
            f"{where}. That is a point mass, which no density describes: the estimate smooths "
            "it into a peak. Consider modelling that share apart from the rest."
        )
