"""What every subcommand shares: the output folder, summaries, JSON and progress."""

import json
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spherejax.cli import cluster, locking


class Folder:
    """An output folder that is writable and this run's alone, where no output replaces an input."""

    def __init__(self, path: Path, names: Iterable[str], inputs: Iterable[Path] = ()) -> None:
        """Check, before any long work, that each of `names` can be written under `path`."""
        self.path = path
        self.written: list[str] = []
        names = list(names)
        with cluster.failing_together():
            self._check(names, inputs)
            if cluster.is_first():
                locking.claim(path, names)

    def _check(self, names: Iterable[str], inputs: Iterable[Path]) -> None:
        path = self.path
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

    def file(self, name: str) -> Path:
        """The path of a file that is about to be written."""
        self.written.append(str(self.path / name))
        return self.path / name


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns of plain text."""
    lines = [heading, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def printable(name: str) -> str:
    """Shorten a name from a user's file, and replace its control characters."""
    text = "".join(letter if letter.isprintable() else "?" for letter in name)
    return text if len(text) <= 40 else f"{text[:19]}…{text[-20:]}"


def report(document: dict[str, Any], summary: str, folder: Folder, as_json: bool) -> None:
    """Print the result: the document with `--json`, else the summary and the files written."""
    if as_json:
        text = json.dumps({**document, "files": folder.written}, default=_plain)
        print(json.dumps(json.loads(text, parse_constant=lambda _: None), indent=2))  # NaN is null
    else:
        print(f"{summary}\n\nWrote {', '.join(folder.written)}")


def _plain(value: Any) -> Any:
    """Convert a path or an array to a type that JSON can hold."""
    return str(value) if isinstance(value, Path) else value.tolist()


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float], None]]:
    """Show a progress bar on standard error, and yield a function that sets the fraction done.

    If standard error is not a terminal, a line is printed for each tenth instead.
    """
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    logged: set[int] = set()
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=1)

        def update(fraction: float) -> None:
            bar.update(task, completed=fraction)
            if not console.is_terminal and int(10 * fraction) not in logged:
                logged.add(int(10 * fraction))
                console.print(f"{fraction:4.0%} {description}", markup=False, highlight=False)

        yield update
