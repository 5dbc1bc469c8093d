"""Mesh files as people save them, with the vertices in the order that the file has."""
