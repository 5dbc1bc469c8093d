"""The entry point: set JAX up, run a subcommand, and turn bad input into one line."""

import codecs
import io
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

import spherejax as sj
from spherejax.cli.fit import fit
from spherejax.cli.locking import releasing_folders
from spherejax.cli.passage import passage
from spherejax.cli.reproduce import reproduce
from spherejax.cli.simulate import simulate
from spherejax.cli.smooth import smooth
from spherejax.cli.solve import solve
from spherejax.cli.tracks import tracks

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (reproduce, simulate, passage, solve, fit, tracks, smooth):
    app.command()(_command)

# Typer's usage errors share a base class that it does not export.
_UsageError: Any = next(c for c in typer.BadParameter.__mro__ if c.__name__ == "UsageError")


@app.callback(invoke_without_command=True)
def _set_up(
    context: typer.Context,
    cache: Annotated[
        Path | None,
        typer.Option(help="Keep compiled code in this folder, so that later runs start faster."),
    ] = None,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Heat kernels and Brownian motion on spheres, hyperbolic spaces, rotations and surfaces."""
    if version or context.invoked_subcommand is None:
        print(f"spherejax {sj.__version__}" if version else context.get_help())
        raise typer.Exit
    if cache is not None:
        cache.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _say(kind: str, message: object) -> None:
    print(f"spherejax: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _spelled_out(error: Any) -> tuple[str, int]:
    """An encoding error handler that spells symbols in ASCII, such as τ for a Windows file."""

    def spelled(letter: str) -> str:
        name = unicodedata.name(letter, "")
        plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
        greek = name.split()[-1].lower() if name.startswith("GREEK") else ""
        return _SIGNS.get(letter) or greek or plain or ascii(letter)[1:-1]

    return "".join(map(spelled, error.object[error.start : error.end])), error.end


_SIGNS = {"−": "-", "·": "*", "×": "x", "±": "+/-", "√": "sqrt ", "⟨": "<", "⟩": ">", "²": "^2"}
codecs.register_error("spherejax.spell", _spelled_out)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spherejax.spell")
    with warnings.catch_warnings(), releasing_folders():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # pyparsing's are of both kinds
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return app(arguments, prog_name="spherejax", standalone_mode=False) or 0
        except _UsageError as error:
            _say("error", f"{error.format_message()} See --help.")
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        except (ValueError, TypeError, ImportError) as error:
            _say("error", error)
        except (KeyboardInterrupt, typer.Abort):
            return 130
    return 2
