"""An image file of the whole sphere, smoothed so that its depth, mask and transparency survive."""

import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import jax
import numpy as np

from spherejax._core.checks import require
from spherejax._core.public_api import public_host
from spherejax._core.user_warnings import warn
from spherejax.fields import smoothing
from spherejax.fields.grid_layout import guessed_layout
from spherejax.io.files import atomic_write, refuse_to_replace
from spherejax.io.images import Picture, read_picture, write_picture

_INVISIBLE = 1e-9  # of the largest alpha: dividing by less would only amplify rounding errors


@dataclass(frozen=True)
class Image(Picture):
    """An equirectangular image from a file, with all that is needed to store it again.

    Attributes:
        values: the samples as stored, (rows north to south, columns[, channels]).
        suffix: of the format that `save` writes: that of the file, but ".png" for a JPEG.
        alpha: "straight", "premultiplied" or None.
        n_masked: the number of cells that have no data.
        poles, cyclic: as in `sj.smooth`.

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
    ) -> "Image":
        """Read a PNG, JPEG or TIFF file, which needs the `images` extra, or a .npy file.

        Args:
            path: the file. Its format is detected from its first bytes.
            poles, cyclic: as in `sj.smooth`. By default they are inferred from the file's tags,
                shape or values.
            channels: "first" or "last": where an array has them, if its shape is ambiguous.

        >>> import numpy as np, spherejax as sj
        >>> np.save("map.npy", np.eye(8, 16))
        >>> sj.fields.Image.load("map.npy").n_masked
        0
        """
        if channels not in (None, "first", "last"):
            raise ValueError(f'channels must be "first" or "last", got {channels!r}')
        picture = read_picture(Path(path), channels)
        smoothing.check_image_shape(str(path), picture.values.shape)
        numbers = _as_numbers(picture)
        require(
            str(path),
            numbers,
            lambda v: ~np.isinf(v),
            "finite, or NaN where it is masked",
        )
        rows, columns = picture.values.shape[:2]
        is_tagged = picture.poles is not None
        found = (picture.poles, picture.cyclic) if is_tagged else guessed_layout(numbers)
        poles, cyclic = found[0] if poles is None else poles, found[1] if cyclic is None else cyclic
        picture = replace(picture, poles=poles, cyclic=cyclic)
        if abs(columns - 2 * rows) > 2 and not (is_tagged or poles):
            warn(
                f"{path} is {columns} wide and {rows} high, not 2:1. "
                "It is taken to span 360° by 180° all the same"
            )
        return cls(**vars(picture), source=Path(path).resolve())

    @property
    @public_host
    def n_masked(self) -> int:
        return int(np.isnan(_as_numbers(self)).any(-1).sum())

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
        with jax.enable_x64(True):
            return replace(self, values=_as_stored(_blur(_as_numbers(self), self, tau), self))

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
        if target.suffix.lower().replace(".tiff", ".tif") != self.suffix:
            raise ValueError(f"path must end in {self.suffix}, the image's format, got {path}")
        refuse_to_replace(self.source, path)
        with atomic_write(target) as file:
            write_picture(self, file)


def _as_numbers(picture: Picture) -> np.ndarray:
    """The samples in float64, (rows, columns, channels), with NaN where there are no data."""
    stored = np.atleast_3d(picture.values)
    values = stored.astype(np.float64)
    if picture.no_data is not None:
        with np.errstate(over="ignore"):
            missing = stored == picture.no_data
        # Pure red is a colour even where 0 stands for no data.
        values[missing.all(-1) if picture.is_colour else missing] = np.nan
    return values


def _blur(values: np.ndarray, picture: Picture, tau: float) -> np.ndarray:
    """Smooth, with each colour weighted by its opacity so that hidden ones do not bleed."""
    smooth = partial(smoothing.smooth, tau=tau, poles=bool(picture.poles), cyclic=picture.cyclic)
    if picture.alpha != "straight":
        return np.asarray(smooth(values))
    alpha = picture.alpha_channel
    weighted = values.copy()
    weighted[..., :alpha] *= values[..., alpha, None]
    blurred = np.array(smooth(weighted))
    opacity = blurred[..., alpha, None]
    visible = opacity > _INVISIBLE * np.nanmax(opacity, initial=0)
    colours = blurred[..., :alpha] / np.where(visible, opacity, 1)
    blurred[..., :alpha] = np.where(visible, colours, values[..., :alpha])
    return blurred


def _as_stored(values: np.ndarray, picture: Picture) -> np.ndarray:
    dtype = picture.values.dtype
    values = values.reshape(picture.values.shape)
    masked, limits = np.isnan(values), None if dtype.kind == "f" else np.iinfo(dtype)
    exact = np.where(masked, 0, values)
    rounded = np.rint(exact.clip(limits.min, np.nextafter(limits.max, 0))) if limits else exact
    stored = rounded.astype(dtype)
    if (no_data := picture.no_data) is not None:
        with np.errstate(over="ignore"):
            collides = stored == no_data
        collides &= collides.all(-1, keepdims=True) if picture.is_colour else True
        # A result that equals the no-data value moves to the nearest other representable number.
        up = (exact[collides] >= no_data) | bool(limits and no_data <= limits.min)
        up &= not (limits and no_data >= limits.max)
        side = np.where(up, np.inf, -np.inf)
        stored[collides] = (
            no_data + np.sign(side)
            if limits
            else np.nextafter(stored[collides], side.astype(dtype))
        )
    return np.where(masked, picture.values, stored)
