"""The files that the work on an image can be written to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from napari_suppose.errors import SupposeError
from napari_suppose.io.export.sources import save_sources
from napari_suppose.io.export.tables import save_region_table
from napari_suppose.io.export.tiff import Rendering, save_rendering
from napari_suppose.io.saved.analysis import SUFFIX, save_analysis
from napari_suppose.io.saved.records import Look
from napari_suppose.plugin.deconvolve_dock.saving import Snapshot
from napari_suppose.render import BIN_PX


def _write_analysis(work: Snapshot, path: Path, overwrite: bool) -> None:
    analysis = work.analysis
    if work.file is not None:
        analysis = replace(analysis, source=analysis.source.in_file(work.file))
    save_analysis(analysis, path, overwrite=overwrite)


def _write_figure(work: Snapshot, path: Path, overwrite: bool) -> str:
    from napari_suppose.report.figure import save_figure  # matplotlib is slow to import

    display, records = work.analysis.display, work.on_show
    if not records:
        raise SupposeError("A figure shows one region. Click a row that has a result first.")
    looks = [display.look(record.channel) or Look() for record in records]
    return save_figure(
        [record.result for record in records if record.result is not None],
        path,
        work.analysis.source.pixel_size_nm,
        colours=[look.colour for look in looks],
        names=None if records[0].channel is None else [record.layer for record in records],
        limits=[look.contrast_limits for look in looks]
        if display.haze and not work.cut_off
        else None,
        haze=display.haze,
        overwrite=overwrite,
    )


def _write_rendering(kind: Rendering, work: Snapshot, path: Path, overwrite: bool) -> None:
    analysis, source = work.analysis, work.analysis.source
    # The bin that the user can choose is the histogram's; the others are as on the screen.
    chosen = analysis.display.bin_px
    bin_px = {"histogram": chosen, "spheres": min(chosen, BIN_PX)}.get(kind, BIN_PX)
    save_rendering(
        analysis.records,
        path,
        source.pixel_size_nm,
        kind,
        replace(analysis.display, bin_px=bin_px),
        plane_axes=work.plane_axes,
        z_step_nm=source.z_step_nm,
        frame_interval_s=source.frame_interval_s,
        overwrite=overwrite,
    )


def _write_sources(work: Snapshot, path: Path, overwrite: bool) -> None:
    source = work.analysis.source
    save_sources(
        work.analysis.records,
        path,
        source.pixel_size_nm,
        stack_shape=work.stack_shape,
        plane_axes=work.plane_axes,
        z_step_nm=source.z_step_nm,
        overwrite=overwrite,
    )


def _write_table(work: Snapshot, path: Path, overwrite: bool) -> None:
    records, size = work.analysis.records, work.analysis.source.pixel_size_nm
    save_region_table(records, path, size, overwrite=overwrite)


@dataclass(frozen=True)
class Output:
    title: str
    meaning: str
    suffixes: tuple[str, ...]
    write: Callable[[Snapshot, Path, bool], str | None]
    """It may give a text for the user to copy."""


def _tiff(kind: Rendering, title: str, meaning: str) -> Output:
    return Output(f"{title} as TIFF", meaning, (".tif",), partial(_write_rendering, kind))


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
        "The selected region before and after, with a scale bar, in the colours on show. So is "
        "the contrast, unless that cuts off the peaks. As PNG, SVG or PDF.",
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
        "Region table as CSV", "A row of figures for each result.", (".csv",), _write_table
    ),
}
