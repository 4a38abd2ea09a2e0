"""The images of a batch, their own ROI files, and a name for each that no other has."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from napari_suppose.errors import SupposeError
from napari_suppose.io.image import SUFFIXES, image_name

_ROI_ENDINGS = (".roi", ".zip", "_RoiSet.zip")
_LONGEST_TITLE = 32


def find_images(paths: Iterable[Path]) -> list[Path]:
    """The files that are given, and the images directly in the folders, each once.

    A folder without any stays in the list, to be reported like any other bad input.
    """
    found: dict[str, Path] = {}
    for path in paths:
        for file in _images_in(path) or [path]:
            found.setdefault(os.path.realpath(file), file)
    return list(found.values())


def roi_files(image: Path, folders: Iterable[Path], scene: int | None = None) -> list[Path]:
    """The ROI files named after this scene, or else this file. Each folder must have one."""
    stems = dict.fromkeys((image_name(image), image.stem, image.name))
    names = [stem + ending for stem in stems for ending in _ROI_ENDINGS]
    own = [] if scene is None else [f"{image_name(image)}_s{scene + 1}{e}" for e in _ROI_ENDINGS]
    found = []
    for folder in folders:
        files = [folder / name for name in own if (folder / name).is_file()]
        files = files or [folder / name for name in names if (folder / name).is_file()]
        if not files:
            raise SupposeError(
                f"{folder} has no regions for it. Save them there as {names[0]} or {names[1]}."
            )
        found += files
    return found


def output_names(paths: list[Path]) -> list[str]:
    """Each file's own name, with as many of its folders in front as tell it from the others."""
    choices = [_names_for(Path(os.path.abspath(path)), n) for n, path in enumerate(paths, 1)]  # noqa: PTH100 (links stay as they are named)
    namesakes = Counter(folded(str(path.absolute().parent / image_name(path))) for path in paths)
    for path, names in zip(paths, choices, strict=True):
        if namesakes[folded(str(path.absolute().parent / image_name(path)))] > 1:
            ending = path.name.removeprefix(image_name(path)).replace(".", "_")
            names[:] = [name + ending for name in names]
    while True:
        counts = Counter(folded(names[0]) for names in choices)
        clashing = [n for n in choices if counts[folded(n[0])] > 1 and len(n) > 1]
        if not clashing:
            return [names[0] for names in choices]
        for names in clashing:
            del names[0]


def scene_name(name: str, scene: int, title: str) -> str:
    """For the outputs of one of a file's scenes: its number from 1, and its title if it has one."""
    words = "" if title == f"scene {scene + 1}" else re.sub(r"[^\w-]+", "_", title)
    return f"{name}_s{scene + 1}_{words.strip('_')[-_LONGEST_TITLE:]}".rstrip("_")


def _images_in(path: Path) -> list[Path]:
    try:
        files = [
            file
            for file in path.iterdir()
            if file.suffix.lower() in SUFFIXES and not file.name.startswith(".")
        ]
    except OSError:
        return []
    return sorted((file for file in files if not file.is_dir()), key=_in_counting_order)


def _in_counting_order(path: Path) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.casefold()), path.name


def _names_for(path: Path, number: int) -> list[str]:
    parts = [*path.parent.parts[1:], image_name(path)]
    longer = ["_".join(parts[-depth:]) for depth in range(1, min(len(parts), 4) + 1)]
    return [*longer, f"{parts[-1]}_{number}", f"{longer[-1]}_{number}"]


def folded(name: str) -> str:
    """As the disks of Windows and macOS compare names."""
    return unicodedata.normalize("NFC", name).casefold()
