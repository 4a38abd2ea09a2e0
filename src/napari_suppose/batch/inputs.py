"""Finding the images of a batch, with their groups, their region files and unique names."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from napari_suppose.batch.journal import FOLDER, PICTURE_ENDINGS
from napari_suppose.errors import SupposeError
from napari_suppose.io.image import image_name, is_image
from napari_suppose.io.readers.labels import LABEL_SUFFIXES

_ROI_ENDINGS = (".roi", ".zip", "_RoiSet.zip")
_CELLPOSE = "_cp_masks"
_LABEL_TAGS = (_CELLPOSE, "_masks", "_mask", "_labels", "_label")
_LONGEST_TITLE = 32


def find_images(
    paths: Iterable[Path],
    subfolders: bool = False,
    labels: Path | None = None,
    skipped: Iterable[Path] = (),
) -> dict[Path, str]:
    """Return the files that are given and the images in the folders, each with its folder's name.

    A folder stands for its subfolders too if asked, or if it has no image of its own. An image in
    there has the name of the topmost subfolder. Label images and `skipped` files are left out.
    A folder without any image is kept, to be reported like any other bad input.
    """
    left_out = {os.path.realpath(path) for path in (*skipped, labels) if path and is_image(path)}

    def wanted(files: Iterable[Path], group: str) -> list[tuple[Path, str]]:
        return [(file, group) for file in files if os.path.realpath(file) not in left_out]

    found: dict[str, tuple[Path, str]] = {}
    for path in paths:
        here = _absolute(path)
        files = wanted(_images_in(path, labels), here.name)
        if subfolders or not files:
            for folder in _subfolders(path, labels):
                files += wanted(_images_under(folder, labels), folder.name)
        for file, group in files or wanted([path], here.parent.name):
            found.setdefault(os.path.realpath(file), (file, group))
    return dict(found.values())


def group_of(image: Path, folder: str, words: Sequence[str]) -> str:
    """Return the longest of the words in an image's name, or else in its folder's; "" for none.

    Without any words, the group is the folder. "treated" is not found in "untreated".
    """
    if not words:
        return folder
    for name in (image_name(image), folder):
        parts = _words_in(name)
        if found := [word for word in words if _words_in(word) in parts]:
            return max(found, key=len)
    return ""


def roi_files(image: Path, folders: Iterable[Path], scene: int | None = None) -> list[Path]:
    """Return the ROI files that are named after an image. Each folder must have one."""
    found, name = [], image_name(image)
    for folder in folders:
        if not (files := _named_after(image, scene, folder, _ROI_ENDINGS)):
            raise SupposeError(
                f"{folder} has no regions for it. Save them there as {name}.roi or {name}.zip."
            )
        found += files
    return found


def label_file(image: Path, labels: Path, scene: int | None = None) -> Path:
    """Return `labels` if it is a file, or else the image's own label image in that folder."""
    if not labels.is_dir():
        return labels
    endings = [tag + suffix for tag in (*_LABEL_TAGS, "") for suffix in LABEL_SUFFIXES]
    if files := _named_after(image, scene, labels, endings):
        return files[0]
    name = image_name(image)
    raise SupposeError(
        f"{labels} has no labels for it. Save them there as {name}_cp_masks.png or "
        f"{name}_labels.tif."
    )


def has_labels(folder: Path) -> bool:
    """Whether a folder, or one directly in it, holds files that are named as label images."""
    files = (file for place in (folder, *_subfolders(folder, None)) for file in _entries(place))
    return any(f.stem.endswith(_LABEL_TAGS) and f.suffix.lower() in LABEL_SUFFIXES for f in files)


def output_names(paths: list[Path]) -> list[str]:
    """Return each file's name, with as many of its folders in front as tell it from the others."""
    choices = [_names_for(_absolute(path), n) for n, path in enumerate(paths, 1)]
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
    """Return the prefix of a scene's outputs: with its number from 1, and its title if any."""
    words = "" if title == f"scene {scene + 1}" else re.sub(r"[^\w-]+", "_", title)
    return f"{name}_s{scene + 1}_{words.strip('_')[-_LONGEST_TITLE:]}".rstrip("_")


def folded(name: str) -> str:
    """Return a name as the disks of Windows and macOS compare it."""
    return unicodedata.normalize("NFC", name).casefold()


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (links stay as they are named)


def _entries(folder: Path) -> list[Path]:
    """List what is not hidden in a folder, with cell2 before cell10."""
    try:
        entries = [] if is_image(folder) else list(folder.iterdir())
    except OSError:
        return []
    return sorted((each for each in entries if not each.name.startswith(".")), key=_counting_order)


def _counting_order(path: Path) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.casefold()), path.name


def _images_in(folder: Path, labels: Path | None) -> list[Path]:
    """List the images directly in a folder. Names such as "cell_mask" may be those of dyes."""
    images = list(filter(is_image, _entries(folder)))
    tags = () if labels is None else _LABEL_TAGS
    masks = {stem + tag for image in images for stem in _stems(image) for tag in tags}
    return [each for each in images if each.stem not in masks and not each.stem.endswith(_CELLPOSE)]


def _subfolders(folder: Path, labels: Path | None) -> list[Path]:
    return [
        each
        for each in _entries(folder)
        if each.is_dir()
        and not is_image(each)
        and not (labels and each.resolve() == labels.resolve())
        and not folder.resolve().is_relative_to(each.resolve())  # a link that leads back up
    ]


def _images_under(folder: Path, labels: Path | None) -> Iterator[Path]:
    """Yield the images at any depth, without the results of earlier runs."""
    results = PICTURE_ENDINGS if (folder / FOLDER).exists() else ()
    yield from (each for each in _images_in(folder, labels) if not each.name.endswith(results))
    for subfolder in _subfolders(folder, labels):
        yield from _images_under(subfolder, labels)


def _stems(image: Path) -> list[str]:
    return list(dict.fromkeys((image_name(image), image.stem, image.name)))


def _named_after(
    image: Path, scene: int | None, folder: Path, endings: Sequence[str]
) -> list[Path]:
    """List the files for a scene, or else for its image, from the first place that has any.

    The places are the subfolders of `folder` that are named as the image's own, then `folder`.
    """
    parents = _absolute(image).parent.parts[1:]
    places = [folder.joinpath(*parents[first:]) for first in range(len(parents) + 1)]
    of_scene = [] if scene is None else [f"{image_name(image)}_s{scene + 1}"]
    for place in filter(Path.is_dir, places):
        for stems in (of_scene, _stems(image)):
            files = (place / f"{stem}{ending}" for ending in endings for stem in stems)
            if found := [file for file in files if file.is_file() and not file.samefile(image)]:
                return found
    return []


def _words_in(name: str) -> str:
    """Return the runs of letters and of digits, each between spaces. camelCase is split too."""
    words = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return f" {folded(' '.join(words))} "


def _names_for(path: Path, number: int) -> list[str]:
    parts = [*path.parent.parts[1:], image_name(path)]
    longer = ["_".join(parts[-depth:]) for depth in range(1, min(len(parts), 4) + 1)]
    return [*longer, f"{parts[-1]}_{number}", f"{longer[-1]}_{number}"]
