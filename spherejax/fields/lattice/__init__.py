"""The diffusion equation on a triangle mesh: a lattice of its vertices, and waves on it."""
