"""The whole job on the real samples, from beads to pictures, without a window."""

from __future__ import annotations

import math
import statistics
from pathlib import Path
from typing import Any

from napari_suppose.calibrate import fit_psf
from napari_suppose.cli import console
from napari_suppose.fit.deconvolve import deconvolve
from napari_suppose.fit.published.optimal_n import bound_of
from napari_suppose.fit.result import Result
from napari_suppose.fit.warm import warm_up
from napari_suppose.io.atomic import write_bytes
from napari_suppose.io.export.tiff import save_picture
from napari_suppose.io.saved.psf_file import save_psf
from napari_suppose.psf.model import PSF
from napari_suppose.quality.resolution import resolution_of
from napari_suppose.render import Picture, default_diameter_px, histogram, spheres
from napari_suppose.report.figure import before_and_after
from napari_suppose.samples import images

_PSF_FILE = "beads_psf.json"
_ENDINGS = ("_original.tif", "_histogram.tif", "_spheres.tif", "_before_and_after.png")
_BEAD_REGION = (slice(192, 320), slice(192, 320))
_LINES = (
    ("PSF width (FWHM)", "{psf_fwhm_nm:.0f} nm"),
    ("Sources", "{n_sources:,}"),
    ("Published optimum, N_op", "{n_optimal:,}"),
    ("Published bound, σ_op", "{sigma_optimal_nm:.0f} nm"),
    ("χ² (noise alone gives 1)", "{chi2:.2f}"),
    ("Stopped at", "{stop_reason}"),
    ("Seconds for the fit", "{seconds:.2f}"),
    ("Smallest gap told apart", "{resolution_nm:.0f} nm"),
)


def run_demo(output: Path, as_json: bool, overwrite: bool) -> None:
    names = [f"{name}{ending}" for name in ("beads", "microtubules") for ending in _ENDINGS]
    files = [output / name for name in (_PSF_FILE, *names)]
    console.refuse_to_replace(files, overwrite)
    beads, cells = images.beads(), images.microtubules()
    assert cells.psf is not None

    console.err.print("Measuring the PSF on beads...")
    calibration = fit_psf(beads.image.data, pixel_size_nm=beads.image.pixel_size_nm)
    save_psf(calibration.psf, output / _PSF_FILE, overwrite=overwrite)
    console.err.print("Loading the engine (the first time, it is compiled)...")
    warm_up()
    figures = {
        "beads": _sharpen(beads, calibration.psf, _BEAD_REGION, output / "beads", overwrite),
        # Another microscope took these, so they come with a PSF of their own.
        "microtubules": _sharpen(cells, cells.psf, None, output / "microtubules", overwrite),
    }

    used, found, error = calibration.n_used, len(calibration.beads), calibration.psf.error
    if as_json:
        psf = {"beads_found": found, "beads_used": used, "error": error}
        console.print_json({"psf": psf, **figures, "files": files})
        return
    console.say(f"PSF: {used} of {found} beads used, relative error {error:.3f}.")
    console.print_table(
        ("", "Beads", "Microtubules"),
        ([label, *(form.format(**each) for each in figures.values())] for label, form in _LINES),
    )
    for name, each in figures.items():
        for warning in each["warnings"]:
            console.warn(f"{name}: {warning}")
        console.say(f"Image of {name}: {each['credit']}")
    console.say(f"Wrote {len(files)} files. Look at {files[-1]} first.")


def _sharpen(
    sample: images.Sample, psf: PSF, roi: tuple[slice, ...] | None, stem: Path, overwrite: bool
) -> dict[str, Any]:
    console.err.print(f"Sharpening the {stem.name}...")
    image = sample.image
    size = image.pixel_size_nm
    assert size is not None
    result = deconvolve(image.data, psf, roi)
    _write(result, size, stem, overwrite)
    estimate, resolution = bound_of(result), resolution_of(result)
    return {
        "credit": sample.credit,
        "pixel_size_nm": size,
        "psf_fwhm_nm": statistics.fmean(psf.fwhm) * size,
        "n_optimal": estimate.n_optimal,
        "sigma_optimal_nm": estimate.sigma_optimal * size,
        "n_sources": result.n_sources,
        "chi2": result.chi2,
        "stop_reason": result.stop_reason,
        "seconds": result.seconds,
        "resolution_nm": resolution.gap * size if resolution else math.inf,
        "warnings": result.warnings,
    }


def _write(result: Result, pixel_size_nm: float, stem: Path, overwrite: bool) -> None:
    *tiffs, png = (stem.with_name(stem.name + ending) for ending in _ENDINGS)
    pictures = (
        Picture.of_pixels(result.image, result.region),
        histogram(result),
        spheres(result, default_diameter_px(result, pixel_size_nm)),
    )
    for picture, path in zip(pictures, tiffs, strict=True):
        save_picture(picture, path, pixel_size_nm, overwrite=overwrite)
    write_bytes(png, before_and_after(result, pixel_size_nm), overwrite=overwrite)
