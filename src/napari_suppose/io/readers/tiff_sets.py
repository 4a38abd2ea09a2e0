"""Find the files that hold one acquisition: an OME-TIFF set, or one of Micro-Manager's."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree.ElementTree import Element, fromstring, tostring

import numpy as np
from tifffile import TiffFile, TiffFileError, TiffFrame, TiffPageSeries, read_ndtiff_index

from napari_suppose.errors import SupposeError
from napari_suppose.io.readers.contents import check_sizes

NDTIFF_INDEX = "NDTiff.index"
_STACK_MARK = "_MMStack"
_INDEX_MAP_AXES = {"C": "Channels", "Z": "Slices", "T": "Frames", "R": "Positions"}
_FILE_REFERENCES = "{*}Image/{*}Pixels/{*}TiffData/{*}UUID"


@dataclass(frozen=True)
class TiffSet:
    """The files of one acquisition, and how tifffile is to open them. A plain TIFF is its own."""

    entry: Path
    """The TIFF to open."""
    files: tuple[Path, ...]
    """All the files that are there, with any companion or index."""
    absent: tuple[str, ...] = ()
    """The names of the files that belong to it, but are not there."""
    ome: Element | None = None
    """The OME-XML that describes it."""
    uuids: frozenset[str] = frozenset()
    """The identifiers that the OME-XML gives its files, if it names others than `entry`."""
    options: dict[str, Any] = field(default_factory=dict)
    """The keywords for `TiffFile`."""


def find_set(path: Path) -> TiffSet:
    """Return the set that a TIFF or a companion file belongs to. No pixels are read."""
    path = Path(os.path.normpath(path.absolute()))
    if _is_companion(path):
        return _ome_set(path, fromstring(path.read_bytes()), path, "")
    with _open_header(path) as tiff:
        if not tiff.pages:
            return TiffSet(path, (path,))
        if tiff.is_ndtiff:
            return _ndtiff_set(path)
        root = _ome_xml(tiff)
        if is_indexed_stack(tiff):
            return TiffSet(path, _stack_files(path, tiff), ome=root)
    if root is None:
        return TiffSet(path, (path,))
    own, described_in = root.get("UUID", ""), path
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        described_in = _named_file(path.parent, pointer.get("MetadataFile", ""))
        if not described_in.is_file():
            return TiffSet(path, (path,), (described_in.name,), options={"is_ome": False})
        root = _description_in(described_in)
    return _ome_set(path, root, described_in, own)


def check_members(found: TiffSet, series: Iterable[Any]) -> None:
    """Refuse a file that has the name of one of the set's, but is of another acquisition."""
    if not found.uuids:
        return
    for member in {page.parent for pages in series for page in pages if page is not None}:
        own = re.search(r'<(?:\w+:)?OME\s[^>]*\bUUID="([^"]+)"', member.pages.first.description)
        if own and own[1] not in found.uuids:
            raise SupposeError(
                f"is part of a set with {member.filename}, but the file of that name is from "
                "another acquisition. Keep each set in a folder of its own."
            )


def is_indexed_stack(tiff: TiffFile) -> bool:
    """Return whether a TIFF is a Micro-Manager stack, with an index of its planes."""
    return tiff.is_mmstack and "Frames" in (tiff.micromanager_metadata or {})["Summary"]


def stack_series(tiff: TiffFile, files: tuple[Path, ...]) -> TiffPageSeries:
    """Return the planes of a Micro-Manager stack's files, placed by their indices.

    tifffile's own series takes in any TIFF that is named alike, such as an exported picture. The
    OME-XML puts a neighbour in the place of each plane that was not taken.
    """
    summary = (tiff.micromanager_metadata or {})["Summary"]
    indices = []
    pages: list[Any] = []
    for path in files:
        with TiffFile(path) as member:
            index, first = _index_map(member), member.pages.first
            indices.append(index[:, :4])
            for at, offset in enumerate(index[:, 4].tolist()):
                is_first = offset == first.offset
                pages.append(
                    first if is_first else TiffFrame(member, at, offset=offset, keyframe=first)
                )
    place = dict(zip(_INDEX_MAP_AXES, np.concatenate(indices).T, strict=True))
    place["R"] = np.unique(place["R"], return_inverse=True)[1]
    # A time-lapse ends where it was stopped, however many frames were planned.
    sizes = {axis: int(along.max()) + 1 for axis, along in place.items()}
    sizes |= {axis: max(sizes[axis], int(summary.get(_INDEX_MAP_AXES[axis], 1))) for axis in "CZ"}
    axes = "TR" if summary.get("TimeFirst", True) else "RT"
    axes += "ZC" if summary.get("SlicesFirst", True) else "CZ"
    shape, first = tuple(sizes[axis] for axis in axes), pages[0].keyframe
    check_sizes(first.imagelength, first.imagewidth, math.prod(shape))
    placed: list[Any] = [None] * math.prod(shape)
    for at, page in zip(np.ravel_multi_index([place[a] for a in axes], shape), pages, strict=True):
        placed[at] = page
    return TiffPageSeries(
        placed, shape + first.shape, first.dtype, axes + first.axes, parent=tiff, kind="mmstack"
    )


