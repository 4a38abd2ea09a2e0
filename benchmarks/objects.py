"""Counting and measuring puncta of known place and light, in the result and in the original."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, signal, spatial, special
from skimage.feature import peak_local_max

from napari_suppose import PSF, colocalise, deconvolve, find_objects

REPORTED = 2000
"""The first seed. The thresholds of `find_objects` were tuned on those below it."""
FIELDS, READ_NOISE = 12, 2.0
GAPS = (0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4, 1.5)
OFFSETS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0)
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class Field:
    image: np.ndarray
    places: np.ndarray
    light: np.ndarray
    psf: PSF
    noise: float
    """Of the background."""


def scattered(shape, fwhm, rng, closest=1.0, room=12.0):
    """One spot to `room` squares or cubes of a FWHM, with none closer than `closest` FWHM."""
    extent, places = np.divide(shape, fwhm), []
    while len(places) < np.prod(extent - 2) / room:
        place = rng.uniform(1, extent - 1)
        if all(math.dist(place, other) >= closest for other in places):
            places.append(place)
    return np.array(places) * fwhm - 0.5


def paired(shape, fwhm, gap, rng):
    """Pairs `gap` FWHM apart within a plane, at any angle, one to a cell six FWHM wide."""
    cells = np.indices([int(size / width / 6) for size, width in zip(shape, fwhm, strict=True)])
    middles = 6 * cells.reshape(len(shape), -1).T + 3
    middles = middles + rng.uniform(-0.5, 0.5, middles.shape)
    angle = rng.uniform(0, np.pi, len(middles))
    half = np.zeros(middles.shape)
    half[:, -2:] = gap / 2 * np.column_stack([np.sin(angle), np.cos(angle)])
    return np.stack([middles - half, middles + half], axis=1).reshape(-1, len(shape)) * fwhm


def photograph(places, shape, fwhm, peaks, rng, background=100.0, body=0.0, airy=False):
    """`peaks` are in standard deviations of the background's noise, and so is a soft `body`."""
    noise = math.sqrt(background + READ_NOISE**2)
    axes = np.ix_(*(np.arange(size, dtype=float) for size in shape))

    def squares(centre):
        return sum(((x - at) / w) ** 2 for x, at, w in zip(axes, centre, fwhm, strict=True))

    def spot(centre):
        if not airy:
            return np.exp(-0.5 * _FWHM_PER_SIGMA**2 * squares(centre))
        phase = 3.2327 * np.sqrt(squares(centre)) + 1e-9
        return (2 * special.j1(phase) / phase) ** 2

    heights = noise * np.broadcast_to(peaks, len(places))
    clean = background + sum(h * spot(at) for h, at in zip(heights, places, strict=True))
    edge = 0.4 * shape[-1] / fwhm[-1]
    clean = clean + body * noise * special.expit(edge - np.sqrt(squares(np.divide(shape, 2))))
    image = rng.poisson(clean) + rng.normal(0, READ_NOISE, shape)
    if airy:
        psf = PSF.from_optics(1.4, 520, 0.5145 * 520 / 1.4 / fwhm[0], model="scalar")
        area = 4 * math.pi * (fwhm[0] / 3.2327) ** 2
    else:
        psf = PSF.gaussian(fwhm, len(shape))
        area = np.prod(math.sqrt(2 * math.pi) / _FWHM_PER_SIGMA * np.array(fwhm))
    return Field(image, places, heights * area * psf.focus_share, psf, noise)


def matches(found, field, within=0.5):
    """Indices of found and of true spots that pair off, one to one, within some FWHM."""
    fwhm = np.array(field.psf.fwhm)
    distance = spatial.distance.cdist(found / fwhm, field.places / fwhm)
    ours, true = optimize.linear_sum_assignment(np.where(distance <= within, distance, 1e6))
    near = distance[ours, true] <= within
    return ours[near], true[near]


def in_the_original(field, sharpen, zoom=2):
    """Maxima five deviations above the noise, after a Gaussian filter or its Laplacian."""
    sigma = (0.6 if sharpen else 0.5) * np.array(field.psf.fwhm) / _FWHM_PER_SIGMA
    impulse = signal.unit_impulse([31] * field.image.ndim, "mid")

    def filtered(image):
        if sharpen:
            return -ndimage.gaussian_laplace(image, sigma)
        return ndimage.gaussian_filter(image, sigma)

    least = 5 * field.noise * np.linalg.norm(filtered(impulse))
    values = filtered(field.image - np.median(field.image))
    fine = ndimage.zoom(values, zoom, grid_mode=True, mode="reflect")
    return peak_local_max(fine, threshold_abs=least) / zoom + 0.5 / zoom - 0.5


CASES = {
    "Peaks 10 times the noise": {},
    "The same, with a PSF 2.4 px wide": {"fwhm": (2.4, 2.4)},
    "The same, with an Airy PSF 5 px wide": {"fwhm": (5.0, 5.0), "airy": True},
    "The same, on a background of 5 photons": {"background": 5.0},
    "Peaks 10 to 100 times the noise": {"brightest": 100},
    "Peaks 10 times the noise, on a soft body as bright": {"body": 10.0},
    "A volume, peaks 10 times the noise": {"fwhm": (3.0, 2.8, 2.8)},
}


def puncta(seed, fwhm=(3.4, 3.4), brightest=10, **light):
    rng = np.random.default_rng(seed)
    shape = (round(30 * fwhm[0]),) * 2 if len(fwhm) == 2 else (18, 48, 48)
    places = scattered(shape, fwhm, rng, room=12.0 * (len(fwhm) - 1))
    peaks = np.exp(rng.uniform(math.log(10), math.log(brightest), len(places)))
    return photograph(places, shape, fwhm, peaks, rng, **light)


