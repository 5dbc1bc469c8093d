"""A file of maps of the whole sphere, smoothed so that its depth, mask and metadata survive."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np

from spherejax._core.checks import require
from spherejax._core.public_api import public_host
from spherejax._core.user_warnings import warn
from spherejax.fields.equirectangular import Grid
from spherejax.fields.grid_layout import even_grid, grid_of_coordinates, guessed_layout
from spherejax.fields.image_masks import holding, is_masked, with_fill_values_masked
from spherejax.fields.on_grid import channel_batches, check_image_shape, smooth_on_grid, state_error
from spherejax.io.files import atomic_write, refuse_to_replace
from spherejax.io.healpix import may_be_healpix
from spherejax.io.images import read_picture, write_picture
from spherejax.io.picture import Picture

_INVISIBLE = 1e-9  # of the largest alpha: dividing by less would only amplify rounding errors


@dataclass(frozen=True)
class Image(Picture):
    """An image of the whole sphere from a file, with all that is needed to store it again.

    Attributes:
        values: the samples as stored, (rows north to south, columns[, channels]). The channels
            of a netCDF file are its maps, unpacked, for each variable, time and level.
        suffix: of the format that `save` writes: that of the file, but ".png" for a JPEG.
        alpha: "straight", "premultiplied" or None.
        n_masked: the number of cells that have no data.
        poles, cyclic: as in `sj.smooth`.
        variables: the names of the netCDF variables that `values` holds.
        spacing: of the rows: "even", "Gaussian" or "uneven".
        row_height: their mean spacing, in degrees.

    >>> import numpy as np, spherejax as sj
    >>> np.save("map.npy", np.eye(8, 16))
    >>> sj.fields.Image.load("map.npy").smooth(0.1).save("blurred.npy")
    >>> np.load("blurred.npy").shape
    (8, 16)
    """

    source: Path | None = None

    @classmethod
    @public_host
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        poles: bool | None = None,
        cyclic: bool | None = None,
        channels: str | None = None,
        variables: Sequence[str] = (),
        missing: float | None = None,
    ) -> "Image":
        """Read a .npy file, PNG, JPEG or TIFF with the `images` extra, or netCDF with `netcdf`.

        Args:
            path: the file. Its format is detected from its first bytes.
            poles, cyclic: as in `sj.smooth`. By default they are inferred from the file's tags,
                shape or values.
            channels: "first" or "last": where an array has them, if its shape is ambiguous.
            variables: which of a netCDF file to read. By default, all on its grid but labels.
            missing: a value that stands for no data, besides any that the file declares. Fill
                values such as −9999 and 1e20 that lie far from the rest are masked too, with a
                warning, unless this is NaN.

        >>> import numpy as np, spherejax as sj
        >>> np.save("map.npy", np.eye(8, 16))
        >>> sj.fields.Image.load("map.npy").n_masked
        0
        """
        if channels not in (None, "first", "last"):
            raise ValueError(f'channels must be "first" or "last", got {channels!r}')
        names = [variables] if isinstance(variables, str) else variables
        picture = read_picture(Path(path), channels, names, (poles, cyclic) != (None, None))
        check_image_shape(str(path), picture.values.shape)
        picture = with_fill_values_masked(str(path), picture, missing)
        if picture.values.dtype.kind == "f":
            infinite = picture.values[np.isinf(picture.values)]
            declared = picture.no_data
            expectation = "finite, or NaN where it is masked (else give --missing)"
            require(str(path), infinite, lambda v: v == declared, expectation)
        if picture.container:
            axes = picture.container.axes
            poles, cyclic = grid_of_coordinates(str(path), axes, poles, cyclic).poles, axes.cyclic
        else:
            poles, cyclic = _layout(str(path), picture, poles, cyclic)
        picture = replace(picture, poles=poles, cyclic=cyclic)
        return cls(**vars(picture), source=Path(path).resolve())

    @property
    @public_host
    def n_masked(self) -> int:
        return int(is_masked(self).any(-1).sum())

    @property
    def variables(self) -> tuple[str, ...]:
        return self.container.names if self.container else ()

    @property
    def spacing(self) -> str:
        grid = _grid(self)
        return "Gaussian" if grid.is_gaussian else "uneven" if grid.uneven else "even"

    @property
    def row_height(self) -> float:
        grid = _grid(self)
        return 180 / (grid.rows - grid.poles)

    @public_host
    def smooth(self, tau: float) -> "Image":
        """`sj.smooth` in float64, with colours weighted by their opacity, rounded as stored.

        Args:
            tau: the time, which is the variance of the blur in square radians.

        >>> import numpy as np, spherejax as sj
        >>> np.save("map.npy", np.full((8, 16), 3.0))
        >>> print(sj.fields.Image.load("map.npy").smooth(0.1).values.max())
        3.0
        """
        grid, stored, container = _grid(self), np.atleast_3d(self.values), self.container
        smoothed = np.empty(stored.shape, stored.dtype.newbyteorder("="))
        is_coupled = self.is_colour or self.alpha
        for batch in [slice(None)] if is_coupled else channel_batches(stored.shape):
            part = replace(self, values=stored[..., batch])
            with jax.enable_x64(True):
                smoothed[..., batch] = _as_stored(_blur(part, tau, grid), part)
        state_error(grid, tau)
        if container:
            line = f"spherejax: smoothed {', '.join(container.names)} with tau = {float(tau):.6g}"
            container = replace(container, history=(*container.history, line))
        return replace(self, values=smoothed.reshape(self.values.shape), container=container)

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the image atomically, and never over the file that it came from.

        Args:
            path: a file whose name ends in `suffix`.

        >>> import numpy as np, spherejax as sj
        >>> np.save("map.npy", np.eye(8, 16))
        >>> sj.fields.Image.load("map.npy").save("copy.npy")
        """
        target = Path(path)
        if target.suffix.lower().replace(".tiff", ".tif").replace(".nc4", ".nc") != self.suffix:
            raise ValueError(f"path must end in {self.suffix}, the image's format, got {path}")
        refuse_to_replace(self.source, path)
        with atomic_write(target) as file:
            write_picture(self, file)


