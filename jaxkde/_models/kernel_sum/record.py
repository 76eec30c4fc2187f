"""A kernel sum's part of the saved record."""

from jaxkde._data import geometry
from jaxkde._data.geometry import Kind
from jaxkde._files.names import Header, name, named_unit
from jaxkde._models.kernel_sum.binned.grid import AxisGrid, LogitScale
from jaxkde._models.kernel_sum.binned.table import Table
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.model import KernelSum


def header_of(model: KernelSum) -> Header:
    """Return the entries of the header that say which arrays this model has."""
    kernels, _, table, resolved, multiplicity = model.estimate
    entries = {"table": table is not None, "table_flag": resolved is not None}
    if multiplicity is not None:
        entries["centroids"] = True
    kinds = kernels.kernel.geometry and kernels.kernel.geometry.present
    return {**entries, "kernel_kinds": kinds} if kinds else entries


def named(header: Header) -> KernelSum:
    """Return the model that the header describes, with a name in place of each array."""

    def axis_grid(k: int) -> AxisGrid:
        return AxisGrid(
            fine=LogitScale(centre=name(f"ruler{k}_centre"), scale=name(f"ruler{k}_scale")),
            marks=name(f"ruler{k}_marks"),
            nodes=named_unit(f"ruler{k}"),
        )

    table = Table(tuple(map(axis_grid, range(header["dimension"]))), log_density=name("table"))
    estimate = Estimate(
        kernels=Kernels(
            at=named_unit("data"),
            weights=name("weights"),
            bandwidth=name("bandwidth"),
            kernel=kernel_for(
                geometry.of_kinds(
                    tuple(map(Kind, header.get("kernel_kinds", ()))),
                    lambda: ("kernel_kind", "kernel_cell", "kernel_edges"),
                )
            ),
        ),
        log_normalizer=name("log_normalizer"),
        table=table if header["table"] else None,
        resolved=name("table_resolved") if header["table_flag"] else None,
        multiplicity=name("multiplicity") if header.get("centroids") else None,
    )
    return KernelSum(estimate)
