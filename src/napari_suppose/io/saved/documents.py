"""What the saved formats share: a name, a version, and errors in plain words."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from typing import Any, TypeAlias, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import AnyPath


class Document(BaseModel):
    """A part of a saved file."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Figures(Document):
    """A document whose numbers may be infinite or unknown. JSON holds those as text."""

    model_config = ConfigDict(allow_inf_nan=True, ser_json_inf_nan="strings")


Migration: TypeAlias = Callable[[dict[str, Any]], dict[str, Any]]
"""Turns the JSON of one version into that of the next."""
_Document = TypeVar("_Document", bound=Document)


class _Refused(SupposeError):
    """A complete message, which `reading` passes on as it is."""


@cache
def program() -> str:
    """Give the name and version of this program, as the files that it writes record them."""
    return f"napari-suppose {metadata.version('napari-suppose')}"


def parse(
    text: bytes,
    model: type[_Document],
    kind: str,
    version: int,
    path: AnyPath,
    migrations: Sequence[Migration] = (),
) -> _Document:
    """Check that JSON is of this kind and no newer than `version`, then validate it.

    The first of the `migrations` leads from version 1 to 2, and so on.
    """
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        if kind.encode() in text[:200].replace(b"\0", b""):  # UTF-16 too
            line = f", at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
            raise SupposeError(f"its JSON is cut short or malformed{line}") from None
        content = None
    if not isinstance(content, dict) or content.get("format") != kind:
        raise _Refused(f"{path} is not a {kind} file. Choose one that napari-suppose saved.")
    found = content.get("version")
    if isinstance(found, int) and found > version:
        raise _Refused(
            f"{path} was saved by a newer napari-suppose, in format version {found}; this one "
            f"reads up to version {version}. Update napari-suppose to open it."
        )
    if isinstance(found, int) and found >= 1:
        for migrate in migrations[found - 1 :]:
            try:
                content = migrate(content)
            except (LookupError, TypeError, AttributeError, ValueError):
                raise SupposeError(f"it is not laid out as version {found} is") from None
    return model.model_validate(content)


@contextmanager
def reading(path: AnyPath, *damage: type[Exception]) -> Iterator[None]:
    """Turn whatever a missing or damaged file raises into one error that names it."""
    signs: tuple[type[Exception], ...] = (ValueError, ArithmeticError, *damage)
    try:
        yield
    except _Refused:
        raise
    except OSError as error:
        raise SupposeError(f"{path} could not be read: {error.strerror or error}.") from error
    except signs as error:
        cause = str(error)
        if isinstance(error, ValidationError):
            first = error.errors()[0]
            cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise SupposeError(
            f"{path} is damaged ({cause.rstrip('.')}). Use another copy, or save it again."
        ) from error
