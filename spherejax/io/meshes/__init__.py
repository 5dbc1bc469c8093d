"""Mesh files. Vertices and polygons are returned whole, and in the order of the file."""
