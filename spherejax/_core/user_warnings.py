"""Warnings that point at the user's own line."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from types import FrameType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# What we call, and what can stand between the user's line and ours, as `jax.jit` does.
_LIBRARIES = frozenset(
    {"spherejax", "jax", "jaxlib", "numpy", "scipy", "optax", "numpyro", "equinox", "flax"}
    | {"matplotlib", "mpl_toolkits", "pandas", "nibabel", "PIL", "tifffile", "imagecodecs"}
    | {"xarray", "netCDF4"}
    | sys.stdlib_module_names
)


def package_of(namespace: dict[str, Any]) -> str:
    """The top-level package of the code that has these globals."""
    return str(namespace.get("__name__")).partition(".")[0]


def is_library(namespace: dict[str, Any]) -> bool:
    """Whether the code that has these globals is ours or a dependency's, and not the user's."""
    return package_of(namespace) in _LIBRARIES


def _frames_to_user() -> list[FrameType]:
    """The stack from the caller outwards, ending at the first frame that is the user's."""
    frames = [sys._getframe(1)]
    while is_library(frames[-1].f_globals) and frames[-1].f_back is not None:
        frames.append(frames[-1].f_back)
    return frames


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Attribute a warning to the nearest line of the user's."""
    warnings.warn(message, category, stacklevel=len(_frames_to_user()))  # noqa: TID251


def warner_for_later(message: str) -> Callable[..., None]:
    """A function that warns at the line that the user is at now, for compiled code to call.

    Its arguments fill the fields of the message.
    """
    frame = _frames_to_user()[-1]
    place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__")
    shown = frame.f_globals.setdefault("__warningregistry__", {})

    def warn_later(*values: Any) -> None:
        warnings.warn_explicit(message.format(*values), UserWarning, *place, shown)  # noqa: TID251

    return warn_later


def warning_at_users_line(function: Function) -> Function:
    """Show at the user's line what NumPy, SciPy and other libraries warn of within the function.

    `warnings.catch_warnings` could do that too, but it makes Python forget what it has shown.
    """

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        show = warnings.showwarning
        if isinstance(show, _Relocating):
            return function(*arguments, **keywords)
        warnings.showwarning = relocating = _Relocating(show)
        try:
            return function(*arguments, **keywords)
        finally:
            if warnings.showwarning is relocating:
                warnings.showwarning = show

    return cast(Function, call)


@dataclass(frozen=True)
class _Relocating:
    """A `showwarning`. All threads share it, so it changes only what arises within our calls."""

    show: Callable[..., None]

    def __call__(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: Any = None,
        line: str | None = None,
    ) -> None:
        _, *inner, user = _frames_to_user()
        is_ours = any(package_of(frame.f_globals) == "spherejax" for frame in inner)
        if is_ours and any(frame.f_code.co_filename == filename for frame in inner):
            filename, lineno, line = user.f_code.co_filename, user.f_lineno, None
        self.show(message, category, filename, lineno, file, line)
