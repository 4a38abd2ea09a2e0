"""Which spots are single, whole, well-lit beads, and why the others are not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from napari_suppose.arrays import Floats
from napari_suppose.geometry.axes import FWHM_PER_SIGMA
from napari_suppose.psf.beads import finding
from napari_suppose.psf.field import Variation, fit_variation
from napari_suppose.psf.frame import Frame, with_plateaus, without_spikes
from napari_suppose.psf.limits import MIN_FWHM
from napari_suppose.psf.measured import Bead
from napari_suppose.psf.spots import Spot, fit_spots

BORDER = 1.5  # in FWHM, from the edge of the image
CROWDED = 2.5  # in FWHM, from the next spot
_AROUND = 14.0  # in FWHM: spots within this distance may light the pixels around a bead
_MIN_SNR = 7.0  # a height of this many standard errors gives a width to about 15%
_FAINT = 0.2  # of the usual height in its image
_CLUMP = 1.18  # times the usual width, in any direction
_BRIGHT_CLUMP = (1.06, 1.7)  # times the usual width, if also so many times the usual light
_NARROW = 0.7
ELONGATED = 3.0  # its length over its width: past any astigmatism that is worth deconvolving


@dataclass(eq=False)
class Candidate:
    """A spot on its way to being used as a bead, or dropped."""

    spot: Spot
    frame: Frame
    image: int
    position: Floats
    """Its row and column, after its plane once that is found in a stack."""
    others: Floats
    """(n, 2): where the spots around it are."""
    reason: str = ""
    detail: str = ""
    stretch: Floats = field(default_factory=lambda: np.eye(2))
    """How the PSF at its place is stretched from that of the field's middle."""

    @property
    def covariance(self) -> Floats:
        """The covariance that the spot would have in the middle of the field."""
        undo = np.linalg.inv(self.stretch)
        return np.asarray(undo @ self.spot.covariance @ undo)

    def drop(self, reason: str, detail: str) -> None:
        """Mark the spot as dropped, unless it has been dropped for another reason."""
        if not self.reason:
            self.reason, self.detail = reason, detail

    def as_bead(self, widening: float = 1.0) -> Bead:
        """Return the verdict. `widening` turns the width of a Gaussian into that of the PSF."""
        fitted = self.spot.snr >= _MIN_SNR / 2 and self.spot.missing < 0.6
        return Bead(
            position=tuple(float(along) for along in self.position),
            used=not self.reason,
            reason=self.reason,
            detail=self.detail,
            image=self.image,
            fwhm=widening * self.spot.fwhm if fitted else math.nan,
            height=self.spot.height * self.frame.counts if fitted else math.nan,
        )


def judge_image(frame: Frame, image: int, marked: Floats | None) -> tuple[list[Candidate], float]:
    """Judge each of an image's spots, or the `marked` ones. Return them and their usual FWHM."""
    if marked is not None and not len(marked):
        return [], math.nan
    peaks = finding.spots_of_any_size(frame)
    sigma = _usual_sigma(frame, peaks, marked)
    if photon := finding.photon_size(peaks):
        # A point detector draws each photon as a speck, and there are more of those than beads.
        # Their heights scatter widely, so the noise is reckoned in large ones.
        grainy = replace(frame, step=2.5 * photon)
        if wider := _usual_sigma(grainy, finding.spots_of_any_size(grainy, finest=1), marked):
            frame, sigma = grainy, wider
    if sigma is None or FWHM_PER_SIGMA * sigma < MIN_FWHM:
        return [], math.nan
    fwhm = FWHM_PER_SIGMA * sigma
    frame = with_plateaus(without_spikes(frame, fwhm), peaks.positions, fwhm)
    return _candidates(frame, image, sigma, marked), fwhm


def _usual_sigma(frame: Frame, peaks: finding.Peaks, marked: Floats | None) -> float | None:
    """Return the usual width of the spots, or of the `marked` ones; None if there are none."""
    if marked is not None and len(peaks):
        peaks = peaks[KDTree(marked).query(peaks.positions)[0] <= 2.5 * peaks.sigma + 2]
    if not len(peaks):
        return None
    sigma = finding.typical_sigma(peaks)
    alike = peaks[np.abs(np.log(peaks.sigma / sigma)) < 0.4][:30]
    for _ in range(2):
        spots = fit_spots(frame, alike.positions, sigma)
        sigma = float(np.median([s.sigma for s in [s for s in spots if not s.saturated] or spots]))
    return sigma


