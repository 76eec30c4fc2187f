"""A transformed density's part of the saved record: that of its warp, and that of its kernels."""

from typing import cast

from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._files.legacy.triangular import Decorrelation, Regression, Triangular
from jaxkde._files.names import Header, name, named_axes, named_margin, named_unit
from jaxkde._models.kernel_sum import record as kernel_record
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.maps.transport import Transport
from jaxkde._models.mixture import record as mixture_record
from jaxkde._models.mixture.model import Mixture
from jaxkde._models.transformed.cube import Cube
from jaxkde._models.transformed.model import Transformed


def header_of(model: Transformed) -> Header:
    """Return the entries of the header that say which arrays this model has."""
    entries = kernel_record.header_of(cast(KernelSum, model.cube.kernels))
    if isinstance(model.warp, Mixture):
        return {**entries, **mixture_record.header_of(model.warp), "kernels": True}
    return entries


def _decorrelation() -> Decorrelation:
    return Decorrelation(
        regressions=Regression(
            coefficients=name("joint_coefficients"),
            covariances=name("joint_covariances"),
            typical=name("joint_typical"),
        ),
        residuals=named_margin("residual"),
        edge=name("joint_edge"),
        fixed=named_unit("joint_fixed"),
    )


def _warp(header: Header) -> Transport:
    if header.get("mixture"):
        return mixture_record.named(header)
    if header["joint"]:
        return Triangular(named_axes(header), ONE_DEVICE, _decorrelation())
    return Transport(named_axes(header), ONE_DEVICE)


def named(header: Header) -> Transformed:
    """Return the model that the header describes, with a name in place of each array."""
    return Transformed(_warp(header), Cube(kernel_record.named(header), name("flat_share")))
