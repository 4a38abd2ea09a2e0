"""The finished fits of one image, kept on disk so that an interrupted batch can go on."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from napari_suppose.errors import SupposeError
from napari_suppose.io.saved.analysis import SUFFIX, load_analysis, save_analysis
from napari_suppose.io.saved.records import Analysis, ImageReference, RegionRecord

SECONDS_AT_RISK = 2.0
"""Quick fits are saved together once they have taken this long, which is all that a crash costs."""


class Checkpoints:
    """Records by the number of their fit. Any thread may add one.

    With `in_memory`, they are held there too. Otherwise they are read back one file at a time, so
    that a long time-lapse need not fit in memory.
    """

    def __init__(self, folder: Path, in_memory: bool) -> None:
        self.folder, self.in_memory = folder, in_memory
        self._files: dict[int, Path] = {}
        self._unsaved: dict[int, RegionRecord] = {}
        self._held: dict[int, RegionRecord] = {}
        self._lock = threading.RLock()

    def __contains__(self, number: int) -> bool:
        return number in self._files or number in self._unsaved

    def find_saved(self) -> None:
        """Take up the fits that an earlier run left. Those in a damaged file are done again."""
        for path in self.folder.glob(f"*{SUFFIX}"):
            with suppress(SupposeError):
                self._files |= dict.fromkeys(_read(path), path)

    def add(self, number: int, record: RegionRecord) -> None:
        with self._lock:
            self._unsaved[number] = record
            results = filter(None, (each.result for each in self._unsaved.values()))
            if sum(result.seconds for result in results) >= SECONDS_AT_RISK:
                self.save()

    def save(self) -> None:
        """Write the fits that are not on disk yet, as one file."""
        with self._lock:
            if not self._unsaved:
                return
            path = self.folder / f"{min(self._unsaved)}{SUFFIX}"
            records, view = list(self._unsaved.values()), {"fits": cast(Any, [*self._unsaved])}
            save_analysis(Analysis(ImageReference(""), records, view=view), path, overwrite=True)
            self._files |= dict.fromkeys(self._unsaved, path)
            self._hold(self._unsaved)
            self._unsaved = {}

    def get(self, number: int) -> RegionRecord:
        with self._lock:
            if number not in self._unsaved and number not in self._held:
                self._hold(_read(self._files[number]))
            return self._unsaved.get(number) or self._held[number]

    def records(self, numbers: Sequence[int]) -> Sequence[RegionRecord]:
        """Return these fits' records as a sequence that reads each only when it is asked for."""
        return _Records(self, numbers)

    def release(self) -> None:
        """Free the memory, once the fits are saved or are no longer needed."""
        self._held, self._unsaved = {}, {}

    def _hold(self, records: dict[int, RegionRecord]) -> None:
        self._held = self._held | records if self.in_memory else records


class _Records(Sequence[RegionRecord]):
    def __init__(self, checkpoints: Checkpoints, numbers: Sequence[int]) -> None:
        self._checkpoints, self._numbers = checkpoints, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return _Records(self._checkpoints, self._numbers[at])
        return self._checkpoints.get(self._numbers[at])


def _read(path: Path) -> dict[int, RegionRecord]:
    saved = load_analysis(path)
    return dict(zip(cast(list[int], saved.view.get("fits", [])), saved.records, strict=False))
