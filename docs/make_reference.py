"""Write reference.md from the package's own signatures, docstrings and flags."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

import spherejax
import spherejax.numpyro
from spherejax.cli.main import app

PAGE = Path(__file__).with_name("reference.md")


def public_objects(module: Any = spherejax, prefix: str = "sj") -> Iterator[tuple[str, Any]]:
    """Every exported function and class, and the public methods of those classes."""
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public_objects(item, f"{prefix}.{name}")
        elif callable(item):
            yield f"{prefix}.{name}", item
        if inspect.isclass(item):
            for member, value in inspect.getmembers(item, inspect.isroutine):
                ours = (getattr(value, "__module__", None) or "").startswith("spherejax")
                if ours and callable(value) and not member.startswith(("_", "tree_")):
                    yield f"{prefix}.{name}.{member}", value
    if module is spherejax:
        yield "spherejax.numpyro.HeatKernel", spherejax.numpyro.HeatKernel


def signature(item: Any) -> inspect.Signature:
    """The parameters and their defaults, without annotations."""
    found = inspect.signature(vars(item).get("__init__", item) if inspect.isclass(item) else item)
    kept = [
        p.replace(annotation=p.empty)
        for p in found.parameters.values()
        if p.name != "self" and p.name[0] != "_"
    ]
    return inspect.Signature(kept)


def commands() -> dict[str, Any]:
    root: Any = typer.main.get_command(app)
    return {"spherejax": root} | {f"spherejax {name}": c for name, c in root.commands.items()}


def render() -> str:
    lines = ["# Reference", "", "Written by `python docs/make_reference.py`. `sj` is `spherejax`."]
    lines += ["", "## Library"]
    for name, item in public_objects():
        text = (inspect.getdoc(item) or "").replace("Args:\n", "Arguments:\n\n")
        lines += ["", f"### {name}", "", f"`{name.split('.')[-1]}{signature(item)}`", "", text]
    lines += ["", "## Command", "", "Bad input gets one line on standard error, and status 2."]
    for name, command in commands().items():
        lines += ["", f"### {name}", "", command.help, "", "| flag | default | |", "|---|---|---|"]
        for flag in command.params:
            default = "" if flag.default is None or flag.default is False else f"`{flag.default}`"
            lines.append(f"| `{'/'.join(flag.opts)}` | {default} | {flag.help} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
