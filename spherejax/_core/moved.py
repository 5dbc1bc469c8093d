"""Where earlier releases kept things. Their pickles, and imports by path, name these places."""

import sys
from importlib import import_module
from typing import Any

_MODULES = {
    "applications.density": "fields.density",
    "applications.smoothing": "fields.smoothing",
    "applications.tracks": "tracks",
    "applications.tracks._data": "tracks.reading.arrays",
    "applications.tracks._diagnostics": "tracks.estimating.diagnostics",
    "applications.tracks._estimate": "tracks.estimating.estimate",
    "applications.tracks._read": "tracks.reading.files",
    "fields.vertex_files": "io",
    "fields.vertex_files.arrays": "io.vertex_arrays",
    "fields.vertex_files.table": "fields.vertex_table",
    "fit._families": "fit.families",
    "fit._fit": "fit.fitting",
    "fit._parameters": "fit.parameters",
    "fit._storage": "fit.storage",
    "propagators._paper": "propagators.paper",
    "spaces.mesh.reading": "io.meshes",
    "spaces.mesh.reading.ply": "io.meshes.ply",
    "walk.regions": "spaces.regions",
    "walk.step": "walk.walker",
    "walk.physics": "walk.steppers",
    "walk.physics.walker": "walk.walker",
    "walk.machinery": "walk.execution",
    "walk.machinery.checkpoint": "walk.execution.checkpoint",
    "walk.machinery.results": "walk.execution.pytrees",
}


class _Snapshot:
    """The wrapper in which release 0.1 pickled a user's function."""

    function: Any

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)


class _Identity:
    """A part of that wrapper, which nothing reads."""


def keep_old_paths() -> None:
    for old, new in _MODULES.items():
        module = sys.modules[f"spherejax.{old}"] = import_module(f"spherejax.{new}")
        parent, _, name = old.rpartition(".")
        setattr(import_module(f"spherejax.{parent}"), name, module)
    regions = import_module("spherejax.spaces.regions")
    vars(regions).update(Level=regions.LevelSet, Rim=regions.MeshBoundary, Whole=regions.Grouped)
    pytrees = vars(import_module("spherejax.walk.execution.pytrees"))
    pytrees["_Notes"] = pytrees["_Metadata"]
    formulas = vars(import_module("spherejax.fit.formulas"))
    vars(import_module("spherejax.fit.families")).update(
        {name: formula for name, formula in formulas.items() if name.startswith("_with_")}
    )
    vars(import_module("spherejax._core.functions")).update(
        _Snapshot=_Snapshot, _Identity=_Identity
    )
