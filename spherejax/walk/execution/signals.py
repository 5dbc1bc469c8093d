"""SIGTERM, with which a scheduler ends a job: all processes stop together, after a checkpoint."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.experimental import multihost_utils


@contextmanager
def stopping_on_request(save: Callable[[], None] | None) -> Iterator[Callable[[], None]]:
    """Yield a function that saves and exits once any process has had the signal.

    With nothing to save, the signal keeps its usual effect.
    """
    if save is None:
        yield lambda: None
        return
    asked: list[int] = []
    listens = threading.current_thread() is threading.main_thread()
    earlier = signal.getsignal(signal.SIGTERM)
    listens &= earlier not in (signal.SIG_IGN, None)

    def stop() -> None:
        if callable(earlier):  # the script has its own handler
            earlier(signal.SIGTERM, None)
        raise SystemExit(128 + signal.SIGTERM)

    def stop_if_asked() -> None:
        if _in_any_process(bool(asked)):
            save()
            _in_any_process(True)  # no process may leave before the file is whole
            stop()

    if listens:
        signal.signal(signal.SIGTERM, lambda number, _: asked.append(number))
    try:
        yield stop_if_asked
    finally:
        if listens:
            signal.signal(signal.SIGTERM, earlier)
    if asked:  # the signal came after the last chunk, when all was saved
        stop()


def _in_any_process(flag: bool) -> bool:
    if jax.process_count() == 1:
        return flag
    return bool(np.any(multihost_utils.process_allgather(np.int32(flag))))
