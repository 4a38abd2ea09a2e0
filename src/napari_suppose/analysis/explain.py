"""Putting any exception into words for a user."""

from __future__ import annotations

import logging

from napari_suppose.errors import SupposeError

_log = logging.getLogger(__name__)


def explain(error: BaseException) -> str:
    """Return a sentence for the user. The traceback of an unforeseen fault goes to the log."""
    if isinstance(error, SupposeError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory for this. Choose a smaller region, or fewer workers."
    _log.debug("An unforeseen fault.", exc_info=error)
    return f"Something unforeseen went wrong ({type(error).__name__}: {error})."
