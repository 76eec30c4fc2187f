"""A mixture's part of the saved record."""

from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._files.names import Header, name, named_axes, named_unit
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.model import Mixture, Parent


def header_of(model: Mixture) -> Header:
    """Return the entries of the header that say which arrays this model has."""
    entries = {"mixture": True, "kernels": False, "parent": model.parent is not None}
    return entries if model.gaussians.frequencies is None else {**entries, "frequencies": True}


def _gaussians(header: Header, prefix: str = "") -> Gaussians:
    return Gaussians(
        weights=name(f"{prefix}mixture_weights"),
        means=name(f"{prefix}mixture_means"),
        whiteners=name(f"{prefix}mixture_whiteners"),
        used=name(f"{prefix}mixture_used"),
        frequencies=name(f"{prefix}mixture_frequencies") if header.get("frequencies") else None,
    )


def named(header: Header) -> Mixture:
    """Return the model that the header describes, with a name in place of each array."""
    parent = Parent(
        named_axes(header, "parent_"), _gaussians(header, "parent_"), named_unit("fixed")
    )
    return Mixture(
        named_axes(header), ONE_DEVICE, _gaussians(header), parent if header.get("parent") else None
    )
