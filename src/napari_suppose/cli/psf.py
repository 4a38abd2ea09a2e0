"""`napari-suppose psf`: measure the PSF on images of beads, or calculate it from the optics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from napari_suppose.cli import console
from napari_suppose.cli.console import JsonOption, OverwriteOption
from napari_suppose.errors import SupposeError

if TYPE_CHECKING:
    from napari_suppose.geometry.axes import SpatialAxes
    from napari_suppose.io.image import Image
    from napari_suppose.io.lazy import Subarray
    from napari_suppose.psf.measured import Bead, Calibration
    from napari_suppose.psf.model import PSF
    from napari_suppose.psf.optics import Optics
    from napari_suppose.psf.pupil import Theory

_optics = partial(console.option, "Without beads")


@console.plain_errors()
def psf_command(
    beads: Annotated[
        list[Path],
        typer.Argument(
            metavar="BEADS",
            help="Images or z-stacks of beads. The beads of several files are pooled. With "
            "--optics, one image or z-stack of the specimen.",
            show_default=False,
        ),
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Where to save the PSF, such as psf.json. Beside it go a table of the beads, "
            "psf-beads.csv, and a plot, psf-plot.png.",
            show_default=False,
        ),
    ],
    pixel_size: Annotated[
        float | None,
        typer.Option(metavar="NM", help="The pixel size, if the files lack it or have it wrong."),
    ] = None,
    bead_diameter: Annotated[
        float | None,
        typer.Option(metavar="NM", help="Take the blur of the beads' own size out of the PSF."),
    ] = None,
    channel: Annotated[
        str | None,
        typer.Option(
            metavar="CHANNEL",
            help="The channel, counted from 1 or by its name, if the files have several.",
        ),
    ] = None,
    in_3d: Annotated[
        bool, typer.Option("--3d", help="Measure a 3-D PSF on z-stacks, for run --3d.")
    ] = False,
    z_step: Annotated[
        float | None,
        typer.Option(metavar="NM", help="With --3d: the z step, if the files lack it or err."),
    ] = None,
    varying: Annotated[
        bool, typer.Option("--varying", help="Fit how the PSF changes over the field (2-D).")
    ] = False,
    tiff: Annotated[
        bool, typer.Option("--tiff", help="Also save it as an image, psf.tif, for other programs.")
    ] = False,
    from_optics: Annotated[
        bool,
        _optics(
            "--optics",
            "",
            "Calculate it from the file's optics, which the options below complete. "
            "With --3d, measure its aberration on the stack.",
        ),
    ] = False,
    na: Annotated[
        float | None, _optics("--na", "NA", "The objective's numerical aperture.")
    ] = None,
    wavelength: Annotated[
        float | None, _optics("--wavelength", "NM", "The dye's emission wavelength.")
    ] = None,
    excitation: Annotated[
        float | None, _optics("--excitation", "NM", "A confocal or two-photon laser.")
    ] = None,
    modality: Annotated[
        Literal["widefield", "confocal", "two-photon"] | None,
        _optics("--modality", "KIND", "widefield, confocal or two-photon."),
    ] = None,
    pinhole: Annotated[
        float | None, _optics("--pinhole", "AU", "A confocal's pinhole, in Airy units.")
    ] = None,
    immersion: Annotated[
        float | None, _optics("--immersion", "INDEX", "The immersion medium's refractive index.")
    ] = None,
    sample_index: Annotated[
        float | None, _optics("--sample-index", "INDEX", "The specimen's refractive index.")
    ] = None,
    depth: Annotated[
        float | None, _optics("--depth", "NM", "From the coverslip to the specimen's middle.")
    ] = None,
    scalar: Annotated[
        bool, _optics("--scalar", "", "Use scalar theory, and not vector theory.")
    ] = False,
    no_refine: Annotated[
        bool, _optics("--no-refine", "", "Do not measure the aberration on the stack.")
    ] = False,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Measure the microscope's blur (its PSF) on images of beads, or calculate it.

    The beads are found by themselves. Clumps and saturated, faint, crowded or border beads are
    left out. Of a z-stack, the sharpest plane is used, unless you give --3d. For example:

    napari-suppose psf beads1.tif beads2.tif -o psf.json

    napari-suppose psf cell.czi --optics --3d --sample-index 1.33 -o psf.json
    """
    # These take a second to load, which --help should not wait for.
    from napari_suppose.calibrate import fit_psf
    from napari_suppose.checks import common_pixel_size, common_z_step
    from napari_suppose.cli.run_options import check_voxel_size
    from napari_suppose.io.atomic import write_bytes
    from napari_suppose.io.export.tables import save_table
    from napari_suppose.io.saved.psf_file import save_psf
    from napari_suppose.psf.beads.calibration import NoUsableBead
    from napari_suppose.psf.optics import Optics
    from napari_suppose.report.beads import beads_figure

    if output.suffix.lower() != ".json" or output.is_dir():
        raise SupposeError(f"--output is {output}. Give a file name that ends in .json.")
    table, plot = (output.with_name(f"{output.stem}-{end}") for end in ("beads.csv", "plot.png"))
    files = {"psf": output} | ({} if from_optics else {"table": table, "plot": plot})
    files |= {"tiff": output.with_suffix(".tif")} if tiff else {}
    check_voxel_size(pixel_size, z_step)
    modality = modality or (None if pinhole is None else "confocal")
    typed = Optics(na, wavelength, immersion, modality, pinhole, excitation, sample_index, depth)
    if not from_optics and (typed != Optics() or scalar or no_refine):
        raise SupposeError("Beads need no optics. Add --optics to calculate the PSF without beads.")
    if from_optics and (len(beads) > 1 or bead_diameter is not None or varying):
        raise SupposeError("--optics takes one file, and neither --bead-diameter nor --varying.")
    if pinhole is not None and modality != "confocal":
        raise SupposeError(f"A {modality} microscope has no --pinhole. Leave one of them out.")
    if in_3d and varying:
        raise SupposeError("A PSF that varies is 2-D only. Leave out either --3d or --varying.")
    if z_step is not None and not in_3d:
        raise SupposeError("--z-step is for a 3-D PSF. Add --3d, or leave it out.")
    if tiff and files["tiff"].resolve() in {path.resolve() for path in beads}:
        raise SupposeError(f"--tiff would replace the beads' own {files['tiff']}. Change --output.")
    console.refuse_to_replace(list(files.values()), overwrite)

    paths, planes, spaces, stated, failures = _read(beads, channel)
    names = [str(path) for path in paths]
    sizes = [(name, space.pixel_size_nm) for name, space in zip(names, spaces, strict=True)]
    size = common_pixel_size(sizes) if pixel_size is None else pixel_size
    if in_3d and z_step is None:
        z_step = common_z_step(zip(names, (space.z_step_nm for space in spaces), strict=True))
        if z_step is None:
            raise SupposeError("--3d needs the z step, which the files lack. Add --z-step.")
    if from_optics:
        optics = stated[0].overridden(typed)
        model: Theory = "scalar" if scalar else "vectorial"
        psf = _calculated(None if no_refine else planes[0], optics, size, z_step, model)
        for path in files.values():
            save_psf(psf, path, overwrite=overwrite)
        _report_calculated(psf, files, as_json)
        return
    if bead_diameter and size is None:
        raise SupposeError(
            "--bead-diameter needs the pixel size, which the files lack. Add --pixel-size."
        )
    try:
        calibration = fit_psf(
            planes,
            pixel_size_nm=size,
            bead_diameter_nm=bead_diameter,
            names=names,
            ndim=3 if in_3d else None,
            z_step_nm=z_step,
            varying=varying,
        )
    except NoUsableBead as error:
        if not as_json:
            _print_beads(error.beads, paths)
        raise

    picture = beads_figure(calibration)
    save_table([_row(bead, paths) for bead in calibration.beads], table, overwrite=overwrite)
    write_bytes(plot, picture, overwrite=overwrite)
    save_psf(calibration.psf, output, overwrite=overwrite)
    if tiff:
        save_psf(calibration.psf, files["tiff"], overwrite=overwrite)
    for warning in calibration.warnings:
        console.warn(warning.replace("Fit one that varies", "Add --varying to follow that"))
    if as_json:
        console.print_json(_as_json(calibration, paths) | {"files": files, "failures": failures})
    else:
        _print(calibration, paths, files)
    if failures:
        raise typer.Exit(console.FAILED)


