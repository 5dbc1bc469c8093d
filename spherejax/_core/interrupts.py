"""Ctrl-C, which Python drops if it arrives within a callback of the garbage collector.

JAX has such a callback, and runs it often enough that a long walk would sometimes carry on.
"""

import _thread
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 0.05  # seconds, in which the collector and the hook below return


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """A context in which a KeyboardInterrupt that Python had to drop is raised again."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = sys.unraisablehook

    def hook(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            threading.Timer(_DELAY, _thread.interrupt_main).start()
        else:
            earlier(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = earlier
