"""Reading a `Table` from any source. A file's format is told by its first bytes."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeAlias

from spherejax.io.formats import open_decompressed
from spherejax.io.netcdf import is_netcdf, open_dataset
from spherejax.io.tables.columnar import frame_columns, read_columns
from spherejax.io.tables.delimited import read_table
from spherejax.io.tables.layout import Recognise
from spherejax.io.tables.parquet import parquet_columns
from spherejax.io.tables.table import Select, Table
from spherejax.io.tables.trajectories import declared_variables, trajectory_columns
from spherejax.io.tables.workbook import read_workbook

# A path, a pandas DataFrame or an xarray Dataset. Those libraries are optional.
Source: TypeAlias = Any
_Format = Literal["text", "Parquet", "a workbook", "netCDF", "DataFrame"]


def as_source(given: object) -> Source:
    """A user's argument as a `Path`, a DataFrame or a Dataset."""
    if isinstance(given, str | os.PathLike):
        return Path(given)
    if _is_a(given, "pandas", "DataFrame") or _is_a(given, "xarray", "Dataset"):
        return given
    cure = ": call its to_pandas()" if hasattr(given, "to_pandas") else ""
    raise TypeError(
        "path must be a file's name, a pandas DataFrame or an xarray Dataset, got "
        f"{type(given).__module__}.{type(given).__name__}{cure}"
    )


def source_name(source: Source) -> str:
    """What an error calls the source."""
    return str(source) if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"


def read_source(
    source: Source, recognise: Recognise, select: Select, sheet: str | None = None
) -> Table:
    """Read the selected columns, as `delimited.read_table` does. The caller names the source."""
    try:
        return _read(source, recognise, select, sheet)
    except MemoryError:
        raise ValueError("there is not enough memory for the table: save a part of it") from None
    except ValueError as error:  # a library's message may quote bytes of a damaged file
        if str(error).isprintable():
            raise
        raise ValueError(repr(str(error))[1:-1]) from error


def _read(source: Source, recognise: Recognise, select: Select, sheet: str | None) -> Table:
    kind = _format(source)
    if sheet is not None and kind != "a workbook":
        raise ValueError("--sheet is for an Excel workbook, which this is not")
    if kind == "text":
        return read_table(source, recognise, select)
    if kind == "DataFrame":
        return read_columns(frame_columns(source), select)
    if kind == "netCDF":
        with _dataset(source) as dataset:
            return read_columns(trajectory_columns(dataset, recognise), select)
    with source.open("rb") as file:
        if kind == "Parquet":
            return read_columns(parquet_columns(file), select)
        return read_workbook(file, recognise, select, sheet)


def declared_columns(source: Source) -> dict[str, str]:
    """The headings that the format itself gives the meaning "track", "time", "lon" or "lat"."""
    if _format(source) != "netCDF":
        return {}
    with _dataset(source) as dataset:
        return declared_variables(dataset)


def _is_a(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _format(source: Source) -> _Format:
    if not isinstance(source, Path):
        return "DataFrame" if _is_a(source, "pandas", "DataFrame") else "netCDF"
    with open_decompressed(source) as file:
        start = file.read(4)
    formats: dict[bytes, _Format] = {b"PAR1": "Parquet", b"PK\x03\x04": "a workbook"}
    kind = "netCDF" if is_netcdf(start) else formats.get(start, "text")
    with source.open("rb") as file:
        if kind != "text" and file.read(4) != start:
            raise ValueError(f"this is {kind} in gzip, which cannot be read in parts: unpack it")
    return kind


@contextmanager
def _dataset(source: Source) -> Iterator[Any]:
    if not isinstance(source, Path):
        yield source
        return
    try:
        with open_dataset(source, decode_times=False) as dataset:
            yield dataset
    except ValueError as error:
        if not str(error).startswith(f"{source} "):
            raise
        raise ValueError(str(error).replace(str(source), "it", 1)) from error
