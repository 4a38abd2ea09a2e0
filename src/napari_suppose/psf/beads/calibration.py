"""Measuring a PSF on beads."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_suppose import checks
from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.beads import joint, selection
from napari_suppose.psf.beads.finding import MAX_SPOTS
from napari_suppose.psf.beads.misfit import mean_residual, misfit_of, relative_error
from napari_suppose.psf.beads.selection import Candidate, kept
from napari_suppose.psf.frame import BlankImage, prepare
from napari_suppose.psf.measured import NOT_NEEDED, Bead, Calibration
from napari_suppose.psf.model import PSF

# More beads than these, or than fill this many pixels, add time and no accuracy.
_JOINT_BEADS, _JOINT_PIXELS = 200, 120_000
_FEW_BEADS = 3
_POOR_FIT, _NO_FIT = 0.15, 0.35
_FEW_OF_THE_SPOTS = 0.1
_NOT_BEADS = "If this is not an image of beads, estimate the PSF from its thinnest details instead."
_ADVICE = {
    "border": "Use an image with beads further from its edge.",
    "crowded": "Use a more dilute sample.",
    "faint": "Use a longer exposure, and check that the marks lie on beads.",
    "misshapen": "Use beads that are well apart and in focus.",
    "saturated": "Use a shorter exposure.",
}


class NoUsableBead(SupposeError):
    """There are spots, but each has been dropped. `beads` says why."""

    beads: tuple[Bead, ...] = ()


def find_beads(array: Any) -> tuple[Floats, float, int | None]:
    """The (n, 2) positions of an image's spots, their usual FWHM, and a z-stack's best plane."""
    frame = prepare(array)
    beads, fwhm = selection.judge_image(frame, 0, None)
    if not beads:
        raise _no_beads()
    return np.array([bead.position for bead in beads]), fwhm, frame.index


def fit_beads(
    arrays: Sequence[Sliceable],
    marks: Sequence[Any],
    size: float | None,
    diameter: float,
    saturation: float | None,
    names: Sequence[str],
) -> Calibration:
    """`fit_psf` for images. `size` is a pixel's in nm, and `diameter` the beads' in pixels."""
    beads: list[Candidate] = []
    planes: list[int | None] = []
    warnings = []
    for image, (each, marked) in enumerate(zip(arrays, marks, strict=True)):
        name = "array" if len(arrays) == 1 else f"image {image + 1}"
        name = names[image] if image < len(names) else name
        points = _positions(marked)
        try:
            frame = prepare(each, name, saturation)
        except BlankImage:
            if len(arrays) == 1:
                raise
            planes.append(None)
            warnings.append(f"No beads were found in {name}, which is blank.")
            continue
        planes.append(frame.index)
        found, _ = selection.judge_image(frame, image, points)
        beads += found
        if not found:
            warnings.append(f"No beads were found in {name}.")
        depth = math.prod(each.shape[:-2])
        if found and depth > 2 and frame.index in (0, depth - 1):
            warnings.append(
                f"The sharpest plane, {frame.index}, is at the end of its stack, so the focus may "
                "lie outside it. Take a stack that passes through the focus."
            )
    if not beads:
        raise _no_beads(marked=any(marked is not None for marked in marks))
    selection.judge_together(beads)
    calibration = _calibrate(beads, size, diameter)
    return replace(calibration, planes=tuple(planes), warnings=(*calibration.warnings, *warnings))


def _calibrate(beads: list[Candidate], size: float | None, diameter: float) -> Calibration:
    if not kept(beads):
        raise _none_usable(beads)
    shape = selection.usual_covariance(kept(beads))
    PSF.gaussian(FWHM_PER_SIGMA * np.sqrt(np.diag(shape)))  # refuses a width past the limits
    window = math.pi * joint.window_radius(shape) ** 2
    enough = int(np.clip(_JOINT_PIXELS / window, 5, _JOINT_BEADS))
    spread_out = np.random.default_rng(0).permutation(len(left := kept(beads)))
    for index in spread_out[enough:]:
        left[index].drop(NOT_NEEDED, f"{enough} beads are enough")

    fit = joint.fit_jointly(used := kept(beads), shape)
    misfit = misfit_of(fit)
    usual = max(float(np.quantile(misfit.excess, 0.5, method="lower")), 0)
    for bead, excess, scatter in zip(used, misfit.excess, misfit.scatter, strict=True):
        if excess - 5 * scatter > max(6 * usual, 0.08**2):
            bead.drop("misshapen", f"{math.sqrt(excess):.0%} off the shape of the others")
    if len(kept(beads)) < len(used):
        fit = joint.fit_jointly(used := kept(beads), shape)
        misfit = misfit_of(fit)
    for bead, shift in zip(used, fit.patches.shifts, strict=True):
        bead.position = np.round(bead.position) + shift

    if (error := relative_error(fit, misfit)) > _NO_FIT:
        for bead in kept(beads):
            bead.drop("misshapen", "no PSF fits it")
        raise _none_usable(beads)

    origin = f"measured on {len(used)} bead{'s' * (len(used) != 1)}"
    seen = psf = PSF(fit.profile, error, None, size, origin)
    if diameter and size:
        _check_bead_size(diameter, seen, size)
        origin += f", corrected for their diameter of {diameter * size:g} nm"
        psf = replace(seen, profile=joint.without_bead(fit.profile, diameter), origin=origin)
    to_sample = float(seen.sample(np.zeros(1), np.zeros(1))[0, 0])  # the profile's centre is 1
    psf = replace(psf, residual=to_sample * mean_residual(fit, psf.radius))
    counts = fit.patches.mask > 0
    return Calibration(
        psf=psf,
        beads=tuple(bead.as_bead() for bead in beads),
        offsets=np.stack(fit.patches.offsets, axis=2)[counts],
        values=to_sample * (fit.model + fit.residual)[counts],
        warnings=(*psf.warnings, *_doubts(psf, beads)),
        uncorrected=None if psf.profile is seen.profile else seen,
    )


def _doubts(psf: PSF, beads: Sequence[Candidate]) -> list[str]:
    doubts = []
    n_used = sum(bead.reason in ("", NOT_NEEDED) for bead in beads)
    if n_used < _FEW_OF_THE_SPOTS * len(beads):
        doubts.append(
            f"Only {n_used} of {len(beads)} spots could be used, and those may not be single "
            f"beads. {_ADVICE['crowded']} {_NOT_BEADS}"
        )
    elif n_used < _FEW_BEADS:
        doubts.append(
            f"Only {n_used} bead{' was' if n_used == 1 else 's were'} used, so a clump could pass "
            "unnoticed. Pool more images if you can."
        )
    if psf.error > _POOR_FIT:
        doubts.append(
            f"The beads differ from the fitted PSF by {psf.error:.0%}, so it will sharpen little. "
            "Check that they are single beads: well apart, in focus and bright enough."
        )
    return doubts


def _positions(marked: Any) -> Floats | None:
    if marked is None:
        return None
    try:
        points = np.atleast_2d(np.array(marked, dtype=float))
    except (TypeError, ValueError):
        points = np.full((1, 1), np.nan)
    if not points.size:
        return np.empty((0, 2))
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not (np.abs(points) < 1e9).all():
        raise SupposeError(
            f"positions is {checks.shown(marked)}. Give a finite row and column for each bead."
        )
    if len(points) > MAX_SPOTS:
        raise SupposeError(
            f"positions holds {len(points):,} beads, but the limit is {MAX_SPOTS:,} an image. "
            "A few dozen are enough."
        )
    return points[:, -2:]


def _check_bead_size(diameter: float, seen: PSF, pixel_size_nm: float) -> None:
    # At this size the bead makes a third of the image's variance, and errors in it take over.
    if diameter > 1.1 * min(seen.fwhm):
        raise SupposeError(
            f"bead_diameter_nm is {diameter * pixel_size_nm:g}, but the beads' images are only "
            f"{min(seen.fwhm) * pixel_size_nm:.0f} nm wide, so they say little of the PSF. Check "
            "the diameter and the pixel size, or use smaller beads."
        )


def _no_beads(marked: bool = False) -> SupposeError:
    return SupposeError(
        "No beads were found at the given positions. Mark each bead near its centre."
        if marked
        else "No beads were found: no round spot stands clear of the noise and is wider than a "
        "pixel. Choose an image of bright beads on a dark background, or get the PSF another way."
    )


def _none_usable(beads: Sequence[Candidate]) -> NoUsableBead:
    reasons = Counter(bead.reason for bead in beads).most_common()
    error = NoUsableBead(
        f"No bead can be used ({', '.join(f'{count} {reason}' for reason, count in reasons)}). "
        f"{_ADVICE.get(reasons[0][0], 'Use another image.')} {_NOT_BEADS}"
    )
    error.beads = tuple(bead.as_bead() for bead in beads)
    return error
