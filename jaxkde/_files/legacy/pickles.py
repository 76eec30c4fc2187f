"""The private modules that the pickles of releases 0.1 to 0.4 name, and what they find there."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# The public names that each module had.
_PUBLIC = {
    "_front.checks": "KDEWarning",
    "_front.conditionals": "Conditionals",
    "_front.fit": "fit",
    "_front.functions": "bayes_bandwidths bayes_log_posterior estimate_support log_density "
    "log_kernel log_normalizer ucv ucv_bandwidth",
    "_front.histogram": "histogram",
    "_front.kde": "KDE",
    "_front.selectors": "Bayes UCV Width",
    "_front.summary": "Summary",
    "_input.checks": "KDEWarning",
    "_input.supports": "Categories Integers Periodic",
    "_jax.cache.disk": "clear_cache",
    "_select.cross_validation": "SearchResult",
    "_select.search": "SearchResult",
    "_storage": "load save",
}
# The functions that rebuilt an object: its class, and its state of today from their arguments.
_REBUILDERS: dict[tuple[str, str], tuple[str, Callable[..., Any]]] = {
    ("_front.kde", "restore"): ("KDE", lambda record: record),
    ("_front.conditionals", "restore"): ("Conditionals", lambda *record_and_rows: record_and_rows),
    ("_front.summary", "restore"): ("Summary", lambda record: record),
    ("_front.selectors", "_unpickle_ucv"): ("UCV", lambda optimizer: {"pickled": optimizer}),
}


def _rebuilder(kind: Any, state_of: Callable[..., Any]) -> Callable[..., Any]:
    def rebuild(*arguments: Any) -> Any:
        built = kind.__new__(kind)
        built.__setstate__(state_of(*arguments))
        return built

    return rebuild


def _module(name: str) -> ModuleType:
    """Return a module that `pickle` can import, as it can each package above it."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]


def install(package: ModuleType) -> None:
    """Let those modules be imported, with today's objects of the `package` under their names."""
    for module, names in _PUBLIC.items():
        objects = {name: getattr(package, name) for name in names.split()}
        vars(_module(f"{package.__name__}.{module}")).update(objects)
    for (module, name), (kind, state_of) in _REBUILDERS.items():
        rebuild = _rebuilder(getattr(package, kind), state_of)
        setattr(_module(f"{package.__name__}.{module}"), name, rebuild)
