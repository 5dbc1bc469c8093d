"""What every subcommand shares: the output folder, summaries, JSON, figures and progress."""

import json
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jax
import numpy as np
import typer

from spherejax._core.files import atomic_write
from spherejax._core.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OutOption = Annotated[Path, typer.Option("--out", help="Folder for the files written.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document instead.")]
SeedOption = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="Seed of the random numbers.")]


def parse_numbers(flag: str, text: str, count: int) -> list[float]:
    """The numbers of a flag such as --start 0,0,1."""
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != count or not np.isfinite(numbers).all():
        wanted = "a number" if count == 1 else f"{count} numbers with commas between"
        raise ValueError(f"{flag} needs {wanted}, got {text!r}")
    return numbers


class Folder:
    """An output folder, known to be writable, in which no write replaces an input."""

    def __init__(self, path: Path, names: Iterable[str], inputs: Iterable[Path] = ()) -> None:
        """Check, before any long work, that each of `names` can be written under `path`."""
        self.path = path
        self.written: list[str] = []
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            raise ValueError(
                f"cannot write to the folder {path} ({error.strerror}): choose another with --out"
            ) from error
        sources = [source for source in inputs if source.exists()]
        for target in (path / name for name in names):
            if target.is_dir() or (target.exists() and any(map(target.samefile, sources))):
                what = "a folder" if target.is_dir() else "an input"
                raise ValueError(f"{target} is {what} and would be replaced: choose another --out")

    def save(self, name: str, write: Callable[[Any], object]) -> None:
        """Call `write` on a binary file that becomes `name` once it is complete."""
        with atomic_write(self.path / name) as file:
            write(file)
        self.written.append(str(self.path / name))

    def save_json(self, name: str, document: dict[str, Any]) -> None:
        self.save(name, lambda file: file.write((to_json(document) + "\n").encode()))

    def save_figure(self, name: str, figure: "Figure") -> None:
        self.save(name, lambda file: figure.savefig(file, format="png", dpi=130))


def new_figure(width: float, height: float) -> "Figure":
    """A figure of this size in inches that needs no screen."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def plain_text(text: str) -> str:
    """A user's text, escaped so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def header(kind: str, version: int) -> dict[str, Any]:
    """The fields that open every stored document."""
    return {
        "format": f"spherejax.{kind}",
        "version": version,
        "spherejax": __version__,
        "jax": jax.__version__,
    }


def to_json(document: Any) -> str:
    """Strict JSON: arrays become lists, and numbers that are not finite become null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            regular = value.dtype.kind in "biuU" or (
                value.dtype.kind == "f" and np.isfinite(value).all()
            )
            return value.tolist() if regular else plain(value.tolist())
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None
        return str(value) if isinstance(value, Path) else value

    return json.dumps(plain(document), indent=2, allow_nan=False)


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns of plain text."""
    lines = [heading, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def report(document: dict[str, Any], summary: str, folder: Folder, as_json: bool) -> None:
    """Print the result: the document with `--json`, else the summary and the files written."""
    if as_json:
        print(to_json({**document, "files": folder.written}))
    else:
        print(f"{summary}\n\nWrote {', '.join(folder.written)}")


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[..., None]]:
    """A bar on standard error, moved by `update(fraction)` or `update(fraction, description)`.

    A log file gets a line for each tenth instead.
    """
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    logged: set[tuple[int, str]] = set()
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=1)

        def update(fraction: float, doing: str = description) -> None:
            bar.update(task, completed=fraction, description=doing)
            if not console.is_terminal and (int(10 * fraction), doing) not in logged:
                logged.add((int(10 * fraction), doing))
                console.print(f"{fraction:4.0%} {doing}", markup=False, highlight=False)

        yield update
