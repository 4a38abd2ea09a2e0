"""The one way to write a file: all of it or none, and never over another by accident."""

from __future__ import annotations

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from napari_suppose.errors import SupposeError

AnyPath: TypeAlias = str | os.PathLike[str]


@contextmanager
def atomic_write(path: AnyPath, *, overwrite: bool = False) -> Iterator[BinaryIO]:
    """Open a binary file that takes the name `path` only if the block ends without an error."""
    # Through a symbolic link, it is the file pointed at that the user means.
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".suppose-{secrets.token_hex(6)}.part")
    try:
        _check(path, target, overwrite)
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _check(path, target, overwrite)
        move_into_place(draft, target)
    except OSError as error:
        raise SupposeError(_unwritten(path, error)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def move_into_place(draft: Path, target: Path) -> None:
    """Rename a finished file, over any other of that name. If that fails, both stay as they are."""
    try:
        draft.replace(target)
    except OSError as error:
        # Windows refuses to replace a file that Excel has open just as it does a protected one.
        held = isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY)
        raise SupposeError(
            f"{target} could not be replaced: it is open in another program, such as Excel, or is "
            "read-only. Close it there and try again, or choose another name."
            if held and target.exists()
            else _unwritten(target, error)
        ) from error


def write_bytes(path: AnyPath, content: bytes, *, overwrite: bool = False) -> None:
    """Write a whole file, or nothing."""
    with atomic_write(path, overwrite=overwrite) as file:
        file.write(content)


def write_text(path: AnyPath, text: str, *, overwrite: bool = False) -> None:
    """Write UTF-8, with the line ends that `text` has."""
    write_bytes(path, text.encode("utf-8", "replace"), overwrite=overwrite)


def _unwritten(path: AnyPath, error: OSError) -> str:
    return f"{path} could not be written: {error.strerror or error}. Choose another folder."


def _check(path: AnyPath, target: Path, overwrite: bool) -> None:
    if target.exists() and not target.is_file():
        raise SupposeError(f"{path} is a folder or a device. Give the name of a file to write.")
    if target.exists() and not overwrite:
        raise SupposeError(f"{path} exists already. Choose another name, or ask to overwrite it.")
