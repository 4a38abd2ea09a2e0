"""How a figure for a paper is written: its formats, its size and its lettering."""

from __future__ import annotations

import re
from pathlib import Path
from typing import BinaryIO

import matplotlib
from matplotlib.figure import Figure

from napari_suppose import checks
from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import AnyPath

FORMATS = ("png", "svg", "pdf")
DOTS_PER_INCH = 300
POINTS = 7
"""The size of the lettering."""


def format_of(path: AnyPath) -> str:
    """Give the format that a path's suffix names."""
    if (kind := Path(path).suffix.lower().lstrip(".")) not in FORMATS:
        raise SupposeError(f"{path} does not end in .png, .svg or .pdf. Name it as one of those.")
    return kind


def width_in_inches(width_mm: float) -> float:
    """Check a figure's width, and convert it."""
    advice = "A journal's column is about 85 mm wide, and its page 180."
    return checks.between("width_mm", width_mm, 40, 600, advice) / 25.4


def printable(text: str) -> str:
    """Replace control characters, which would break an SVG file."""
    return re.sub(r"[\x00-\x1f\x7f\ud800-\udfff]", " ", text)


def write(figure: Figure, file: BinaryIO, kind: str, description: str) -> None:
    """Write a figure with its text as text, so that a drawing program can edit it."""
    notes = {"Subject" if kind == "pdf" else "Description": description}
    with matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        figure.savefig(file, format=kind, dpi=DOTS_PER_INCH, metadata=notes)
