"""Keeping Python's garbage collector from stopping the window.

With napari and the docks loaded, a full collection walks through their modules for a fifth of a
second, in the midst of whatever sets it off. So those that Python starts by itself leave out what
was there at the last import. One that is asked for, by napari or anyone, still takes in everything.
"""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from qtpy.QtCore import QObject

_FULL = 2


class _Collections:
    def __init__(self) -> None:
        self.owners: set[int] = set()
        self.brief = False
        self.modules = 0
        """How many there were when the old objects were last set aside."""

    def __call__(self, phase: str, info: dict[str, int]) -> None:
        if info["generation"] != _FULL:
            return
        by_itself = gc.isenabled() and gc.get_count()[0] > gc.get_threshold()[0]
        if phase == "start" and not (by_itself or self.brief):
            gc.unfreeze()
            self.modules = 0
        elif self.modules != len(sys.modules):
            gc.freeze()
            self.modules = len(sys.modules)


_COLLECTIONS = _Collections()


def shorten_collections(owner: QObject) -> None:
    """For as long as this, or another that has asked, exists."""
    if not _COLLECTIONS.owners:
        gc.callbacks.append(_COLLECTIONS)
    if (key := id(owner)) not in _COLLECTIONS.owners:
        _COLLECTIONS.owners.add(key)
        owner.destroyed.connect(partial(_release, key))


@contextmanager
def brief_collections() -> Iterator[None]:
    """Within this, one that is asked for leaves out the old objects too."""
    _COLLECTIONS.brief = True
    try:
        yield
    finally:
        _COLLECTIONS.brief = False


def _release(key: int, *_: object) -> None:
    _COLLECTIONS.owners.remove(key)
    if not _COLLECTIONS.owners:
        gc.callbacks.remove(_COLLECTIONS)
        gc.unfreeze()
        _COLLECTIONS.modules = 0
