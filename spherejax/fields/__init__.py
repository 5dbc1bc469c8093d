"""The diffusion equation on grids and meshes, and densities from points."""

from spherejax.fields.image import Image
from spherejax.fields.surface_density import SurfaceDensity
from spherejax.fields.vertex_values import VertexValues

__all__ = ["Image", "SurfaceDensity", "VertexValues"]
