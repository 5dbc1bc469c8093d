"""Meshes, and files of them, that share no code with the library."""

import struct

import nibabel
import numpy as np
import trimesh
from scipy.spatial import ConvexHull

import spherejax as sj

BALL = trimesh.creation.icosphere(1)


def uneven_sphere(count):
    """Random points, denser on one side, so that most triangles are obtuse or thin."""
    points = np.random.default_rng(0).normal([0.5, 0, 0], size=(count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points, ConvexHull(points).simplices


def grid(rows, columns):
    """The points of the unit square, and its rectangles."""
    u, v = np.meshgrid(np.linspace(0, 1, rows + 1), np.linspace(0, 1, columns + 1), indexing="ij")
    at = np.arange(u.size).reshape(u.shape)
    quads = np.stack([at[:-1, :-1], at[1:, :-1], at[1:, 1:], at[:-1, 1:]], -1)
    return u.ravel(), v.ravel(), quads.reshape(-1, 4)


def book(pages, cells):
    """Unit squares that share the z axis from 0 to 1."""
    r, z, quads = grid(cells, cells)
    turns = 2 * np.pi * np.arange(pages) / pages
    corners = np.concatenate([np.c_[r * np.cos(t), r * np.sin(t), z] for t in turns])
    return sj.Mesh(corners, np.concatenate([quads + n * len(r) for n in range(pages)]))


def vertex_areas(vertices, faces):
    a, b, c = np.asarray(vertices)[np.transpose(faces)]
    thirds = np.repeat(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6, 3)
    return np.bincount(np.ravel(faces), thirds, len(vertices))


def obj(vertices, faces):
    lines = [f"v {x} {y} {z}" for x, y, z in vertices]
    return "\n".join(lines + ["f " + " ".join(str(i + 1) for i in face) for face in faces]) + "\n"


def ply(vertices, faces, encoding="ascii", **properties):
    """With a number after each face's list, as a reader must step over that too."""
    header = ["ply", f"format {encoding} 1.0", "comment by hand", f"element vertex {len(vertices)}"]
    header += [f"property float {name}" for name in (*"xyz", *properties)]
    header += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
    header += ["property short group", "end_header\n"]
    table = np.column_stack([vertices, *properties.values()]).tolist()
    rows = [(f"{len(row)}f", row) for row in table]
    rows += [(f"B{len(face)}ih", [len(face), *face, 7]) for face in faces]
    if encoding == "ascii":
        body = "".join(" ".join(map(str, row)) + "\n" for _, row in rows).encode()
    else:
        order = "<" if "little" in encoding else ">"
        body = b"".join(struct.pack(order + layout, *row) for layout, row in rows)
    return "\n".join(header).encode() + body


def gifti(surface=None, values=(), intent="shape"):
    array = nibabel.gifti.GiftiDataArray
    arrays = [array(np.float32(column), intent) for column in values]
    if surface is not None:
        arrays += [array(np.float32(surface.vertices), "pointset")]
        arrays += [array(np.int32(surface.faces), "triangle")]
    return nibabel.GiftiImage(darrays=arrays).to_bytes()
