"""The program that calls VTK, which `vtk_files.py` runs in a process of its own.

VTK's readers crash on some damaged files, and report errors only to a log that the whole process
shares. This file imports nothing from the package, so that it starts quickly.

    python vtk_process.py KIND FOLDER

reads FOLDER/input, and stores its arrays in FOLDER/output. If FOLDER/changes.npz exists, the output
is instead the same dataset with those point arrays replaced. The cause of a failure is printed.
"""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

NO_VTK, REFUSED = 3, 4  # exit statuses
_HARMLESS = re.compile(r"Could not locate key|with older reader|higher than this reader")
_STRIP, _POLYGON = 6, 7
_ALL = "Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"


def main(kind: str, folder: Path) -> None:
    from vtkmodules import vtkCommonCore, vtkIOLegacy, vtkIOXML

    log = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(log)
    reader: Any
    writer: Any
    if kind == "legacy":
        reader, writer = vtkIOLegacy.vtkDataSetReader(), vtkIOLegacy.vtkDataSetWriter()
        for attribute in _ALL:  # The default is to read only the first array of each kind.
            getattr(reader, f"ReadAll{attribute}On")()
    else:
        reader, writer = (getattr(vtkIOXML, f"vtkXML{kind}{job}")() for job in ("Reader", "Writer"))
    reader.SetFileName(str(folder / "input"))
    reader.Update()
    _raise_logged(log)
    dataset = reader.GetOutput()
    if not (folder / "changes.npz").exists():
        with (folder / "output").open("wb") as file:
            np.savez(file, **_geometry(dataset), **_point_data(dataset))
        return
    _replace_arrays(dataset.GetPointData(), np.load(folder / "changes.npz"))
    if kind == "legacy":
        writer.SetFileTypeToBinary()  # As text, VTK rounds a float to six digits.
        writer.SetHeader(reader.GetHeader())
        is_new = re.search(rb"(?i)version +[5-9]", (folder / "input").read_bytes()[:40])
        writer.SetFileVersion(51 if is_new else 42)
    else:
        writer.SetDataModeToBinary()
    writer.SetInputData(dataset)
    writer.SetFileName(str(folder / "output"))
    writer.Write()
    _raise_logged(log)


def _raise_logged(log: Any) -> None:
    """Raise the first entry of the log. A mere warning may mean that an array was left unfilled."""
    for entry in re.split(r"(?:ERROR|Warning): In .*\n", _text(log.GetOutput()))[1:]:
        if not _HARMLESS.search(entry):
            cause = re.sub(r"^\w+ \(\w+\): | ?(for file:|in file)? ?\S*[/\\]input\b", "", entry)
            cause = cause.removesuffix("Generic ").strip()
            verdict = "too large for the memory" if "alloc" in cause else "damaged or cut short"
            raise ValueError(f"it is {verdict} (VTK says {cause[:160]!a})")


def _text(value: str | bytes | None) -> str:
    """VTK returns bytes in place of a string that is not UTF-8."""
    return value.decode("latin-1") if isinstance(value, bytes) else value or ""


def _numpy(array: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return np.asarray(vtk_to_numpy(array))


def _geometry(dataset: Any) -> dict[str, Any]:
    """The points, and the cells' types, sizes and concatenated corners."""
    if dataset.IsA("vtkPolyData"):
        groups = [dataset.GetPolys(), dataset.GetStrips()]
        types = np.repeat([_POLYGON, _STRIP], [cells.GetNumberOfCells() for cells in groups])
    elif dataset.IsA("vtkUnstructuredGrid"):
        count = dataset.GetNumberOfCells()
        groups = [dataset.GetCells()] if count else []
        types = np.fromiter(map(dataset.GetCellType, range(count)), int, count)
    else:
        raise ValueError(
            f"it holds a {dataset.GetClassName()}, not a mesh: apply Extract Surface in ParaView"
        )
    groups = [cells for cells in groups if cells.GetNumberOfCells()]
    none, points = np.zeros(0, int), dataset.GetPoints()
    return {
        "points": np.zeros((0, 3)) if points is None else _numpy(points.GetData()),
        "types": types,
        "sizes": np.concatenate([none, *(np.diff(_numpy(c.GetOffsetsArray())) for c in groups)]),
        "corners": np.concatenate([none, *(_numpy(c.GetConnectivityArray()) for c in groups)]),
        "n_cell_arrays": dataset.GetCellData().GetNumberOfArrays(),
    }


def _point_data(dataset: Any) -> dict[str, Any]:
    """Each array of numbers under its index, and the names and roles of all the arrays."""
    data = dataset.GetPointData()
    indices = range(data.GetNumberOfArrays())
    roles = [data.IsArrayAnAttribute(i) for i in indices]
    arrays = {str(i): data.GetArray(i) for i in indices}
    return {
        "names": np.array([_text(data.GetArrayName(i)) for i in indices], str),
        "roles": np.array([data.GetAttributeTypeAsString(r) if r >= 0 else "" for r in roles], str),
        **{i: _numpy(a) for i, a in arrays.items() if a is not None and not a.IsA("vtkBitArray")},
    }


def _replace_arrays(data: Any, changes: Any) -> None:
    from vtkmodules.util.numpy_support import numpy_to_vtk

    for index, values in changes.items():
        old, new = data.GetArray(int(index)), numpy_to_vtk(values, deep=True)
        old.SetName(old.GetName() or f"array {index}")
        new.SetName(old.GetName())
        new.CopyComponentNames(old)
        data.AddArray(new)  # It takes the place and the role of the array of that name.


if __name__ == "__main__":
    try:
        main(sys.argv[1], Path(sys.argv[2]))
    except (ImportError, ValueError) as error:
        print(error)
        sys.exit(NO_VTK if isinstance(error, ImportError) else REFUSED)