def score(fields, results):
    """The spots; the shares found and false; median errors of light and place; the share sized."""
    true = found = 0
    light, place, sized = [], [], []
    for field, result in zip(fields, results, strict=True):
        objects = find_objects(result)
        ours, theirs = matches(objects.positions, field)
        true, found = true + len(field.places), found + len(objects)
        light += list(objects.brightness[ours] / field.light[theirs] - 1)
        offsets = (objects.positions[ours] - field.places[theirs]) / field.psf.fwhm
        place += list(np.linalg.norm(offsets, axis=1))
        sized += list(~objects.unresolved[ours, 0])
    false = 1 - len(light) / max(found, 1)
    errors = np.median(np.abs(light)), np.median(place)
    return true, len(light) / true, false, *errors, np.mean(sized)


def counting():
    rows = []
    for name, case in CASES.items():
        fields = [puncta(REPORTED + i, **case) for i in range(FIELDS)]
        count, *shares, place, sized = score(fields, [deconvolve(f.image, f.psf) for f in fields])
        rows.append([name, count, *(f"{s:.1%}" for s in shares), f"{place:.2f}", f"{sized:.1%}"])
    head = ["Spots", "Found", "False", "Error of light", "Of place, in FWHM", "Given a size"]
    return ["Points one FWHM or more apart", *head], rows


def pairs_counted(gap, peak, seed):
    """The share of pairs that come out as exactly two spots: by us, and by both plain filters."""
    rng, shape, fwhm = np.random.default_rng(seed), (144, 144), (3.4, 3.4)
    field = photograph(paired(shape, fwhm, gap, rng), shape, fwhm, peak, rng)
    middles = field.places.reshape(-1, 2, 2).mean(axis=1)
    ours = find_objects(deconvolve(field.image, field.psf)).positions
    shares = []
    for found in (ours, in_the_original(field, False), in_the_original(field, True)):
        near = (spatial.distance.cdist(middles, found) < 2 * fwhm[0]).sum(axis=1)
        hit = np.bincount(matches(found, field)[1] // 2, minlength=len(middles))
        shares.append(np.mean((near == 2) & (hit == 2)))
    return shares


def closest_pairs():
    rows = []
    for peak in (10, 30, 100):
        shares = np.array([pairs_counted(gap, peak, REPORTED + i) for i, gap in enumerate(GAPS)])
        holds = np.logical_and.accumulate(shares[::-1] >= 0.9)[::-1]
        gaps = [f"{GAPS[column.argmax()]:.1f}" if column.any() else "never" for column in holds.T]
        rows.append([peak, *gaps])
    return ["Peak over noise", "Result", "Original, smoothed", "Original, Laplacian"], rows


def told_on_from_beside(offset, peak, crowded, seed):
    """The share of spots that are rightly called on or beside one of the other colour.

    Half have a partner on them, and half one `offset` FWHM away. If they are `crowded`, each also
    has a neighbour of its own colour a FWHM away. The calls are ours, by distance; those by the
    distance between the originals' maxima; and those by the overlap of the originals' spots.
    """
    rng, shape, fwhm = np.random.default_rng(seed), (144, 144), (3.4, 3.4)
    pairs = paired(shape, fwhm, 1.0, rng)
    green, within = pairs[::2], offset / 2 * fwhm[0]
    on, angle = np.arange(len(green)) % 2 == 0, rng.uniform(0, 2 * np.pi, len(green))
    red = green + (2 * within * ~on)[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])
    places = (pairs if crowded else green), red
    fields = [photograph(each, shape, fwhm, peak, rng) for each in places]
    ours = colocalise(*(deconvolve(field.image, field.psf) for field in fields), within=within)
    calls = [(ours.first.positions, ours.distances <= within)]
    for sharpen in (False, True):
        first, second = (in_the_original(field, sharpen, zoom=8) for field in fields)
        calls.append((first, spatial.KDTree(second).query(first)[0] <= within))
    smooth = ndimage.gaussian_filter(fields[1].image - np.median(fields[1].image), 0.7)
    tops, there = (ndimage.map_coordinates(smooth, at.T) for at in (second, calls[1][0]))
    calls.append((calls[1][0], there > np.median(tops) / 2))
    right = [np.mean(call[spatial.KDTree(at).query(green)[1]] == on) for at, call in calls]
    return right[0], max(right[1:3]), right[3]


def closest_neighbours():
    rows = []
    for crowded, peak in itertools.product((False, True), (10, 30, 100)):
        trials = enumerate(OFFSETS, REPORTED)
        shares = np.array([told_on_from_beside(at, peak, crowded, seed) for seed, at in trials])
        holds = np.logical_and.accumulate(shares[::-1] >= 0.9)[::-1]
        least = [f"{OFFSETS[each.argmax()]:g}" if each.any() else "over 1" for each in holds.T]
        rows.append(["With a neighbour" if crowded else "Alone", peak, *least])
    return ["Spots", "Peak over noise", "Result", "Original, maxima", "Original, overlap"], rows


def tables():
    yield "Counting puncta", *counting()
    yield "The gap, in FWHM, from which 9 pairs in 10 are counted as two", *closest_pairs()
    yield (
        "The offset, in FWHM, from which 9 spots in 10 are told on from beside",
        *closest_neighbours(),
    )
