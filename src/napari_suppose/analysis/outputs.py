"""The one table of files that an analysis can be written to."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_suppose.errors import SupposeError
from napari_suppose.io.export.sources import save_sources
from napari_suppose.io.export.tables import save_region_table
from napari_suppose.io.export.tiff import Rendering, save_rendering
from napari_suppose.io.image import Image
from napari_suppose.io.saved.analysis import SUFFIX, save_analysis
from napari_suppose.io.saved.records import Analysis, Look, RegionRecord

DRAWING = threading.Lock()
"""Held while a figure is drawn, because all threads share matplotlib's settings."""


@dataclass(frozen=True, eq=False)
class Export:
    """An analysis, with what its files need to know beside it."""

    analysis: Analysis
    image: Image
    """Its axes, channel names and colours are used. Its pixels are not read."""
    figure: Sequence[RegionRecord] = ()
    """The results that a figure shows: one region, in each of its channels."""
    figure_options: dict[str, Any] = field(default_factory=dict)
    """Further arguments of `save_figure`."""


@dataclass(frozen=True)
class Output:
    """One kind of file."""

    title: str
    meaning: str
    suffixes: tuple[str, ...]
    write: Callable[[Export, Path, bool], str | None]
    """Takes the path and whether to overwrite it. A figure returns its methods text."""


def _write_analysis(export: Export, path: Path, overwrite: bool) -> None:
    analysis, file = export.analysis, export.image.path
    if file is not None and analysis.source.checksum is None:
        analysis = replace(analysis, source=analysis.source.in_file(file, export.image.files))
    save_analysis(analysis, path, overwrite=overwrite)


def _write_figure(export: Export, path: Path, overwrite: bool) -> str:
    from napari_suppose.report.figure import save_figure  # matplotlib is slow to import

    display, image = export.analysis.display, export.image
    if not export.figure:
        raise SupposeError("A figure shows one region. Choose one that has a result first.")
    channels = [record.channel or 0 for record in export.figure]
    names = image.channel_names or [f"channel {at + 1}" for at in range(image.n_channels)]
    with DRAWING:
        return save_figure(
            [record.result for record in export.figure if record.result is not None],
            path,
            image.pixel_size_nm,
            colours=[(display.look(at) or Look()).colour or image.colours[at] for at in channels],
            names=[names[at] for at in channels] if image.n_channels > 1 else None,
            haze=display.haze,
            overwrite=overwrite,
            **export.figure_options,
        )


def _write_rendering(kind: Rendering, export: Export, path: Path, overwrite: bool) -> None:
    analysis, image = export.analysis, export.image
    save_rendering(
        analysis.records,
        path,
        image.pixel_size_nm,
        kind,
        analysis.display,
        plane_axes=image.stack_letters,
        z_step_nm=image.z_step_nm,
        frame_interval_s=image.frame_interval_s,
        colours=None if analysis.display.looks else dict(enumerate(image.colours)),
        overwrite=overwrite,
    )


def _write_sources(export: Export, path: Path, overwrite: bool) -> None:
    image = export.image
    save_sources(
        export.analysis.records,
        path,
        image.pixel_size_nm,
        stack_shape=image.stack_shape,
        plane_axes=image.stack_letters,
        z_step_nm=image.z_step_nm,
        overwrite=overwrite,
    )


def _write_regions(export: Export, path: Path, overwrite: bool) -> None:
    records, size = export.analysis.records, export.image.pixel_size_nm
    save_region_table(records, path, size, overwrite=overwrite)


def _tiff(kind: Rendering, title: str, meaning: str) -> Output:
    return Output(
        f"{title} as TIFF", meaning, (".tif", ".ome.zarr"), partial(_write_rendering, kind)
    )


OUTPUTS = {
    "analysis": Output(
        "Save analysis",
        "One file with the regions, PSFs, settings and results. It names the image's file, and "
        "holds only the regions' pixels.",
        (SUFFIX,),
        _write_analysis,
    ),
    "figure": Output(
        "Save figure",
        "The selected region before and after, with a scale bar, as PNG, SVG or PDF. The "
        "methods text goes beside it.",
        (".png", ".svg", ".pdf"),
        _write_figure,
    ),
    "picture": _tiff(
        "picture",
        "Picture",
        "The sharp picture, in the image's own grey values. Fiji opens it with the right scale.",
    ),
    "original": _tiff("original", "Matching original", "The same crop of the image as it was."),
    "spheres": _tiff("spheres", "Spheres", "Each source as a sphere, as in the published method."),
    "histogram": _tiff("histogram", "Histogram", "The sources' light in each bin."),
    "sources": Output(
        "Sources as CSV", "Every source, with ThunderSTORM's columns.", (".csv",), _write_sources
    ),
    "regions": Output(
        "Region table as CSV", "A row of figures for each result.", (".csv",), _write_regions
    ),
}