def _calculated(
    stack: Subarray | None, optics: Optics, size: float | None, z_step: float | None, model: Theory
) -> PSF:
    """Calculate the PSF, and refine a 3-D one on the stack if that is given."""
    from napari_suppose.psf.model import calculate_psf
    from napari_suppose.psf.refine import refine_psf

    if size is None:
        raise SupposeError("--optics needs the pixel size, which the file lacks. Add --pixel-size.")
    if not optics.has_model:
        raise SupposeError(
            f"The image is {optics.modality}, for which the optics give no PSF. Measure it on "
            "beads, or add --modality if the file is wrong."
        )
    if not optics.suffices:
        raise SupposeError("The file does not give its optics. Add --na and --wavelength.")
    if optics.depth_nm is not None and optics.sample_index is None:
        raise SupposeError("--depth matters only in a sample of another index. Add --sample-index.")
    psf = calculate_psf(optics, size, z_step, model=model)
    return psf if stack is None or len(stack.shape) != 3 else refine_psf(stack, psf)


def _report_calculated(psf: PSF, files: dict[str, Path], as_json: bool) -> None:
    from napari_suppose.psf.summary import describe_width

    for warning in psf.warnings:
        console.warn(warning)
    if as_json:
        told = {"origin": psf.origin, "refinement": psf.refinement, "focal_shift": psf.focal_shift}
        console.print_json(_widths(psf) | told | {"warnings": psf.warnings, "files": files})
    else:
        console.say(f"{describe_width(psf)}. It was {psf.origin}.")
        console.say(f"Saved {' and '.join(map(str, files.values()))}.")


