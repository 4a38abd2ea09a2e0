"""The threads of a fit. BLAS is kept to one while fits run.

Its own threads would fight with those of the tiles, and their number would change the rounding.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeAlias

from threadpoolctl import ThreadpoolController

Each: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""`map`, or its like on several threads."""

_LOCK = threading.Lock()
_LIMIT = ExitStack()
_users = 0


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the first fit sets it and the last one lifts it."""
    global _users
    with _LOCK:
        if not _users:
            _LIMIT.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMIT.close()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
