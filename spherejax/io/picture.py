"""What a file of maps holds, and the checks that the readers of its formats share."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from spherejax.io.netcdf_grids import Container

MOST_VALUES = 2**27  # 8192 × 4096 with four channels
ORIENTATION = 274  # the tag, in EXIF and TIFF


@dataclass(frozen=True)
class Picture:
    """Upright samples, (rows, columns[, channels]), and what is needed to store them again."""

    values: np.ndarray
    suffix: str  # of the format to write
    is_colour: bool = False
    alpha: Literal["straight", "premultiplied"] | None = None  # follows the grey or the colours
    no_data: float | None = None  # the value of a masked cell, besides NaN
    metadata: list[Any] = field(default_factory=list)  # PNG chunks or TIFF tags to carry over
    poles: bool | None = None
    cyclic: bool | None = None
    stored_shape: tuple[int, ...] = ()  # of a .npy array, whose rows are on `row_axis`
    row_axis: int = 0
    container: Container | None = field(default=None, kw_only=True)  # the rest of a netCDF file
    mask: np.ndarray | None = field(default=None, kw_only=True)  # GDAL's: True where no data are

    @property
    def alpha_channel(self) -> int:
        return 3 if self.is_colour else 1


class UnsupportedError(ValueError):
    """The file is valid, but holds something that cannot be smoothed."""


def check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise UnsupportedError(
            f"holds {math.prod(shape):,} values, and the limit is {MOST_VALUES:,}: scale it down"
        )


def check_single(frames: int) -> None:
    if frames > 1:
        raise UnsupportedError(f"holds {frames} images: save each in a file of its own")


def upright(values: np.ndarray, orientation: int | None) -> np.ndarray:
    """The samples as a viewer shows them, given their EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    down, across = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return values[::down, ::across]
