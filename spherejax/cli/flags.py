"""Flags that several subcommands have, and checks that name the flag."""

import math
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

OutOption = Annotated[Path, typer.Option("--out", help="Folder for the files written.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document instead.")]
SheetOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="A workbook's sheet, if several would do.")
]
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


def whole_number(flag: str, value: float, low: int = 1) -> int:
    """A count, which may be written as 1e6."""
    if not float(value).is_integer() or value < low:
        raise ValueError(f"{flag} must be a whole number, at least {low}, got {value:g}")
    return int(value)


def in_range(flag: str, value: float, *, zero: bool = True) -> float:
    """Check that a flag's value is finite and positive. It may also be 0 if `zero` is true."""
    if not 0 <= value < math.inf or (value == 0 and not zero):
        wanted = "finite and not negative" if zero else "positive and finite"
        raise ValueError(f"{flag} must be {wanted}, got {value:g}")
    return value