def _read(
    files: Sequence[Path], channel: str | None
) -> tuple[list[Path], list[Subarray], list[SpatialAxes], list[Optics], list[str]]:
    """Return the readable files, their pixels, sizes and optics, and what ails the rest."""
    from napari_suppose.io.image import read_image

    paths, planes, spaces, optics, failures = [], [], [], [], []
    # The same file twice would pass for twice the evidence.
    for path in {file.resolve(): file for file in files}.values():
        try:
            image = read_image(path)
            pixels, chosen = _channel_of(image, channel)
        except SupposeError as error:
            failures.append(str(error))
            continue
        paths.append(path)
        planes.append(pixels)
        optics.append(image.optics[chosen])
        spaces.append(image.space)
        for note in image.notes:
            console.warn(f"{path}: {note}")
    if not paths:
        raise SupposeError("\n".join(failures))
    for failure in failures:
        console.complain(failure)
    return paths, planes, spaces, optics, failures


def _channel_of(image: Image, channel: str | None) -> tuple[Subarray, int]:
    """Return one channel's z-stack at the first time point and position, and its number."""
    from napari_suppose.batch.selection import Selection
    from napari_suppose.io.lazy import Subarray
    from napari_suppose.psf.frame import depth_axis

    count, names = image.n_channels, image.channel_names
    if channel is None and count > 1:
        raise SupposeError(
            f"{image.path} has {count} channels"
            + (f" ({', '.join(names)})" if names else "")
            + f". Choose one with --channel, from 1 to {count}."
        )
    wanted = int(channel) - 1 if channel and channel.isdecimal() else channel or 0
    try:
        (chosen,) = Selection(channels=(wanted,)).channels_of(image)
    except SupposeError as error:
        raise SupposeError(f"{image.path}: {error}") from None
    depth = depth_axis(image.axes, image.data.shape)
    if any(image.data.shape[at] > 1 for at in image.stack_axes if at != depth):
        console.warn(f"{image.path}: only its first time point or position is used.")
    index = [None if axis in "YX" or at == depth else 0 for at, axis in enumerate(image.axes)]
    if image.channel_axis is not None:
        index[image.channel_axis] = chosen
    return Subarray(image.data, tuple(index)), chosen


