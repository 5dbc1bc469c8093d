"""The diffusion equation on grids, and densities from points."""

from spherejax.fields.image import Image
from spherejax.fields.surface_density import SurfaceDensity

__all__ = ["Image", "SurfaceDensity"]
