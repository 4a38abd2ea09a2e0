"""A channel's PSF, which may take a moment to work out."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from napari_suppose.errors import SupposeError
from napari_suppose.psf.limits import TooFewPlanes
from napari_suppose.psf.model import PSF


class PsfRequest:
    """The dock shows, and every fit waits for, one and the same answer: they cannot disagree."""

    def __init__(self, source: PSF | Callable[[], PSF]) -> None:
        self._source = source
        self._lock = threading.Lock()
        self.psf = source if isinstance(source, PSF) else None
        self.problem = ""
        self.planes_too_far_apart = False

    @property
    def is_answered(self) -> bool:
        return self.psf is not None or bool(self.problem)

    def answer(self) -> None:
        """Work it out, once. It may read pixels, so keep it off the window's thread."""
        with self._lock:
            if not self.is_answered and callable(self._source):
                try:
                    self.psf = self._source()
                except SupposeError as error:
                    self.planes_too_far_apart = isinstance(error, TooFewPlanes)
                    self.problem = str(error)

    def get(self) -> PSF:
        self.answer()
        if self.psf is None:
            raise SupposeError(self.problem)
        return self.psf


@lru_cache(maxsize=32)
def same_psf(first: PSF, second: PSF) -> bool:
    """Whether two PSFs blur alike, as one does that has been saved and opened again."""
    if first is second:
        return True
    alike = (first.radius, first.varies) == (second.radius, second.varies)
    return alike and np.allclose(first.kernel, second.kernel, 0, 1e-5 * first.kernel.max())
