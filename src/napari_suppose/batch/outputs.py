"""The files that one image of a batch ends in, by what follows its name in theirs."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

from napari_suppose.batch.journal import Checkpoints
from napari_suppose.batch.plan import ImagePlan
from napari_suppose.batch.recipe import Recipe
from napari_suppose.io.export.objects import save_objects
from napari_suppose.io.export.sources import save_sources
from napari_suppose.io.export.tiff import Rendering, save_rendering
from napari_suppose.io.saved.analysis import SUFFIX, save_analysis
from napari_suppose.io.saved.records import Analysis, ImageReference

ENDINGS = ("_picture.tif", "_spheres.tif", "_histogram.tif", "_sources.csv", SUFFIX)
"""Of the files that every image gets."""

Writer: TypeAlias = Callable[[Checkpoints, ImageReference, Path], None]
"""Writes one file from an image's finished fits."""

_DRAWING = threading.Lock()  # matplotlib's settings are shared by all threads


def writers(plan: ImagePlan, recipe: Recipe) -> dict[str, Writer]:
    """For each ending, those of `ENDINGS` first."""
    kinds: tuple[Rendering, ...] = ("picture", "spheres", "histogram")
    always = [*(partial(_rendering, plan, kind) for kind in kinds), partial(_sources, plan)]
    found: dict[str, Writer] = dict(zip(ENDINGS, [*always, partial(_analysis, plan)], strict=True))
    if recipe.objects:
        found["_objects.csv"] = _objects
    if recipe.figure:
        for label, numbers in _figures(plan).items():
            found[f"_figure{label}.{recipe.figure}"] = partial(_figure, plan, numbers)
    return found


def _rendering(
    plan: ImagePlan, kind: Rendering, records: Checkpoints, source: ImageReference, path: Path
) -> None:
    save_rendering(
        records,
        path,
        source.pixel_size_nm,
        kind,
        plan.display,
        plane_axes=plan.image.stack_letters,
        z_step_nm=source.z_step_nm,
        frame_interval_s=source.frame_interval_s,
        colours=dict(enumerate(plan.image.colours)),
    )


def _sources(plan: ImagePlan, records: Checkpoints, source: ImageReference, path: Path) -> None:
    save_sources(
        records,
        path,
        source.pixel_size_nm,
        stack_shape=plan.image.stack_shape,
        plane_axes=plan.image.stack_letters,
        z_step_nm=source.z_step_nm,
    )


def _analysis(plan: ImagePlan, records: Checkpoints, source: ImageReference, path: Path) -> None:
    first = records[0].result
    assert first is not None
    save_analysis(Analysis(source, records, first.psf, first.settings, plan.display), path)


def _objects(records: Checkpoints, source: ImageReference, path: Path) -> None:
    save_objects(records, path, source.pixel_size_nm, z_step_nm=source.z_step_nm)


def _figures(plan: ImagePlan) -> dict[str, list[int]]:
    """The fits of each figure, which are the channels of one region and plane, by its label."""
    records = [fit.record for fit in plan.fits]
    regions = list(dict.fromkeys((record.name, record.z_range) for record in records))
    several_planes = len({record.plane for record in records}) > 1
    groups = defaultdict(list)
    for number, record in enumerate(records):
        region = f"_region{regions.index((record.name, record.z_range)) + 1}"
        plane = "_plane" + "-".join(str(index + 1) for index in record.plane)
        groups[region * (len(regions) > 1) + plane * several_planes].append(number)
    return groups


def _figure(
    plan: ImagePlan,
    numbers: Sequence[int],
    records: Checkpoints,
    source: ImageReference,
    path: Path,
) -> None:
    # Imported only now, as matplotlib is slow to load.
    from napari_suppose.report.figure import save_figure

    fitted, image = list(records.among(numbers)), plan.image
    if not fitted:
        return
    channels = [record.channel or 0 for record in fitted]
    names = image.channel_names or [f"channel {at + 1}" for at in range(image.n_channels)]
    with _DRAWING:
        save_figure(
            [record.result for record in fitted if record.result],
            path,
            source.pixel_size_nm,
            colours=[image.colours[channel] for channel in channels],
            names=[names[channel] for channel in channels] if image.n_channels > 1 else None,
            haze=plan.display.haze,
        )
