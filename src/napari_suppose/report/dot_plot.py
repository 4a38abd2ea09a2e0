"""Any measure by group, with a dot for each cell and a mean for each image."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import AnyPath, atomic_write
from napari_suppose.report import printing
from napari_suppose.report.printing import POINTS, printable

Rows: TypeAlias = Iterable[Mapping[str, Any]]
Groups: TypeAlias = dict[str, dict[Any, list[float]]]
"""By group and then by image, the value of each cell."""

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's
_SPREAD = 0.6  # of the distance between groups: the width that a group's images share
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread any number of dots evenly
_LETTER = 0.06  # in inches
_LEGEND = (
    "Small dots are cells, and large dots the means of images. Bars are the mean of each group's "
    "images."
)


def save_dot_plot(
    rows: Rows,
    path: AnyPath,
    measure: str,
    *,
    label: str | None = None,
    width_mm: float = 85.0,
    overwrite: bool = False,
) -> None:
    """Write a dot plot of one column of a table, by group.

    Parameters
    ----------
    rows : iterable of dict
        One for each cell, with the keys "group", "file" and `measure`, and "scene" if a file holds
        several images. Values may be text, as from a CSV file. Rows with no number are left out.
    path : str or path
        It ends in .png, .svg or .pdf.
    measure : str
        The column to plot.
    label : str, optional
        The title of the vertical axis. None is the column's name.
    width_mm : float
        The width of the plot as it is printed.
    overwrite : bool
        Replace a file that exists.

    Examples
    --------
    >>> with open("summary.csv", encoding="utf-8-sig") as file:
    ...     save_dot_plot(csv.DictReader(file), "puncta.pdf", "n_objects", label="Puncta per cell")
    """
    kind, figure = printing.format_of(path), dot_plot(rows, measure, label=label, width_mm=width_mm)
    with atomic_write(path, overwrite=overwrite) as file:
        printing.write(figure, file, kind, _LEGEND)


def dot_plot(
    rows: Rows, measure: str, *, label: str | None = None, width_mm: float = 85.0
) -> Figure:
    """Draw the plot that `save_dot_plot` writes. Groups keep the order in which they occur."""
    inches, groups = printing.width_in_inches(width_mm), grouped(rows, measure)
    figure = Figure((inches, min(max(0.8 * inches, 2.2), 4)), layout="constrained")
    axes, names = figure.subplots(), []
    letters = int((inches - 0.6) / len(groups) / _LETTER)
    for place, (name, images) in enumerate(groups.items()):
        colour, step = _COLOURS[place % len(_COLOURS)], _SPREAD / len(images)
        centres = place + step * (np.arange(len(images)) - (len(images) - 1) / 2)
        means = [np.mean(values) for values in images.values()]
        across = [
            centre + min(0.8 * step, 0.3) * ((0.5 + _GOLDEN * np.arange(len(values))) % 1 - 0.5)
            for centre, values in zip(centres, images.values(), strict=True)
        ]
        cells = np.concatenate(list(images.values()))
        axes.scatter(np.concatenate(across), cells, 7, colour, alpha=0.45, linewidths=0)
        axes.hlines(float(np.mean(means)), place - 0.36, place + 0.36, "black", linewidth=1)
        axes.scatter(centres, means, 28, colour, edgecolors="black", linewidths=0.6, zorder=3)
        counts = [_counted(len(cells), "cell"), _counted(len(images), "image")]
        lines = textwrap.wrap(printable(name) or "No group", max(letters, 14), max_lines=3)
        names.append("\n".join([*lines, *counts] if letters >= 10 else [*lines, ", ".join(counts)]))
    axes.set_xticks(range(len(groups)), names, parse_math=False, rotation=90 * (letters < 10))
    axes.set_xlim(-0.6, len(groups) - 0.4)
    if axes.dataLim.y0 >= 0:  # an axis that starts above 0 exaggerates differences
        axes.set_ylim(-0.02 * axes.get_ylim()[1], None)
    axes.set_ylabel(printable(label or measure), fontsize=POINTS + 1, parse_math=False)
    axes.tick_params(labelsize=POINTS)
    axes.yaxis.get_offset_text().set_fontsize(POINTS)
    axes.spines[["top", "right"]].set_visible(False)
    keys = [
        Line2D([], [], marker="o", ls="", color="0.5", ms=2.6, mew=0, label="Cell"),
        Line2D([], [], marker="o", ls="", color="0.5", ms=5.3, mec="k", mew=0.6, label="Image"),
        Line2D([], [], color="black", linewidth=1, label="Mean of images"),
    ]
    spacing: dict[str, Any] = {"handlelength": 1, "handletextpad": 0.4, "columnspacing": 1}
    figure.legend(
        handles=keys, loc="outside upper center", ncols=3, fontsize=POINTS, frameon=False, **spacing
    )
    return figure


def grouped(rows: Rows, measure: str) -> Groups:
    """Sort a column's numbers by group and by image."""
    groups: Groups = {}
    for row in rows:
        try:
            value = float(row[measure])
        except (KeyError, TypeError, ValueError):
            continue
        if math.isfinite(value):
            images = groups.setdefault(str(row.get("group") or ""), {})
            images.setdefault((row.get("file"), row.get("scene")), []).append(value)
    if not groups:
        raise SupposeError(
            f"No row has a number in the column {measure!r}. Choose another measure."
        )
    return groups


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