def _candidates(frame: Frame, image: int, sigma: float, marked: Floats | None) -> list[Candidate]:
    peaks, fwhm = finding.spots_of_size(frame, sigma), FWHM_PER_SIGMA * sigma
    if marked is None:
        marked = peaks.positions[: finding.MAX_SPOTS]
        marked = marked[np.lexsort(marked.T[::-1])]
    tree = KDTree(peaks.positions)
    # A click is seldom on the very centre.
    away, nearest = tree.query(marked, distance_upper_bound=max(fwhm, 3.0))
    on_peak, starts = np.isfinite(away), np.clip(marked, 0, np.subtract(frame.values.shape, 1))
    starts[on_peak] = peaks.positions[nearest[on_peak]]

    found: list[Candidate] = []
    for index, spot in enumerate(fit_spots(frame, starts, sigma)):
        around = [
            i for i in tree.query_ball_point(starts[index], _AROUND * fwhm) if i != nearest[index]
        ]
        if on_peak[index]:
            around = [
                i for i in around if peaks.strength[i] > 0.08 * peaks.strength[nearest[index]]
            ]
        if on_peak[index]:
            # A neighbour can pull the fit off its spot; a flat top has its peaks along the rim.
            pulled = np.hypot(*(spot.position - starts[index])) > max(sigma, 1.0)
            position = starts[index] if pulled and not spot.saturated else spot.position
        else:
            position = spot.position if spot.snr >= _MIN_SNR else marked[index]
        found.append(bead := Candidate(spot, frame, image, position, peaks.positions[around]))
        if on_peak[index] and nearest[index] in nearest[:index]:
            bead.drop("duplicate", "this bead is marked already")
        _judge_alone(bead, fwhm)
    return found


def _judge_alone(bead: Candidate, fwhm: float) -> None:
    spot, size = bead.spot, np.array(bead.frame.values.shape)
    to_edge = min(*(bead.position + 0.5), *(size - 0.5 - bead.position))
    to_next = np.linalg.norm(bead.others - bead.position, axis=1).min(initial=np.inf)
    if to_edge < BORDER * fwhm:
        where = f"{to_edge:.0f} px from the edge" if to_edge >= 0 else "outside the image"
        bead.drop("border", where)
    if spot.missing > 0.35:
        bead.drop("missing pixels", f"{spot.missing:.0%} of its core is NaN")
    if spot.saturated:
        bead.drop("saturated", f"{spot.saturated} px at the camera's limit")
    if to_next < CROWDED * fwhm:
        bead.drop("crowded", f"another spot is {to_next:.0f} px away")
    if spot.snr < _MIN_SNR:
        bead.drop("faint", "hardly above the noise")


def drop_elongated(beads: Sequence[Candidate]) -> None:
    """Drop the spots that are streaks. It is for 2-D: from above, a leaning bead is one."""
    for bead in beads:
        width, length = np.sqrt(np.linalg.eigvalsh(bead.spot.covariance))
        if length > ELONGATED * width:
            bead.drop("elongated", f"{length / width:.1f} times as long as it is wide")


def variation_of(beads: Sequence[Candidate]) -> Variation | None:
    """Fit how the width of the spots varies over the field; None if it does not."""
    spots = kept(beads)
    if len({bead.frame.values.shape for bead in spots}) != 1:
        return None
    return fit_variation(
        np.array([bead.position for bead in spots]),
        np.array([bead.spot.covariance for bead in spots]),
        np.array([bead.spot.width_error for bead in spots]),
        spots[0].frame.values.shape,
    )


def judge_together(beads: Sequence[Candidate]) -> None:
    """Drop the beads that are unlike the rest. Brightness is compared within an image."""
    usual_light = {}
    for image in {bead.image for bead in kept(beads)}:
        own = [bead for bead in kept(beads) if bead.image == image]
        # Weighed by snr, so that a dust of faint specks does not set the standard.
        usual = np.quantile(
            [bead.spot.height for bead in own],
            0.5,
            weights=[math.log(bead.spot.snr) for bead in own],
            method="inverted_cdf",
        )
        for bead in own:
            if (share := bead.spot.height / usual) < _FAINT:
                bead.drop("faint", f"{share:.0%} as bright as the others")
        usual_light[image] = np.median([_light(bead) for bead in _narrower(kept(own))])
    if not (left := kept(beads)):
        return
    usual_shape = usual_covariance(left)
    for bead in left:
        spot = bead.spot
        least, most = np.sqrt(linalg.eigvalsh(bead.covariance, usual_shape))
        light = _light(bead) / usual_light[bead.image]
        surely = most - 3 * spot.width_error
        if surely > _CLUMP:
            bead.drop("clump", f"{most:.2f} times as wide as the others")
        elif surely > _BRIGHT_CLUMP[0] and light > _BRIGHT_CLUMP[1]:
            bead.drop("clump", f"wider, and {light:.1f} times as bright as the others")
        elif least + 2 * spot.width_error < _NARROW:
            bead.drop("too narrow", f"{least:.2f} times as wide as the others")


def kept(beads: Sequence[Candidate]) -> list[Candidate]:
    return [bead for bead in beads if not bead.reason]


def usual_covariance(beads: Sequence[Candidate]) -> Floats:
    """Return the shape of a single bead, even where half of the spots are clumps."""
    shapes = np.array([bead.covariance for bead in _narrower(beads)])
    # The member nearest to the median: the median itself need not be an ellipse.
    return np.asarray(shapes[np.abs(shapes - np.median(shapes, axis=0)).sum(axis=(1, 2)).argmin()])


def _narrower(beads: Sequence[Candidate]) -> list[Candidate]:
    """Return the beads that are not clearly wider than the narrowest third."""
    widths = np.array([np.trace(bead.covariance) ** 0.5 for bead in beads])
    limit = np.quantile(widths, 0.3, method="nearest")
    errors = np.array([bead.spot.width_error for bead in beads])
    return [b for b, ok in zip(beads, widths <= limit * (1.08 + 2 * errors), strict=True) if ok]


def _light(bead: Candidate) -> float:
    return bead.spot.height * bead.spot.sigma**2
