"""Formats that people bring and we do not read, told by their first bytes."""

import re

_FORMATS = {
    rb"CDF[\x01\x02\x05]": ("netCDF", "xarray.open_dataset"),
    rb"\x89HDF|\x0e\x03\x13\x01": ("HDF or netCDF-4", "xarray.open_dataset or h5py"),
    rb"GRIB...[\x01\x02]": ("GRIB", "xarray and cfgrib"),
    rb"PAR1|ARROW1|FEA1": ("Parquet or Feather", "pandas"),
    rb"MATLAB \d": ("a MATLAB file", "scipy.io.loadmat"),
    rb"RD[XA][23]\n|X\n\0\0\0": ("R data", "R"),
    rb"SQLite format 3": ("an SQLite database or a GeoPackage", "sqlite3 or QGIS"),
    rb"\0\0\x27\x0a": ("a shapefile", "QGIS or geopandas"),
    rb"SIMPLE  =": ("FITS", "astropy or healpy"),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": ("a workbook or a zip archive", "its own program"),
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": ("compressed, not by gzip", "an archiver"),
    rb"\x80[\x02-\x05][\x95c}\](]": ("a Python pickle", "the program that wrote it"),
    rb"\x93NUMPY": ("a NumPy array", "numpy.load"),
    rb"(\xef\xbb\xbf)?\s*<(\?xml|gpx|kml)": (
        "XML, such as GPX or KML",
        "GPSBabel or its own program",
    ),
    rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"": ("JSON", "pandas.read_json or QGIS"),
}


def foreign_format(start: bytes) -> str:
    """Such as "netCDF: open it with xarray.open_dataset", or "" for a format not listed."""
    known = (pair for magic, pair in _FORMATS.items() if re.match(magic, start, re.DOTALL))
    return next((f"{name}: open it with {tool}" for name, tool in known), "")
