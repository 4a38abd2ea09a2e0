"""`napari-suppose run`: its options, and the batch that they start."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from napari_suppose.cli import console
from napari_suppose.cli.console import JsonOption, OverwriteOption

_psf = partial(
    console.option, "The blur, or PSF (by default from the file's optics, or the specimen)"
)
_where = partial(console.option, "What to sharpen (everything, unless you choose; counted from 1)")
_pictures = partial(console.option, "What is written")
_count = partial(console.option, "Counting, and comparing groups")
_stacks = partial(console.option, "Z-stacks (plane by plane, unless you add --3d)")
_fit = partial(console.option, "The fit (the defaults suit most images)")
_computer = partial(console.option, "Computers")


@console.plain_errors()
def run_command(
    images: Annotated[
        list[Path],
        typer.Argument(
            metavar="IMAGES",
            help="CZI, ND2, LIF, DeltaVision, Imaris, OME-Zarr or TIFF files, or folders of them.",
            show_default=False,
            readable=False,
        ),
    ],
    *,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ],
    psf: Annotated[
        list[Path] | None,
        _psf(
            "--psf",
            "FILE",
            'A PSF saved by napari or by "napari-suppose psf", or a TIFF of one. '
            "Repeat it to give each channel its own.",
        ),
    ] = None,
    na: Annotated[
        float | None, _psf("--na", "NA", "The objective's numerical aperture, with --wavelength.")
    ] = None,
    wavelength: Annotated[
        list[float] | None,
        _psf("--wavelength", "NM", "The dye's emission wavelength. Repeat it for each channel."),
    ] = None,
    fwhm: Annotated[
        list[float] | None,
        _psf("--fwhm", "NM", "The width of the smallest spots at half their height."),
    ] = None,
    fwhm_px: Annotated[
        list[float] | None, _psf("--fwhm-px", "PIXELS", "The same width in pixels.")
    ] = None,
    modality: Annotated[
        Literal["widefield", "confocal", "two-photon"] | None,
        _psf("--modality", "KIND", "widefield, confocal or two-photon, if the files do not say."),
    ] = None,
    pinhole: Annotated[
        float | None, _psf("--pinhole", "AU", "A confocal's pinhole, in Airy units.")
    ] = None,
    immersion: Annotated[
        float | None, _psf("--immersion", "INDEX", "The immersion medium's refractive index.")
    ] = None,
    excitation: Annotated[
        list[float] | None,
        _psf("--excitation", "NM", "A confocal or two-photon laser. Repeat it for each channel."),
    ] = None,
    like: Annotated[
        Path | None,
        _psf(
            "--like",
            "FILE",
            "An analysis saved in napari (.suppose): use its PSFs, channels and settings. "
            "Other options override them.",
        ),
    ] = None,
    pixel_size: Annotated[
        float | None,
        typer.Option(
            "--pixel-size",
            metavar="NM",
            help="The size of a pixel in the specimen, if the files lack it or have it wrong.",
        ),
    ] = None,
    in_3d: Annotated[
        bool, _stacks("--3d", "", "Deconvolve each z-stack as one volume, with a 3-D PSF.")
    ] = False,
    z_step: Annotated[
        float | None,
        _stacks("--z-step", "NM", "From one slice to the next, if the files lack it or err."),
    ] = None,
    no_refine: Annotated[
        bool, _stacks("--no-refine", "", "Do not measure the PSF's aberration on the stacks.")
    ] = False,
    sample_index: Annotated[
        float | None,
        _stacks("--sample-index", "INDEX", "The specimen's refractive index: 1.33 for water."),
    ] = None,
    depth: Annotated[
        float | None, _stacks("--depth", "NM", "From the coverslip to the specimen's middle.")
    ] = None,
    subfolders: Annotated[
        bool,
        _where("--subfolders", "", "A folder's subfolders too, even if it has images of its own."),
    ] = False,
    scenes: Annotated[
        str | None, _where("--scene", "LIST", "Scenes or positions of a file, such as 2 or 1-4.")
    ] = None,
    region: Annotated[
        list[str] | None,
        _where(
            "--region",
            "X,Y,W,H",
            "A rectangle in pixels, as Fiji shows it: left and top (from 0), width and height. "
            "May be repeated.",
        ),
    ] = None,
    roi: Annotated[
        list[Path] | None,
        _where(
            "--roi",
            "PATH",
            "An ImageJ .roi file or the ROI Manager's .zip, for every image. Or a folder in which "
            "each image has its own, such as cell1.zip for cell1.tif. May be repeated.",
        ),
    ] = None,
    labels: Annotated[
        Path | None,
        _where(
            "--labels",
            "PATH",
            "A label image, in which each label is a region. Or a folder in which each image has "
            "its own, such as Cellpose's cell1_cp_masks.png for cell1.tif.",
        ),
    ] = None,
    same_regions: Annotated[
        bool, _where("--same-regions", "", "With --like: the analysis's regions and planes too.")
    ] = False,
    channel: Annotated[
        list[str] | None, _where("--channel", "LIST", "Channels, such as 2 or 1,3 or GFP.")
    ] = None,
    slices: Annotated[
        str | None, _where("--z", "LIST", "Slices of a z-stack, such as 5 or 3-8.")
    ] = None,
    frames: Annotated[str | None, _where("--t", "LIST", "Time points, such as 1-10,20.")] = None,
    planes: Annotated[
        str | None, _where("--planes", "LIST", "Planes of any stack, in the order of the file.")
    ] = None,
    no_haze: Annotated[
        bool, _pictures("--no-haze", "", "Take the smooth background out of the picture.")
    ] = False,
    sources: Annotated[
        bool, _pictures("--sources", "", "Also list every source, in NAME_sources.csv.")
    ] = False,
    figure: Annotated[
        Literal["png", "svg", "pdf"] | None,
        _pictures("--figure", "FORMAT", "Also draw before and after, as png, svg or pdf."),
    ] = None,
    figure_width: Annotated[
        float | None, _pictures("--figure-width", "MM", "Its width in print. Default: 180.")
    ] = None,
    inset: Annotated[
        bool, _pictures("--inset", "", "Enlarge the brightest place in the figure.")
    ] = False,
    zarr: Annotated[
        bool, _pictures("--zarr", "", "Write the pictures as OME-Zarr, as huge ones always are.")
    ] = False,
    bin_px: Annotated[
        float | None,
        _pictures("--bin-px", "PIXELS", "A pixel of the results, in the image's. Default: 0.5."),
    ] = None,
    sphere: Annotated[
        float | None,
        _pictures("--sphere", "NM", "The size that each source is drawn at. Default: 100."),
    ] = None,
    objects: Annotated[
        bool, _count("--objects", "", "Count and measure the objects, into objects.csv.")
    ] = False,
    min_size: Annotated[
        float | None, _count("--min-size", "NM", "Count only objects at least this wide.")
    ] = None,
    max_size: Annotated[float | None, _count("--max-size", "NM", "And at most this wide.")] = None,
    min_brightness: Annotated[
        float | None, _count("--min-brightness", "COUNTS", "Count only those with this much light.")
    ] = None,
    max_brightness: Annotated[
        float | None, _count("--max-brightness", "COUNTS", "And with at most this much.")
    ] = None,
    colocalise: Annotated[
        list[str] | None,
        _count("--colocalise", "A,B", "Two channels to compare, into colocalisation.csv."),
    ] = None,
    within: Annotated[
        float | None,
        _count("--within", "NM", "Objects this near are paired. Default: half the PSF's width."),
    ] = None,
    colour_beads: Annotated[
        Path | None,
        _count("--colour-beads", "FILE", "Multicolour beads, to take out the colours' shift."),
    ] = None,
    groups: Annotated[
        list[str] | None,
        _count(
            "--groups",
            "LIST",
            "Words in the files' names, such as control,treated. Default: their folders' names.",
        ),
    ] = None,
    plots: Annotated[
        list[str] | None,
        _count("--plot", "LIST", "Columns to draw as dot plots by group, such as n_objects."),
    ] = None,
    n_sources: Annotated[
        int | None,
        _fit("--n-sources", "N", "Sources in each region. Default: chosen from the image."),
    ] = None,
    method: Annotated[
        Literal["hybrid", "genetic"] | None,
        _fit("--method", "NAME", "hybrid (the default fit), or genetic: the published algorithm."),
    ] = None,
    background: Annotated[
        Literal["auto", "none", "constant", "smooth"] | None,
        _fit("--background", "KIND", "auto (the default), none, constant, or smooth for haze."),
    ] = None,
    noise: Annotated[
        float | None,
        _fit("--noise", "COUNTS", "The noise's standard deviation. Default: from the image."),
    ] = None,
    saturation: Annotated[
        float | None,
        _fit("--saturation", "COUNTS", "Where the camera saturates. Default: from the image."),
    ] = None,
    seed: Annotated[
        int | None, _fit("--seed", "NUMBER", "The same seed gives the same result.")
    ] = None,
    workers: Annotated[
        int | None,
        _computer("--workers", "N", "How many of this computer's cores. Default: all."),
    ] = None,
    scheduler: Annotated[
        str | None,
        _computer("--scheduler", "ADDRESS", "Use a running dask cluster, such as tcp://node:8786."),
    ] = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Sharpen images, or whole folders of them.

    Each image gives NAME_picture.tif (the one to look at and to measure on), NAME_spheres.tif,
    NAME_histogram.tif, and NAME.suppose, which opens in napari. summary.csv has a row for every
    region and plane. A bad file does not stop the others. If the run is interrupted, the same
    command goes on where it stopped.

    For example, with the file's own optics, in 3-D, with a measured PSF, as tuned in napari, or
    counting in each cell:

        napari-suppose run cell.czi -o sharp
        napari-suppose run stack.nd2 --3d -o sharp
        napari-suppose run monday --psf psf.json --channel 2 -o sharp
        napari-suppose run monday --like tuned.suppose -o sharp
        napari-suppose run monday --labels masks --objects --plot n_objects -o sharp
    """
    # Imported here so that --help does not wait for numba and dask.
    from napari_suppose.batch.files import run_files
    from napari_suppose.cli import run_options, run_report
    from napari_suppose.psf.optics import Optics

    run_options.check_workers(workers)
    optics = Optics(
        immersion_index=immersion, modality=modality, pinhole_au=pinhole,
        sample_index=sample_index, depth_nm=depth,
    )  # fmt: skip
    limits = {
        "min_size": min_size, "max_size": max_size,
        "min_brightness": min_brightness, "max_brightness": max_brightness,
    }  # fmt: skip
    two_photon = modality == "two-photon" and bool(excitation)  # then the emission has no part
    recipe = run_options.with_psf(
        psf, na, wavelength, two_photon, fwhm, fwhm_px, like, same_regions, in_3d
    )
    recipe = run_options.with_microscope(recipe, optics, excitation, not no_refine)
    recipe = run_options.with_places(recipe, region, roi, labels, same_regions, channel)
    recipe = run_options.with_planes(recipe, scenes, planes, slices, frames)
    recipe = run_options.with_voxel_size(recipe, pixel_size, z_step)
    recipe = run_options.with_pictures(recipe, bin_px, sphere, no_haze)
    recipe = run_options.with_figure(recipe, figure, figure_width, inset)
    recipe = run_options.with_counting(recipe, objects, limits, colocalise, within, colour_beads)
    recipe = replace(
        recipe, subfolders=subfolders, sources=sources, zarr=zarr,
        groups=run_options.words_of(groups), plots=run_options.words_of(plots),
    )  # fmt: skip
    recipe = run_options.with_settings(
        recipe, n_sources=n_sources, method=method, background=background, noise=noise,
        saturation=saturation, seed=seed,
    )  # fmt: skip
    with run_report.watching() as listener:
        outcomes = run_files(
            images, output, recipe,
            overwrite=overwrite, workers=workers, scheduler=scheduler or None, listener=listener,
        )  # fmt: skip
    run_report.conclude(outcomes, output, as_json)
