"""Write reference.md from the package's own signatures, docstrings and flags."""

import inspect
import re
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
        for name in spherejax.numpyro.__all__:
            yield f"spherejax.numpyro.{name}", getattr(spherejax.numpyro, name)


def signature(item: Any) -> inspect.Signature:
    """The parameters and their defaults, without annotations."""
    found = inspect.signature(vars(item).get("__init__", item) if inspect.isclass(item) else item)
    kept = [
        p.replace(annotation=p.empty)
        for p in found.parameters.values()
        if p.name != "self" and p.name[0] != "_"
    ]
    return inspect.Signature(kept)


def as_markdown(item: Any) -> str:
    """The docstring without its example, and with its arguments as a list."""
    text = (inspect.getdoc(item) or "").partition("\n\n>>> ")[0]
    text = re.sub(r"^    (\w[\w, ]*):", r"- `\1`:", text, flags=re.MULTILINE)
    return re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE).replace(8 * " ", "  ")


def commands() -> dict[str, Any]:
    root: Any = typer.main.get_command(app)
    return {"spherejax": root} | {f"spherejax {name}": c for name, c in root.commands.items()}


def render() -> str:
    lines = ["# Reference", "", "Written by `python docs/make_reference.py`. `sj` is `spherejax`."]
    lines += ["`help()` also shows an example of each.", "", "## Library"]
    described: dict[Any, str] = {}
    for name, item in public_objects():
        lines += ["", f"### {name}", "", f"`{name.split('.')[-1]}{signature(item)}`", ""]
        first = described.setdefault(inspect.getdoc(item), name)
        lines.append(as_markdown(item) if first == name else f"As `{first}`.")
    lines += ["", "## Command", "", "Bad input gets one line on standard error, and status 2."]
    for name, command in commands().items():
        lines += ["", f"### {name}", "", command.help, "", "| flag | default | |", "|---|---|---|"]
        # An old typer with a new click loses the help of an argument.
        hints = inspect.get_annotations(inspect.unwrap(command.callback))
        for flag in command.params:
            text = flag.help or hints[flag.name].__metadata__[0].help
            default = "" if flag.default is None or flag.default is False else f"`{flag.default}`"
            lines.append(f"| `{'/'.join(flag.opts)}` | {default} | {text} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render())
