"""Programs written against a release must keep working: its interface may only grow."""

import ast
import inspect
import json
import re
import runpy

import pytest

import spherejax as sj

from support import FIXTURES, RELEASE_2, ROOT, finished, python

GENERATOR = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))


OPTIONAL_STEPS = dict.fromkeys(["n_steps", "n_steps=500", "n_steps=1000"], "n_steps=None")
OPTIONAL_STEPS["--steps=16"] = "--steps=None"


def current_interface():
    """Each public callable's parameters, and each command's flags, with their defaults."""
    interface = {}
    for name, item in GENERATOR["public_objects"]():
        parameters = GENERATOR["signature"](item).parameters.values()
        named = [str(p) for p in parameters if p.kind == p.KEYWORD_ONLY]
        interface[name] = [*(str(p) for p in parameters if p.kind != p.KEYWORD_ONLY), "*", *named]
    for name, command in GENERATOR["commands"]().items():
        interface[name] = ["*", *(f"{flag.opts[0]}={flag.default}" for flag in command.params)]
    return interface


def by_kind(parameters):
    star = parameters.index("*")
    return parameters[:star], set(parameters[star + 1 :])


@pytest.mark.parametrize("release", [FIXTURES, RELEASE_2], ids=["b854c49", "61a6acd"])
def test_everything_released_is_still_offered(release):
    released = json.loads((release / "interface.json").read_text())
    current = current_interface()
    assert set(released) <= set(current)
    for name, parameters in released.items():
        # A number of steps that was needed, or had a default, may now be left to the library.
        parameters = [
            OPTIONAL_STEPS.get(p, p) if "simulate" in name and "bleach" not in name else p
            for p in parameters
        ]
        (ordered, named), (now_ordered, now_named) = by_kind(parameters), by_kind(current[name])
        # A keyword that was needed may now have an alternative.
        named = {f"{p}=None" if f"{p}=None" in now_named else p for p in named}
        assert now_ordered[: len(ordered)] == ordered and named <= now_named, name
        added = [*now_ordered[len(ordered) :], *(now_named - named)]
        assert all("=" in parameter for parameter in added), name


def test_importing_changes_nothing_and_starts_nothing():
    code = """
import sys, jax
before = dict(jax.config.values)
import spherejax
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
slow = {"optax", "matplotlib", "pandas", "nibabel", "scipy.sparse", "typer", "rich"}
slow |= {"vtkmodules"}
assert not slow & set(sys.modules)
"""
    finished(python("-c", code))


def test_only_the_export_lists_mark_what_is_public():
    """No file has an underscore, and a name that has one stays in its file."""
    for path in (ROOT / "spherejax").rglob("*.py"):
        assert not path.stem.startswith("_") or path.stem.endswith("__"), path
        for node in ast.walk(ast.parse(path.read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.ImportFrom) else []
            if isinstance(node, ast.Attribute) and "cli" in path.parts[-2:]:
                names = [] if getattr(node.value, "id", "") == "self" else [node.attr]
            assert all(n[0] != "_" or n.endswith("__") for n in names), (path, node.lineno)


def test_the_command_and_the_experiments_use_only_exported_names():
    for path in (*ROOT.glob("spherejax/cli/*.py"), *ROOT.glob("experiments/**/*.py")):
        for dotted in re.findall(r"\bsj((?:\.\w+)+)", path.read_text()):
            item = sj
            for name in dotted.split(".")[1:]:
                if inspect.ismodule(item):
                    assert name in item.__all__, (path.name, dotted)
                    item = getattr(item, name)
