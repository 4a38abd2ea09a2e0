"""How a large region is cut into tiles, and how their results are joined."""

from __future__ import annotations

import itertools
import math
import threading
from collections import Counter
from dataclasses import replace

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.camera.noise import Noise
from napari_suppose.fit.result import Doubt, Result, State, StopReason
from napari_suppose.fit.settings import Method, Settings
from napari_suppose.fit.start import resized
from napari_suppose.fit.verdict import judge_circumstances
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

# In FWHM. A hybrid tile fills a core's cache. The genetic search takes time in proportion to the
# square of a tile's area, so its tiles are smaller.
TILE_SIDE: dict[Method, int] = {"hybrid": 44, "genetic": 12}
_SMALLEST_SIDE = 48  # in pixels
_UNREACHED = (
    "The search was stopped early, so the parts that it never reached are empty. "
    "Run it again to the end."
)
_WIDESPREAD = 0.2  # the share of the sources whose tiles must raise a doubt for the whole to
_GRAVEST_FIRST: tuple[StopReason, ...] = ("stopped", "generation limit")


def split(region: Region, psf: PSF, method: Method) -> list[Region]:
    """Tiles of equal size that cover the region once. Each is fitted with its own margin."""
    side = TILE_SIDE[method] ** (2 / psf.ndim)
    edges = []
    for start, size, fwhm in zip(region.start, region.shape, psf.fwhm, strict=True):
        count = math.ceil(size / max(side * fwhm, _SMALLEST_SIDE))
        edges.append(list(itertools.pairwise(start + size * i // count for i in range(count + 1))))
    boxes = (
        Region(tuple(a for a, _ in ends), tuple(b - a for a, b in ends))
        for ends in itertools.product(*edges)
    )
    return [tile for box in boxes if (tile := region.cut_to(box)) is not None]


class Mosaic:
    """Collects the tiles' results, from any thread and in any order, keeping only what it needs."""

    def __init__(self, region: Region, tiles: list[Region], n_states: int) -> None:
        self.region, self.tiles = region, tiles
        self._image = np.full(region.shape, np.nan, np.float32)
        self._used = np.zeros(region.shape, dtype=bool)
        self._backgrounds = np.zeros((n_states, *region.shape), np.float32)
        self._parts: dict[int, tuple[Result, int]] = {}
        self._blank: set[int] = set()
        self._lock = threading.Lock()

    def add_blank(self, number: int, counts: Floats) -> None:
        """A tile that is constant or NaN."""
        box = self.tiles[number].within(self.region)
        self._image[box] = counts
        self._backgrounds[:, *box] = np.nan_to_num(counts)
        self._blank.add(number)

    def add(self, number: int, part: Result) -> None:
        box = part.region.within(self.region)
        self._image[box], self._used[box] = part.image, part.used
        nothing, states = np.empty(0), []
        for level, background in enumerate(self._backgrounds):
            state = part.states[min(level, len(part.states) - 1)]
            background[box] = state.background
            margin = self._owned(number, state.margin)
            states.append(replace(state, background=nothing, margin=margin))
        slim = replace(part, image=nothing, used=nothing.astype(bool), states=tuple(states))
        with self._lock:
            self._parts[number] = (slim, int(np.count_nonzero(part.used)))

    def _owned(self, number: int, margin: Floats) -> Floats:
        """The sources outside the whole region that are nearer to this tile than to any other."""
        outside = margin[~self.region.holds(margin)]
        if not len(outside):
            return outside
        starts = np.array([tile.start for tile in self.tiles]) - 0.5
        stops = np.array([tile.stop for tile in self.tiles]) - 0.5
        reach = np.ptp(outside, axis=0) + self.tiles[number].shape
        near = np.flatnonzero(
            ((stops > starts[number] - reach) & (starts < stops[number] + reach)).all(axis=1)
        )
        gaps = [np.square(outside - outside.clip(starts[i], stops[i])).sum(axis=1) for i in near]
        return np.compress(near[np.argmin(gaps, axis=0)] == number, outside, axis=0)

    def result(
        self, psf: PSF, settings: Settings, intensity: float, automatic: int, stopped: bool
    ) -> Result:
        entries = [self._parts[number] for number in sorted(self._parts)]
        parts = [part for part, _ in entries]
        shares = np.array([n_used for _, n_used in entries], dtype=float)
        shares /= max(shares.sum(), 1)
        lit = [part for part in parts if part.n_sources]
        states = [
            self._state(level, parts, shares, intensity, settings.n_sources)
            for level in range(len(self._backgrounds))
        ]
        longest = max((len(part.chi2_history) for part in parts), default=1)
        history = np.zeros(longest)
        for part, share in zip(parts, shares, strict=True):
            history += share * np.pad(
                part.chi2_history, (0, longest - len(part.chi2_history)), "edge"
            )
        kinds = {part.background_kind for part in parts} or {settings.background}
        result = Result(
            region=self.region,
            psf=psf,
            settings=settings,
            image=self._image,
            used=self._used,
            noise=_pooled([part.noise for part in parts], [part.noise for part in lit]),
            background_kind=next(
                (kind for kind in ("smooth", "none") if kind in kinds), "constant"
            ),
            states=tuple(states),
            automatic_detail=automatic,
            detail=automatic,
            stop_reason="stopped" if stopped else _stop_reason(lit),
            chi2_history=history,
            chi2_floor=float(shares @ [part.chi2_floor for part in parts]) if parts else 1.0,
            n_hot=sum(part.n_hot for part in parts),
            n_saturated=sum(part.n_saturated for part in parts),
            findings={},
            seconds=0.0,
        )
        findings = _widespread(lit) | judge_circumstances(result)
        if len(parts) + len(self._blank) < len(self.tiles):
            findings["stopped early"] = _UNREACHED
        return replace(result, findings=findings)

    def _state(
        self, level: int, parts: list[Result], shares: Floats, intensity: float, n: int | None
    ) -> State:
        states, nothing = (
            [part.states[level] for part in parts],
            np.empty((0, len(self.region.shape))),
        )
        positions = np.concatenate([nothing, *(state.positions for state in states)])
        margin = np.concatenate([nothing, *(state.margin for state in states)])
        if n is not None and len(positions) not in (0, n):
            ratio = n / len(positions)
            positions, margin = resized(positions, n), resized(margin, round(ratio * len(margin)))
            intensity /= ratio
        chi2 = float(shares @ [state.chi2 for state in states])
        return State(positions, margin, intensity, self._backgrounds[level], chi2)


def _stop_reason(lit: list[Result]) -> StopReason:
    reasons = Counter(part.stop_reason for part in lit)
    for reason in _GRAVEST_FIRST:
        if reasons[reason] > _WIDESPREAD * len(lit):
            return reason
    return reasons.most_common(1)[0][0] if lit else "no signal"


def _widespread(lit: list[Result]) -> dict[Doubt, str]:
    sentences = {doubt: text for part in lit for doubt, text in part.findings.items()}
    enough = _WIDESPREAD * sum(part.n_sources for part in lit)
    return {
        doubt: text
        for doubt, text in sentences.items()
        if doubt == "hollow body"  # false structure, however little of the image it is in
        or sum(part.n_sources for part in lit if doubt in part.findings) >= enough
    }


def _pooled(noises: list[Noise], lit: list[Noise]) -> Noise:
    """One model for all tiles. Only tiles with signal can tell how the noise grows with it."""
    if not noises:
        return Noise(1.0)
    gain = float(np.median([noise.gain for noise in lit or noises]))
    level = min(noise.level for noise in noises)
    floor = float(np.median([noise.floor - gain * (noise.level - level) for noise in noises]))
    return Noise(max(floor, min(noise.floor for noise in noises)), gain, level)