def _row(bead: Bead, paths: Sequence[Path]) -> dict[str, object]:
    in_stack = {"slice": None if math.isnan(z := bead.position[0]) else round(z + 1, 2)}
    return {
        "file": str(paths[bead.image]),
        "x_px": round(bead.position[-1], 2),
        "y_px": round(bead.position[-2], 2),
        **(in_stack if len(bead.position) == 3 else {}),
        "fwhm_px": None if math.isnan(bead.fwhm) else round(bead.fwhm, 3),
        "height": None if math.isnan(bead.height) else float(f"{bead.height:.4g}"),
        "used": bead.used,
        "reason": bead.reason,
        "detail": bead.detail,
    }


def _widths(psf: PSF) -> dict[str, Any]:
    voxel = (psf.z_step_nm, psf.pixel_size_nm, psf.pixel_size_nm)[-psf.ndim :]
    return {
        "fwhm_px": psf.fwhm,
        "fwhm_nm": psf.pixel_size_nm
        and [w * (size or 0) for w, size in zip(psf.fwhm, voxel, strict=True)],
        "z_step_nm": psf.z_step_nm,
        "pixel_size_nm": psf.pixel_size_nm,
        "error": psf.error,
    }


def _as_json(calibration: Calibration, paths: Sequence[Path]) -> dict[str, object]:
    psf, published = calibration.psf, calibration.published
    return _widths(psf) | {
        "profile": asdict(published) if published else {"kind": psf.profile.kind},
        "planes": dict(zip(paths, calibration.planes, strict=True)),
        "beads": [_row(bead, paths) for bead in calibration.beads],
        "warnings": calibration.warnings,
    }


def _print_beads(beads: Sequence[Bead], paths: Sequence[Path]) -> None:
    first = 0 if len(paths) > 1 else 1
    rows = [
        [
            paths[bead.image].name,
            *(f"{along:.1f}" for along in bead.position[:-3:-1]),
            "" if math.isnan(bead.fwhm) else f"{bead.fwhm:.2f}",
            "" if math.isnan(bead.height) else f"{bead.height:.4g}",
            bead.verdict,
        ][first:]
        for bead in beads
    ]
    console.print_table(["File", "x", "y", "FWHM (px)", "Height", "Verdict"][first:], rows)


def _print(calibration: Calibration, paths: Sequence[Path], files: dict[str, Path]) -> None:
    from napari_suppose.psf.summary import (
        describe_beads,
        describe_parameters,
        describe_span,
        describe_width,
        width_map,
    )

    psf = calibration.psf
    _print_beads(calibration.beads, paths)
    console.say(describe_beads(calibration))
    console.say(f"{describe_width(psf)}. Relative error {psf.error:.1%}.")
    if parameters := describe_parameters(psf):
        console.say(parameters)
    if psf.varies and (widths := width_map(psf)):
        console.say(f"Over the field, the FWHM runs from {describe_span(widths, psf)}.")
    if psf.pixel_size_nm is None:
        console.say("The pixel size is unknown. With --pixel-size, the PSF could be rescaled.")
    *others, last = map(str, files.values())
    console.say(f"Saved {', '.join(others)} and {last}.")
