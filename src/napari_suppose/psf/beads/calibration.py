"""Measuring a PSF on beads."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_suppose import checks
from napari_suppose.arrays import Floats, Sliceable
from napari_suppose.errors import SupposeError
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.beads import joint, selection, stack
from napari_suppose.psf.beads.diameter import check_diameter, table_without_bead, without_bead
from napari_suppose.psf.beads.finding import MAX_SPOTS
from napari_suppose.psf.beads.misfit import mean_residual, misfit_of, relative_error
from napari_suppose.psf.beads.rings import with_rings
from napari_suppose.psf.beads.selection import Candidate, kept
from napari_suppose.psf.field import NOTABLE, Variation
from napari_suppose.psf.frame import BlankImage, Frame, as_array, prepare
from napari_suppose.psf.limits import check_widths
from napari_suppose.psf.measured import NOT_NEEDED, Bead, Calibration
from napari_suppose.psf.model import PSF, Basis
from napari_suppose.psf.spots import fit_spots

# More beads than these, or than fill this many pixels, add time and no accuracy.
_JOINT_BEADS, _JOINT_PIXELS = 200, 120_000
_FEW_BEADS = 3
_POOR_FIT, _NO_FIT = 0.15, 0.35
_FEW_OF_THE_SPOTS = 0.1
# Of a Gaussian's: real beads gave 0.75 to 1.1, and those that had lost a fifth of their height 0.4.
_FLAT_TOP = 0.6
_NOT_BEADS = "If this is not an image of beads, estimate the PSF from the image itself."
_ADVICE = {
    "border": "Use an image with beads further from its edge.",
    "crowded": "Use a more dilute sample.",
    "cut off": "Take a stack that reaches further above and below the focus.",
    "faint": "Use a longer exposure, and check that the marks lie on beads.",
    "misshapen": "Use beads that are well apart and in focus.",
    "saturated": "Use a shorter exposure.",
}


class NoUsableBead(SupposeError):
    """There are spots, but each has been dropped. `beads` says why."""

    beads: tuple[Bead, ...] = ()


@dataclass(frozen=True)
class BeadOptions:
    """The arguments of `fit_psf`, checked."""

    ndim: int = 2
    pixel_size_nm: float | None = None
    z_step_nm: float | None = None
    diameter_nm: float = 0.0
    saturation: float | None = None
    varying: bool = False


def find_beads(array: Any, ndim: int = 2) -> tuple[Floats, float, int | None]:
    """Return the (n, 2) positions of an image's spots, their FWHM, and a stack's best plane.

    With `ndim` 3 they are those of all the planes, and there is no best one.
    """
    frame = _frame(as_array(array, "array"), "array", BeadOptions(ndim))
    beads, fwhm = selection.judge_image(frame, 0, None)
    if not beads:
        raise _no_beads()
    return np.array([bead.position for bead in beads]), fwhm, frame.index


def fit_beads(
    arrays: Sequence[Sliceable], marks: Sequence[Any], names: Sequence[str], options: BeadOptions
) -> Calibration:
    """Measure the PSF on images or stacks of beads. This is `fit_psf` once its input is checked."""
    beads, planes, warnings = _gather(arrays, marks, names, options)
    if options.ndim == 3:
        selection.judge_together(beads)
        calibration = _in_volume(arrays, beads, options)
    else:
        calibration = _in_plane(arrays, beads, options)
    return replace(calibration, planes=tuple(planes), warnings=(*calibration.warnings, *warnings))


def _frame(array: Sliceable, name: str, options: BeadOptions) -> Frame:
    return (stack.from_above if options.ndim == 3 else prepare)(array, name, options.saturation)


def _gather(
    arrays: Sequence[Sliceable], marks: Sequence[Any], names: Sequence[str], options: BeadOptions
) -> tuple[list[Candidate], list[int | None], list[str]]:
    """Return the spots of all the images, the plane that was used of each, and what is doubtful."""
    beads: list[Candidate] = []
    planes: list[int | None] = []
    warnings = []
    for image, (each, marked) in enumerate(zip(arrays, marks, strict=True)):
        name = "array" if len(arrays) == 1 else f"image {image + 1}"
        name = names[image] if image < len(names) else name
        points = _positions(marked)
        try:
            frame = _frame(each, name, options)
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
                "The sharpest plane is at the end of its stack, so the focus may lie outside it. "
                "Take a stack that passes through the focus."
            )
    if not beads:
        raise _no_beads(marked=any(marked is not None for marked in marks))
    return beads, planes, warnings


def _in_volume(
    arrays: Sequence[Sliceable], beads: list[Candidate], options: BeadOptions
) -> Calibration:
    mean = stack.average(arrays, beads) if kept(beads) else None
    for bead in beads:
        bead.position = np.r_[[math.nan] * (3 - len(bead.position)), bead.position]
    if mean is None or mean.error > _NO_FIT:
        raise _none_usable(beads)
    size, step = options.pixel_size_nm, options.z_step_nm
    seen = psf = PSF(
        mean.profile, mean.error, None, size, f"{_origin(beads)} in 3-D", step, basis=Basis.BEADS
    )
    if options.diameter_nm and size and step:
        check_diameter(options.diameter_nm / size, min(seen.fwhm[1:]), size)
        cells = options.diameter_nm / np.multiply((step, size, size), mean.profile.steps)
        sharp = np.maximum(table_without_bead(mean.profile.values, cells), 0)
        profile = replace(mean.profile, values=np.round(sharp / sharp.max(), 7))
        psf = replace(seen, profile=profile, origin=seen.origin + _corrected(options))
    return Calibration(
        psf=psf,
        beads=_verdicts(beads, seen),
        offsets=mean.offsets,
        values=mean.values * seen.sample(*np.zeros((3, 1))).item(),
        warnings=(*psf.warnings, *_doubts(psf, beads)),
        uncorrected=None if psf is seen else seen,
    )


def _verdicts(beads: Sequence[Candidate], seen: PSF) -> tuple[Bead, ...]:
    """Return the beads, with widths that are the FWHM of the PSF's own shape.

    Each was fitted as a Gaussian, whose FWHM is some 4% under that of an Airy pattern. The same
    fit of the PSF gives the factor.
    """
    flat = seen.in_focus
    kernel = flat.kernel
    everywhere = np.ones(kernel.shape, bool)
    frame = Frame(kernel / kernel.max(), everywhere, ~everywhere, None, 1.0, 0.0, None)
    fwhm = math.sqrt(seen.fwhm[-2] * seen.fwhm[-1])
    (gaussian,) = fit_spots(frame, np.array([flat.radius]), fwhm / FWHM_PER_SIGMA)
    widening = fwhm / (
        FWHM_PER_SIGMA * float(np.prod(np.diag(np.linalg.inv(gaussian.covariance)))) ** -0.25
    )
    return tuple(bead.as_bead(widening) for bead in beads)


def _origin(beads: Sequence[Candidate]) -> str:
    count = len(kept(beads))
    return f"measured on {count} bead{'s' * (count != 1)}"


def _corrected(options: BeadOptions) -> str:
    return f", corrected for their diameter of {options.diameter_nm:g} nm"


def _in_plane(
    arrays: Sequence[Sliceable], beads: list[Candidate], options: BeadOptions
) -> Calibration:
    varying, warnings = options.varying, []
    if varying and len({each.shape[-2:] for each in arrays}) > 1:
        raise SupposeError(
            "The images differ in size, so their beads cannot be placed in one field. Pool only "
            "whole frames of one camera for a PSF that varies."
        )
    selection.drop_elongated(beads)
    variation = selection.variation_of(beads)
    span = variation.span if variation else 1.0
    if varying and variation:
        for bead in beads:
            bead.stretch = variation.stretch(bead.position)
    elif varying:
        warnings.append(
            "The beads show no smooth change over the field, or are too few to show one, so one "
            "PSF serves all of it."
        )
    elif span > NOTABLE:
        warnings.append(
            f"The PSF's width changes by up to {span - 1:.0%} over the field. Fit one that varies."
        )
    selection.judge_together(beads)
    calibration = _fitted(beads, options, variation if varying else None)
    return replace(calibration, warnings=(*calibration.warnings, *warnings), variation=variation)


def _fitted(
    beads: list[Candidate], options: BeadOptions, variation: Variation | None
) -> Calibration:
    if not kept(beads):
        raise _none_usable(beads)
    shape = selection.usual_covariance(kept(beads))
    check_widths(FWHM_PER_SIGMA * np.sqrt(np.diag(shape)))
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
    misfit = misfit_of(fit := with_rings(fit, used))
    for bead, shift in zip(used, fit.patches.shifts, strict=True):
        bead.position = np.round(bead.position) + shift

    if (error := relative_error(fit, misfit)) > _NO_FIT:
        raise _none_usable(beads)

    size = options.pixel_size_nm
    origin = _origin(beads) + " across the field" * (variation is not None)
    seen = psf = PSF(fit.profile, error, None, size, origin, variation=variation, basis=Basis.BEADS)
    if options.diameter_nm and size:
        check_diameter(options.diameter_nm / size, min(seen.fwhm), size)
        profile = without_bead(fit.profile, options.diameter_nm / size)
        psf = replace(seen, profile=profile, origin=origin + _corrected(options))
    to_sample = float(seen.sample(*np.zeros((2, 1)))[0, 0] / seen.profile(*np.zeros((2, 1)))[0])
    psf = replace(psf, residual=to_sample * mean_residual(fit, psf.radius))
    counts = fit.patches.mask > 0
    return Calibration(
        psf=psf,
        beads=_verdicts(beads, seen),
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
    if _peakedness(psf) < _FLAT_TOP:
        doubts.append(
            "The beads have flat tops, so the PSF is probably too wide. They may be out of focus, "
            "too large, or clipped by the camera before a dark or flat-field correction. Use a "
            "shorter exposure, or smaller beads."
        )
    if psf.error > _POOR_FIT:
        doubts.append(
            f"The beads differ from the fitted PSF by {psf.error:.0%}, so it will sharpen little. "
            "Check that they are single beads: well apart, in focus and bright enough."
        )
    return doubts


def _peakedness(psf: PSF) -> float:
    """Return how far the PSF falls over the inner half of its FWHM, relative to a Gaussian."""
    quarters = (np.array([-0.25, 0, 0.25]) * fwhm for fwhm in psf.fwhm[-2:])
    top = psf.sample(*[np.zeros(1)] * (psf.ndim - 2), *quarters).reshape(3, 3)
    return float((1 - top[[0, 1, 1, 2], [1, 0, 2, 1]].mean() / top[1, 1]) / (1 - 0.5**0.25))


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


def _no_beads(marked: bool = False) -> SupposeError:
    return SupposeError(
        "No beads were found at the given positions. Mark each bead near its centre."
        if marked
        else "No beads were found: no round spot stands clear of the noise and is wider than a "
        "pixel. Choose an image of bright beads on a dark background, or get the PSF another way."
    )


def _none_usable(beads: Sequence[Candidate]) -> NoUsableBead:
    for bead in kept(beads):
        bead.drop("misshapen", "no PSF fits it")
    reasons = Counter(bead.reason for bead in beads).most_common()
    error = NoUsableBead(
        f"No bead can be used ({', '.join(f'{count} {reason}' for reason, count in reasons)}). "
        f"{_ADVICE.get(reasons[0][0], 'Use another image.')} {_NOT_BEADS}"
    )
    error.beads = tuple(bead.as_bead() for bead in beads)
    return error
