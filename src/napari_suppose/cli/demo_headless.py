"""The whole job on the real samples, from beads to pictures, without a window."""

from __future__ import annotations

import math
import statistics
from pathlib import Path
from typing import Any

from napari_suppose.analysis import naming
from napari_suppose.calibrate import fit_psf
from napari_suppose.cli import console
from napari_suppose.fit.deconvolve import deconvolve, estimate_n
from napari_suppose.fit.published.optimal_n import bound_of
from napari_suppose.fit.result import Result
from napari_suppose.fit.warm import warm_up
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.atomic import write_bytes
from napari_suppose.io.export.sources import save_sources
from napari_suppose.io.export.tiff import Rendering, save_rendering
from napari_suppose.io.image import Image
from napari_suppose.io.saved.psf_file import save_psf
from napari_suppose.io.saved.records import RegionRecord
from napari_suppose.psf.automatic import choose_psf
from napari_suppose.quality.resolution import resolution_of
from napari_suppose.report.figure import before_and_after
from napari_suppose.samples import images
from napari_suppose.samples.demos import BOXES, DemoName

_PSF_FILE = "beads_psf.json"
_KINDS: tuple[Rendering, ...] = ("original", "picture", "histogram", "spheres")
_ENDINGS = (*(f"_{kind}.tif" for kind in _KINDS), "_before_and_after.png")
_SOURCES_FILE = "beads_sources.csv"


def run_demo(output: Path, sample: DemoName | None, as_json: bool, overwrite: bool) -> None:
    names = [sample] if sample else ["beads", "lysosomes", "microtubules"]
    files = [output / f"{name}{ending}" for name in names for ending in _ENDINGS]
    files = [output / _PSF_FILE, output / _SOURCES_FILE] * ("beads" in names) + files
    console.refuse_to_replace(files, overwrite)
    console.err.print("Loading the engine (the first time, it is compiled)...")
    warm_up()

    figures, beads = {}, {}
    for name in names:
        shown: images.Sample = getattr(images, name)()
        image, size, roi = shown.image, shown.image.pixel_size_nm, None
        if name == "beads":
            console.err.print("Measuring the PSF on beads...")
            calibration = fit_psf(image.data, pixel_size_nm=size)
            psf, found = calibration.psf, len(calibration.beads)
            roi = Outline.box(*BOXES["beads"]).region(image.data.shape)
            save_psf(psf, output / _PSF_FILE, overwrite=overwrite)
            beads = {"beads_found": found, "beads_used": calibration.n_used, "error": psf.error}
        else:  # other microscopes took the cells
            psf = shown.psf or choose_psf(image.data, image.optics[0], size, image.z_step_nm)
        console.err.print(f"Sharpening the {name}...")
        if name == "beads":  # by the published method throughout
            count = estimate_n(image.data, psf, roi).n_for("genetic")
            result = deconvolve(image.data, psf, roi, count, "genetic")
        else:
            result = deconvolve(image.data, psf, roi)
        _write(result, image, output / name, overwrite)
        if name == "beads":
            records = [RegionRecord(image.name, result=result)]
            save_sources(records, output / _SOURCES_FILE, size, overwrite=overwrite)
        figures[name] = {"credit": shown.credit, **_figures(result, size)}

    if as_json:
        console.print_json(({"psf": beads} if beads else {}) | figures | {"files": files})
        return
    if beads:
        words = "PSF: {beads_used} of {beads_found} beads used, relative error {error:.3f}."
        console.say(words.format(**beads))
    columns = [_column(each) for each in figures.values()]
    console.print_table(
        ("", *map(str.title, figures)),
        ([label, *(column[label] for column in columns)] for label in columns[0]),
    )
    for name, each in figures.items():
        for warning in each["warnings"]:
            console.warn(f"{name}: {warning}")
        console.say(f"Image of {name}: {each['credit']}. Its PSF was {each['psf_origin']}.")
    console.say(f"Wrote {len(files)} files. Look at {files[-1]} first.")


def _figures(result: Result, pixel_size_nm: float | None) -> dict[str, Any]:
    estimate, resolution, psf = bound_of(result), resolution_of(result), result.psf
    assert resolution is not None
    lengths = {
        "psf_fwhm": statistics.fmean(psf.fwhm[-2:]),
        "sigma_optimal": estimate.sigma_optimal,
        "resolution": resolution.gap,
    }
    along_z = resolution.axial_gap and psf.z_step_nm and resolution.axial_gap * psf.z_step_nm
    return {
        "pixel_size_nm": pixel_size_nm,
        "psf_origin": psf.origin,
        **{f"{name}_px": pixels for name, pixels in lengths.items()},
        **{f"{name}_nm": pixel_size_nm and px * pixel_size_nm for name, px in lengths.items()},
        **({"resolution_z_nm": along_z} if along_z else {}),
        "method": result.settings.method,
        "n_optimal": estimate.n_optimal,
        "n_sources": result.n_sources,
        "chi2": result.chi2,
        "stop_reason": result.stop_reason,
        "seconds": result.seconds,
        "warnings": result.warnings,
    }


def _column(figures: dict[str, Any]) -> dict[str, str]:
    def length(name: str) -> str:
        nm, pixels = figures[f"{name}_nm"], figures.get(f"{name}_px", math.inf)
        if not math.isfinite(nm or pixels):
            return "none"
        return f"{nm:.0f} nm" if nm else f"{pixels:.1f} px"

    return {
        "Method": naming.METHODS[figures["method"]],
        "PSF width (FWHM)": length("psf_fwhm"),
        "Sources": f"{figures['n_sources']:,}",
        "Published optimum, N_op": f"{figures['n_optimal']:,}",
        "Published bound, σ_op": length("sigma_optimal"),
        "χ² (noise alone gives 1)": f"{figures['chi2']:.2f}",
        "Stopped at": figures["stop_reason"],
        "Seconds for the fit": f"{figures['seconds']:.2f}",
        "Smallest gap told apart": length("resolution"),
    } | ({"The same along z": length("resolution_z")} if "resolution_z_nm" in figures else {})


def _write(result: Result, image: Image, stem: Path, overwrite: bool) -> None:
    *tiffs, png = (stem.with_name(stem.name + ending) for ending in _ENDINGS)
    records, size = [RegionRecord(image.name, result=result)], image.pixel_size_nm
    for kind, path in zip(_KINDS, tiffs, strict=True):
        save_rendering(records, path, size, kind, z_step_nm=image.z_step_nm, overwrite=overwrite)
    write_bytes(png, before_and_after(result, size), overwrite=overwrite)
