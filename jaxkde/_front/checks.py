"""What a fit has to warn of."""

import jax
import numpy as np

from jaxkde._input import checks

# Pickles of release 0.1 look for the class here.
from jaxkde._input.checks import KDEWarning as KDEWarning
from jaxkde._input.checks import Names
from jaxkde._select.point_masses import PointMasses
from jaxkde._select.search import Choice

# A smaller point mass may be narrowed, but is no cause for alarm.
_NOTABLE_SHARE = 0.1


def warn_of_point_masses(masses: PointMasses, names: Names) -> None:
    if checks.is_traced(masses):
        return
    shares = jax.device_get(masses.shares).T
    for axis, place in np.argwhere(shares > _NOTABLE_SHARE).tolist():
        where = ("on its lower bound", "on its upper bound", "on one value")[place]
        checks.warn(
            f"{shares[axis, place]:.0%} of data {checks.column(names, axis)} lies {where}. "
            "That is a point mass, which no density describes: the estimate makes a peak of it. "
            "Consider modelling that share apart from the rest."
        )


def warn_of_search(choice: Choice, names: Names) -> None:
    if checks.is_traced(choice):
        return
    converged, collapsed = jax.device_get((choice.converged, choice.collapsed))
    if not converged:
        checks.warn("The search for a bandwidth did not converge; its last step is used.")
    for axis in np.flatnonzero(collapsed).tolist():
        checks.warn(
            f"The bandwidth of {checks.column(names, axis)} is the narrowest that the search "
            "can resolve: the data have a spike or finer structure there."
        )