def _grid(picture: Picture) -> Grid:
    if picture.container:
        return grid_of_coordinates("the file", picture.container.axes)
    return even_grid(picture.values.shape, bool(picture.poles), bool(picture.cyclic))


def _layout(
    name: str, picture: Picture, poles: bool | None, cyclic: bool | None
) -> tuple[bool | None, bool | None]:
    """`poles` and `cyclic` as given, or else from the picture's tags, shape or values."""
    rows, columns = picture.values.shape[:2]
    is_tagged = picture.poles is not None
    found = (picture.poles, picture.cyclic) if is_tagged else guessed_layout(_as_numbers(picture))
    is_bare = picture.suffix == ".npy" and cyclic is None and not poles
    poles, cyclic = found[0] if poles is None else poles, found[1] if cyclic is None else cyclic
    if is_bare and may_be_healpix(picture.values.shape, picture.values):
        warn(
            f"{name} is read as {rows} rows of latitude, which is wrong if it holds HEALPix maps. "
            "If it is an image, give --no-cyclic"
        )
    elif abs(columns - 2 * rows) > 2 and not (is_tagged or poles):
        warn(
            f"{name} is {columns} wide and {rows} high, not 2:1. It is taken to span 360° by 180° "
            "all the same"
        )
    return poles, cyclic


def _as_numbers(picture: Picture) -> np.ndarray:
    """The samples in float64, (rows, columns, channels), with NaN where there are no data."""
    values = np.atleast_3d(picture.values).astype(np.float64)
    values[is_masked(picture)] = np.nan
    return values


def _blur(picture: Picture, tau: float, grid: Grid) -> np.ndarray:
    """Smooth, with each colour weighted by its opacity so that hidden ones do not bleed."""
    values = _as_numbers(picture)
    if picture.alpha != "straight":
        return np.asarray(smooth_on_grid(values, tau, grid))
    alpha = picture.alpha_channel
    weighted = values.copy()
    weighted[..., :alpha] *= values[..., alpha, None]
    blurred = np.array(smooth_on_grid(weighted, tau, grid))
    opacity = blurred[..., alpha, None]
    visible = opacity > _INVISIBLE * np.nanmax(opacity, initial=0)
    colours = blurred[..., :alpha] / np.where(visible, opacity, 1)
    blurred[..., :alpha] = np.where(visible, colours, values[..., :alpha])
    return blurred


def _as_stored(values: np.ndarray, picture: Picture) -> np.ndarray:
    dtype = picture.values.dtype
    masked, limits = np.isnan(values), None if dtype.kind == "f" else np.iinfo(dtype)
    exact = np.where(masked, 0, values)
    rounded = np.rint(exact.clip(limits.min, np.nextafter(limits.max, 0))) if limits else exact
    stored = rounded.astype(dtype)
    if (no_data := picture.no_data) is not None and math.isfinite(no_data):
        collides = holding(replace(picture, values=stored), no_data) & ~masked
        # A result that would be masked moves to a number nearby that is not.
        up = (exact[collides] >= no_data) | bool(limits and no_data <= limits.min)
        up &= not (limits and no_data >= limits.max)
        side = np.where(up, np.inf, -np.inf)
        stored[collides] = (
            no_data + np.sign(side)
            if limits
            else np.nextafter(
                (no_data + np.sign(side) * 1e-6 * abs(no_data)).astype(dtype), side.astype(dtype)
            )
        )
    return np.where(masked, picture.values, stored)
