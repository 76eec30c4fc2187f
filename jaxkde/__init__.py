"""Density estimation for bounded data, in JAX. Start with `jaxkde.fit`."""

import importlib
import inspect
import sys
from types import ModuleType

from jaxkde import datasets, metrics
from jaxkde._api.conditionals import Conditionals
from jaxkde._api.fit import fit
from jaxkde._api.functions import (
    bayes_bandwidths,
    bayes_log_posterior,
    estimate_support,
    log_density,
    log_kernel,
    log_normalizer,
    ucv,
    ucv_bandwidth,
)
from jaxkde._api.histogram import histogram
from jaxkde._api.kde import KDE
from jaxkde._api.selectors import UCV, Bayes, Width
from jaxkde._api.storage import load, save
from jaxkde._api.summary import Summary
from jaxkde._backend.cache.disk import clear_cache
from jaxkde._data.checks import KDEWarning
from jaxkde._data.supports import Categories, Integers, Periodic
from jaxkde._files.legacy import pickles as _old_pickles
from jaxkde._models.kernel_sum.selectors.search import SearchResult

__version__ = "0.4.0"

__all__ = [
    "KDE",
    "UCV",
    "Bayes",
    "Categories",
    "Conditionals",
    "Integers",
    "KDEWarning",
    "Periodic",
    "SearchResult",
    "Summary",
    "Width",
    "bayes_bandwidths",
    "bayes_log_posterior",
    "clear_cache",
    "datasets",
    "estimate_support",
    "fit",
    "histogram",
    "load",
    "log_density",
    "log_kernel",
    "log_normalizer",
    "metrics",
    "save",
    "ucv",
    "ucv_bandwidth",
]


def _name_as_public(public: object) -> None:
    """Make a class or a function ours by name, so that no pickle of it names a private module."""
    members = vars(public).values() if isinstance(public, type) else ()
    for each in (public, *filter(inspect.isfunction, members)):
        each.__module__ = __name__


for _public in filter(callable, map(globals().get, __all__)):
    _name_as_public(_public)
_old_pickles.install(sys.modules[__name__])


def __getattr__(name: str) -> ModuleType:
    # These need an extra, so they load only when they are asked for.
    if name in ("numpyro", "plot", "sklearn"):
        return importlib.import_module(f"jaxkde.{name}")
    raise AttributeError(f"module 'jaxkde' has no attribute {name!r}")
