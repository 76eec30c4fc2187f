"""Pictures of a fitted density, on matplotlib. Needs the extra `plot`."""

from jaxkde import _extras

with _extras.needs("plot", "matplotlib", "matplotlib"):
    from jaxkde.plot._corner import corner
    from jaxkde.plot._panels import contour, density, surface

__all__ = ["contour", "corner", "density", "surface"]
