"""Having a worker share the interpreter with the window."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SECONDS = 0.001
_LOCK = threading.Lock()
_USUAL: list[float] = []
"""Python's switch interval as each worker found it. The first is the one to go back to."""


@contextmanager
def sharing() -> Iterator[None]:
    """Within this, threads take turns more often.

    Painting gives up the GIL dozens of times, and would wait 5 ms each time to get it back.
    """
    with _LOCK:
        _USUAL.append(sys.getswitchinterval())
        sys.setswitchinterval(min(_USUAL[0], _SECONDS))
    try:
        yield
    finally:
        with _LOCK:
            usual = _USUAL.pop()
            if not _USUAL:
                sys.setswitchinterval(usual)