def _open_header(path: Path) -> TiffFile:
    """Open a TIFF without the walk through all its pages that some dialects get."""
    return TiffFile(path, is_lsm=False, is_scanimage=False)


def _is_companion(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) not in (b"II", b"MM")


def _ome_xml(tiff: TiffFile) -> Element | None:
    """Return a TIFF's OME-XML. The pixels are still worth having when it is malformed."""
    with suppress(SyntaxError):
        return fromstring(tiff.ome_metadata or "")
    return None


def _description_in(path: Path) -> Element:
    try:
        if _is_companion(path):
            return fromstring(path.read_bytes())
        with _open_header(path) as tiff:
            return fromstring(tiff.ome_metadata or "")
    except (SyntaxError, TiffFileError) as error:
        raise SupposeError(
            f"is described in {path.name}, which is damaged ({error}). Copy that file again."
        ) from error


def _named_file(folder: Path, name: str) -> Path:
    """Return where a file is that OME-XML names: at that relative path, or else in `folder`."""
    written = PureWindowsPath(name)  # it parts at both kinds of slash
    there = Path(os.path.normpath(folder.joinpath(*written.parts)))
    return there if not written.anchor and there.is_file() else folder / written.name


def _ome_set(path: Path, root: Element, described_in: Path, own_uuid: str) -> TiffSet:
    """Return the set that `root` describes, as seen from one of its files."""
    references = root.findall(_FILE_REFERENCES)
    uuids = {each.get("FileName") or each.text: each.text for each in references}
    if described_in == path and not _is_companion(path) and set(uuids.values()) <= {own_uuid}:
        return TiffSet(path, (path,), ome=root)
    homes = {name: _named_file(described_in.parent, name or "") for name in uuids}
    if path not in homes.values() and not _is_companion(path):  # it was renamed
        homes |= {name: path for name, uuid in uuids.items() if uuid == own_uuid or len(uuids) == 1}
        if homes and path not in homes.values():
            return TiffSet(path, (path,), options={"is_ome": False})
    present = {home: None for home in homes.values() if home.is_file()}
    entry = next(iter(present), None) if _is_companion(path) else path
    if entry is None:
        raise SupposeError(
            "describes images in other files, but none of them is there. Keep it in the folder "
            "of its TIFFs."
        )
    # tifffile tells files apart by their UUIDs, which many programs leave out or repeat.
    resolved = {name: str(home.resolve()) for name, home in homes.items()}
    for each in references:
        each.text = resolved[each.get("FileName") or each.text]
        each.set("FileName", each.text)
    known = frozenset(filter(None, (*uuids.values(), root.get("UUID"), own_uuid)))
    root.set("UUID", str(entry.resolve()))
    return TiffSet(
        entry,
        tuple({**present, entry: None, described_in: None}),
        tuple(home.name for home in homes.values() if home not in present),
        root,
        known,
        {"omexml": tostring(root, encoding="unicode"), "is_shaped": False},
    )


def _ndtiff_set(path: Path) -> TiffSet:
    index = path.with_name(NDTIFF_INDEX)
    rows = read_ndtiff_index(index) if index.is_file() else ()
    files = [path.parent / name for name in dict.fromkeys(row[1] for row in rows)]
    if path not in files:
        return TiffSet(path, (path,), options={"is_ndtiff": False})
    if absent := [file.name for file in files if not file.is_file()]:
        raise SupposeError(f"is part of a set that lacks {absent[0]}. Copy the whole folder.")
    return TiffSet(path, (*files, index))


def _index_map(tiff: TiffFile) -> Any:
    """Return the channel, slice, frame, position and offset of each plane that was written."""
    index = (tiff.micromanager_metadata or {})["IndexMap"].astype(np.int64)
    return index[index[:, 4] > 0]


def _stack_files(path: Path, tiff: TiffFile) -> tuple[Path, ...]:
    """Return the files of a Micro-Manager stack, which share the start of their names."""
    summary = (tiff.micromanager_metadata or {})["Summary"]
    planned = math.prod(int(summary.get(key, 1)) for key in _INDEX_MAP_AXES.values())
    prefix, mark, _ = path.name.rpartition(_STACK_MARK)
    if not mark or len(_index_map(tiff)) >= planned:
        return (path,)
    files = []
    for other in sorted(path.parent.iterdir()):
        if other.name.startswith(prefix + mark) and other.suffix == path.suffix:
            with suppress(TiffFileError), _open_header(other) as member:
                if member.pages and is_indexed_stack(member):
                    files.append(other)
    return tuple(files)
