"""Opening a user's file, identifying its format, and reporting why it cannot be read."""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

_MAX_BYTES = 2**31
_NO_MEMORY = "there is not enough memory for it"
# The magic numbers of formats that we do not read, each with its name and a tool that opens it.
_UNSUPPORTED = {
    rb"CDF[\x01\x02\x05]": ("netCDF", "xarray.open_dataset"),
    rb"\x89HDF|\x0e\x03\x13\x01": ("HDF or netCDF-4", "xarray.open_dataset or h5py"),
    rb"GRIB...[\x01\x02]": ("GRIB", "xarray and cfgrib"),
    rb"PAR1": ("Parquet", "pandas.read_parquet"),
    rb"ARROW1|FEA1": ("Feather", "pandas.read_feather"),
    rb"MATLAB \d": ("a MATLAB file", "scipy.io.loadmat"),
    rb"RD[XA][23]\n|X\n\0\0\0": ("R data", "R"),
    rb"SQLite format 3": ("an SQLite database or a GeoPackage", "sqlite3 or QGIS"),
    rb"\0\0\x27\x0a": ("a shapefile", "QGIS or geopandas"),
    rb"SIMPLE  =": ("FITS", "astropy or healpy"),
    rb"PK\x03\x04": ("a workbook or a zip archive", "its own program"),
    rb"\xd0\xcf\x11\xe0": ("an .xls workbook, or one with a password", "Excel or LibreOffice"),
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": ("compressed, not by gzip", "an archiver"),
    rb"\x80[\x02-\x05][\x95c}\](]": ("a Python pickle", "the program that wrote it"),
    rb"\x93NUMPY": ("a NumPy array", "numpy.load"),
    rb"(\xef\xbb\xbf)?\s*<(\?xml|gpx|kml)": (
        "XML, such as GPX or KML",
        "GPSBabel or its own program",
    ),
    rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"": ("JSON", "pandas.read_json or QGIS"),
}


def unsupported_format(start: bytes) -> str:
    """Advice such as "netCDF: open it with xarray.open_dataset" for these first bytes, or ""."""
    known = (pair for magic, pair in _UNSUPPORTED.items() if re.match(magic, start, re.DOTALL))
    return next((f"{name}: open it with {tool}" for name, tool in known), "")


@contextmanager
def open_decompressed(path: Path) -> Iterator[Any]:
    """Open a binary file, through gzip if need be. The caller names the file in a ValueError."""
    if path.exists() and not (path.is_file() or path.is_dir()):  # a pipe cannot be read twice
        raise ValueError("this is not a regular file: save it first")
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"the file is damaged or cut short ({error})") from error


def read_bytes(path: Path) -> bytes:
    """The whole content of a file, decompressed. It is measured before memory is reserved."""
    try:
        size = path.stat().st_size
        with open_decompressed(path) as file:
            if size <= _MAX_BYTES and _is_gzipped(path):
                size = 0
                while size <= _MAX_BYTES and (block := file.read(2**18)):
                    size += len(block)
        if size > _MAX_BYTES:
            raise ValueError("it is larger than the limit of 2 GB, or expands past it")
        with open_decompressed(path) as file:
            return bytes(file.read(size))
    except MemoryError:
        raise ValueError(f"{path}: {_NO_MEMORY}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def check_expanded_size(size: int) -> None:
    """Raise if the arrays that a file announces are past the limit of `read_bytes`."""
    if size > _MAX_BYTES:
        raise ValueError(f"its arrays expand to {size / 2**30:,.1f} GB, and the limit is 2 GB")


@contextmanager
def parse_errors(path: Path | str, kind: str) -> Iterator[None]:
    """Turn any error of a parser into a one-line ValueError that names the file and its format."""
    try:
        with np.errstate(all="ignore"):
            yield
    except ImportError:
        raise
    except MemoryError:
        raise ValueError(f"{path} cannot be read as {kind}: {_NO_MEMORY}") from None
    except Exception as error:  # nibabel's parsers have many error types
        cause = " ".join(str(error).split())[:300] or "it is damaged"
        raise ValueError(f"{path} cannot be read as {kind}: {cause}") from error
