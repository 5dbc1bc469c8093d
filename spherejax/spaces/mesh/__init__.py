"""Triangle meshes: reading, repair, and the intrinsic geometry that geodesics need."""

from spherejax.spaces.mesh.mesh import Mesh

__all__ = ["Mesh"]
