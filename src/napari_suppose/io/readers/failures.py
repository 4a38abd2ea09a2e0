"""Turn what the formats' libraries raise and log into one error that names the file."""

from __future__ import annotations

import logging
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_suppose.errors import SupposeError


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file into one error that starts with its name."""
    try:
        yield
    except SupposeError as error:
        raise SupposeError(f"{path} {error}") from None
    except OSError as error:
        raise SupposeError(f"{path} could not be read: {error.strerror or error}.") from error
    except ImportError as error:
        raise SupposeError(
            f"{path} could not be read, because a library that it needs does not load ({error}). "
            "The file is not at fault: install napari-suppose again, in a new environment."
        ) from error
    except MemoryError:
        raise SupposeError(
            f"{path} needs more than fits in memory. Choose a smaller region of it; if it is a "
            "small file, it is damaged."
        ) from None
    except Exception as error:
        # A parser or a codec that is handed arbitrary bytes can raise nearly anything.
        cause = "it ends too soon" if isinstance(error, struct.error) else error
        raise SupposeError(
            f"{path} is truncated or damaged ({cause}). Copy or export it again."
        ) from error


@contextmanager
def silenced_logs() -> Iterator[None]:
    """Drop what the libraries log on this thread: it is about damage, which is reported instead."""
    thread = threading.get_ident()
    loggers = [logging.getLogger(name) for name in ("tifffile", "czifile", "liffile")]

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    for logger in loggers:
        logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(from_elsewhere)
