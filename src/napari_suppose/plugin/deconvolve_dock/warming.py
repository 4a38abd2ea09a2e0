"""Getting the compiled kernels ready while the window stays alive."""

from __future__ import annotations

import contextlib
import subprocess
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import TypeVar

from napari_suppose.plugin.qt.sharing import sharing
from napari_suppose.plugin.qt.worker import JobHandle

T = TypeVar("T")
_COMPILE = "import os; from napari_suppose.fit.warm import warm_up; warm_up(); os._exit(0)"
"""The first result need not wait for that interpreter to tidy up."""


@cache
def warming() -> threading.Thread:
    """Start loading the kernels, once, outside the thread pool that napari waits for to close."""

    def load() -> None:
        # The first fit meets the same fault, and shows it.
        with contextlib.suppress(Exception):
            if _compile_elsewhere():
                _load_here()

    thread = threading.Thread(target=load, name="SUPPOSe kernels")
    thread.start()
    return thread


def when_warm(job: JobHandle, work: Callable[[], T]) -> T | None:
    """Compiling cannot be interrupted, but waiting for it can: None if the job is stopped."""
    while warming().is_alive():
        if job.cancel.wait(0.02):
            return None
    return work()


def _load_here() -> None:
    with sharing():
        from napari_suppose.fit.warm import warm_up  # the other process need not wait for this

        warm_up()


def _compile_elsewhere() -> bool:
    """Fill the cache on disk from another process. False if napari is closed meanwhile.

    In this one, the compiler would hold the GIL just while the user draws the first region.
    """
    with subprocess.Popen(
        [sys.executable, "-P", "-c", _COMPILE],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    ) as child:
        while threading.main_thread().is_alive():
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(0.1)
                return True
        child.kill()
    return False
