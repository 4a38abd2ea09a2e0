"""How a search is watched and run."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass

from napari_suppose.fit.result import Progress


@dataclass(frozen=True)
class Controls:
    """Short of cancelling, none of this changes the automatic result."""

    explore: bool = False
    progress: Callable[[Progress], None] | None = None
    cancel: threading.Event | None = None
    workers: int = 1

    @property
    def cancelled(self) -> bool:
        return self.cancel is not None and self.cancel.is_set()
