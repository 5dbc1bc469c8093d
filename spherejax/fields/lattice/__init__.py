"""The diffusion equation on a triangle mesh, discretised by the cotangent Laplacian."""
