"""`refine_psf`: the aberration of a 3-D PSF, measured on the stack that it is to sharpen.

Only the wavefront is searched, never the width: a narrower PSF always explains an image at least
as well. Any aberration blurs, so the search errs towards the PSF that it was given.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeAlias, TypeVar

from napari_suppose.errors import SupposeError
from napari_suppose.psf.diffraction import Diffraction
from napari_suppose.psf.frame import MIN_SIDE, as_array
from napari_suppose.psf.model import PSF, Basis
from napari_suppose.psf.optics import INDICES, MAX_DEPTH_NM
from napari_suppose.psf.profiles import Profile
from napari_suppose.psf.table import Sampled
from napari_suppose.psf.trial import Score, Trial

REFINED_ERROR = 0.1
"""The relative error that is stated for a PSF whose aberration was found on a stack.

A lens that shows these few terms has others too: real beads stay further from it than this.
"""
_GAIN = 0.015  # of the cost: what a change must take away to be kept
_COMPLEXITY = 2.0  # its weight; tuned on 15 simulated stacks, none of them in the benchmark
_STEP = 0.04  # in waves RMS
_MOST_STEPS = 6
_FIRST_DEPTH_NM = 3000.0
_NOT_ROUND = ("astigmatism", "oblique_astigmatism", "coma_x", "coma_y")

_Cost: TypeAlias = Callable[[Profile], float]
_Shape = TypeVar("_Shape", Diffraction, Sampled)


def refine_psf(stack: Any, psf: PSF, *, cancel: threading.Event | None = None) -> PSF:
    """Return the 3-D PSF that a stack bears out.

    A PSF from the optics is given the spherical aberration, of either sign, that the stack shows;
    a widefield one gets astigmatism and coma too. A PSF from beads is tried the other way up.

    Parameters
    ----------
    stack : array of shape (z, y, x)
        One channel at one time. Of a lazy array, at most 24 planes and one column are read.
    psf : PSF
        In the stack's own voxels.
    cancel : threading.Event, optional
        Set it to stop the search and get `psf` back.

    Returns
    -------
    PSF
        One that is centred on its best focus, whose `refinement` says what was found. It is `psf`
        itself if the stack cannot tell, if nothing is gained, or if `psf` is of another kind.

    Examples
    --------
    >>> psf = PSF.from_optics(1.4, 520, 65, z_step_nm=200)
    >>> result = deconvolve(stack, refine_psf(stack, psf))
    """
    if not isinstance(psf, PSF):
        raise SupposeError("psf is not a PSF. Give the stack first, and then its 3-D PSF.")
    stack = as_array(stack, "stack")
    if psf.ndim != 3 or psf.basis not in (Basis.OPTICS, Basis.BEADS):
        return psf
    if len(stack.shape) != 3:
        raise SupposeError(
            f"stack has shape {stack.shape}. Give one z-stack of one channel, as z, y and x."
        )
    if stack.shape[0] < MIN_SIDE or min(stack.shape[1:]) < 2 * MIN_SIDE:
        return psf
    if (trial := Trial.of(stack, psf.fwhm)) is None:
        return psf
    cancel = cancel or threading.Event()

    @cache
    def score(profile: Profile) -> Score:
        return Score(math.inf, 0) if cancel.is_set() else trial.score(profile)

    def deviance(profile: Profile) -> float:
        return score(profile).deviance

    def with_complexity(profile: Profile) -> float:
        return deviance(profile) + _COMPLEXITY * score(profile).complexity

    given, best = psf.profile, psf.profile
    error, finding = psf.error, "that the planes run the other way than the beads' did"
    if isinstance(given, Sampled):
        best = _better(deviance, given, given.upside_down())
    elif isinstance(given, Diffraction):
        best = found = _aberrated(given, deviance, with_complexity)
        error, finding = max(error, REFINED_ERROR), _describe(given, found)
    if best is given or cancel.is_set():
        return psf
    return replace(
        psf,
        profile=best,
        error=error,
        origin=f"{psf.origin}, and refined on the stack, which showed {finding}",
        refinement=f"The stack shows {finding}.",
    )


def _aberrated(given: Diffraction, deviance: _Cost, with_complexity: _Cost) -> Diffraction:
    """Return the profile with each aberration that the stack clearly shows."""
    # With too little spherical aberration a PSF fits nearly as well, by smearing the specimen along
    # z. Its complexity shows that, but would favour any wider PSF if no cone contradicted it.
    if given.modality == "widefield":
        found = _with_spherical(with_complexity, given)
        for term in _NOT_ROUND:
            found = _better(deviance, found, _least(deviance, partial(_added, found, term)))
        return found
    if given.sample_index == given.immersion_index:
        return _with_spherical(deviance, given)
    # The deviance alone would talk a known depth down, so only its direction is tried.
    return _better(deviance, given, replace(given, upside_down=not given.upside_down))


def _with_spherical(cost: _Cost, given: Diffraction) -> Diffraction:
    """Return the profile with the spherical aberration that clearly lowers the cost, if any."""
    spherical = _least(cost, partial(_added, given, "spherical"))
    best = _better(cost, given, spherical)
    # One Zernike term is too coarse for a sample of another index, which has its own model.
    known = given.sample_index != given.immersion_index
    medium = given.sample_index if known else _other_medium(given.immersion_index)
    if known or best is not given:
        ways = [replace(given, sample_index=medium, upside_down=way) for way in (False, True)]
        if not known:
            ways = [replace(way, depth_nm=_FIRST_DEPTH_NM) for way in ways]
        deep = _least(cost, partial(_deepened, min(ways, key=cost)))
        if _better(cost, best, deep) is deep:
            best = _better(cost, deep, _least(cost, partial(_added, deep, "spherical")))
    return best


def _other_medium(immersion_index: float) -> float:
    """Return the likeliest index of a sample that does not match the immersion."""
    return INDICES["glycerol" if abs(immersion_index - INDICES["water"]) < 0.03 else "water"]


def _added(profile: Diffraction, term: str, steps: float) -> Diffraction:
    """Return the profile with so many steps more of one Zernike term."""
    amount = getattr(profile.aberration, term) + round(steps * _STEP * profile.wavelength_nm, 1)
    return replace(profile, aberration=replace(profile.aberration, **{term: amount}))


def _deepened(profile: Diffraction, steps: float) -> Diffraction:
    """Return the profile of a point that lies so many steps deeper, each of a factor 1.6."""
    return replace(profile, depth_nm=min(round(profile.depth_nm * 1.6**steps), MAX_DEPTH_NM))


def _least(cost: _Cost, family: Callable[[float], Diffraction]) -> Diffraction:
    """Walk downhill from `family(0)` in whole steps, and end on the vertex of a parabola."""
    at = 0
    while True:
        before, here, after = (cost(family(at + step)) for step in (-1, 0, 1))
        if here <= min(before, after) or abs(at) == _MOST_STEPS:
            break
        at += -1 if before < after else 1
    curvature = before + after - 2 * here
    move = (before - after) / (2 * curvature) if 0 < curvature < math.inf else 0.0
    if not 0.1 < abs(move) <= 0.5:
        return family(at)
    return min(family(at), family(at + move), key=cost)


def _better(cost: _Cost, kept: _Shape, other: _Shape) -> _Shape:
    """Return `other` if it clearly costs less than `kept`."""
    return other if cost(other) < (1 - _GAIN) * cost(kept) else kept


def _describe(given: Diffraction, found: Diffraction) -> str:
    """Describe the aberration, in words that follow "The stack shows"."""
    parts = []
    if (found.depth_nm, found.upside_down) != (given.depth_nm, given.upside_down):
        parts.append(
            f"spherical aberration as of a depth of {found.depth_nm / 1000:.2g} µm in an index of "
            f"{found.sample_index:.3g}, with the planes running "
            f"{'towards' if found.upside_down else 'away from'} the coverslip"
        )
    terms, wave = found.aberration, found.wavelength_nm
    if spherical := terms.spherical * (-1 if found.upside_down else 1):
        parts.append(
            f"{spherical / wave:+.2f} waves {'more' if parts else 'of spherical aberration'}"
        )
    if astigmatism := math.hypot(terms.astigmatism, terms.oblique_astigmatism):
        parts.append(f"{astigmatism / wave:.2f} waves of astigmatism")
    if coma := math.hypot(terms.coma_x, terms.coma_y):
        parts.append(f"{coma / wave:.2f} waves of coma")
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))
