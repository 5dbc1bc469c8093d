"""Rewrites the library's errors and warnings to name the command's flags, not Python arguments."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_WORDS = {
    r"use n_steps of at least (\d+)": r"use --steps \1 or more",
    r"leave n_steps out so that steps can be uneven, ": "",  # the command's steps are always equal
    r"n_steps = (\d+) would": r"--steps \1 would",
    r"use fewer walkers(?=, (?:or )?(?:raise|lower|stop)|$)": "use fewer --walkers",
    r'keep="(\w+)"( with observe)?': r"--keep \1",
    r"\bn_steps\b": "--steps",
    r"\bn_walkers\b": "--walkers",
    r"^start (?=holds|must)": "--start ",
    r"with sj\.simulate or sj\.first_passage": "with spherejax simulate or passage",
    r"\bx0\b": "--start",
    r"\btolerance = ": "--tolerance ",
    r"\boutside leaves": "--reflect leaves",
    r"potential, drift, a region": "--field, a region",
    r"(?<![\w/.-])potential\b": "--field",
    r"(?<![\w/.-])(tau|absorb|reflect|decay|tolerance)\b(?![/.]\w| was )": r"--\1",
    r"\bevery(?= must|, )": "--every",
    r"of its complement": "of its complement, with outside:",
    r"as sample_uniform\(outside=\) does": "as --start uniform does",
    r"sj\.solve\.passage": "spherejax solve",
    r"enable float64": "give --float64",
}


def in_flags(message: object) -> str:
    """Replace the names of arguments in a message by the matching flags."""
    text = str(message)
    if text.startswith("the checkpoint"):  # this message holds a path, which must not be rewritten
        return re.sub(r"other settings: (\w+) was", r"other settings: --\1 was", text)
    for argument, flag in _WORDS.items():
        text = re.sub(argument, flag, text)
    return text


class _Notes(logging.Handler):
    """Prints what the library logs, which is that a walk will be long, and why."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"spherejax: note: {in_flags(record.getMessage())}", file=sys.stderr)


@contextmanager
def messages_with_flags() -> Iterator[None]:
    """Apply `in_flags` to the notes, warnings, ValueErrors and TypeErrors of this context."""
    logger, notes = logging.getLogger("spherejax"), _Notes()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(notes)
    with warnings.catch_warnings():
        show = warnings.showwarning
        warnings.showwarning = lambda message, *where, **more: show(
            in_flags(message), *where, **more
        )
        try:
            yield
        except (ValueError, TypeError) as error:
            raise ValueError(in_flags(error)) from error
        finally:
            logger.removeHandler(notes)
            logger.setLevel(level)
