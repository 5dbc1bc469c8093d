"""Writing a triangle mesh in VTK's legacy binary format.

`spherejax simulate` writes this file on every surface, so it must not need the `vtk` extra.
"""

import numpy as np


def vtk_bytes(
    vertices: np.ndarray, faces: np.ndarray, name: str, values: np.ndarray, title: str
) -> bytes:
    """A mesh with one named value at each vertex."""
    count, cells = len(vertices), np.c_[np.full(len(faces), 3), faces]
    scalars = f"POINT_DATA {count}\nSCALARS {name} double\nLOOKUP_TABLE default"
    blocks = {
        f"POINTS {count} double": np.asarray(vertices, ">f8"),
        f"POLYGONS {len(cells)} {cells.size}": cells.astype(">i4"),
        scalars: np.asarray(values, ">f8"),
    }
    header = f"# vtk DataFile Version 3.0\n{title}\nBINARY\nDATASET POLYDATA\n".encode()
    return header + b"".join(b"%b\n%b\n" % (k.encode(), v.tobytes()) for k, v in blocks.items())
