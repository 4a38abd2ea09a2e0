"""An experiment as it is set up in the dock: two colours to compare, a folder, and its groups."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from napari_suppose.analysis.tables import Counting, measure_shifts
from napari_suppose.io.image import read_image
from napari_suppose.quality.objects import ObjectFilter


@dataclass(frozen=True)
class ExperimentSetup:
    """What the user has chosen for measuring many cells and images alike."""

    pair: tuple[int, int] | None = None
    """The two channels whose colocalisation is measured."""
    within_nm: float | None = None
    beads: Path | None = None
    """An image of multicolour beads, on which the shift between the colours is measured."""
    folder: Path | None = None
    labels: Path | None = None
    """The folder of the label images or Fiji's ROIs. None fits each image whole."""
    groups: tuple[str, ...] = ()
    """Words in the files' names that name their groups. With none, the subfolders do."""
    in_3d: bool = False
    """Whether z-stacks are fitted whole."""
    overwrite: bool = False

    @property
    def output(self) -> Path | None:
        """Where the folder's results go: beside it, so that they are not taken for its images."""
        return self.folder and self.folder.with_name(f"{self.folder.name}-suppose")

    def counting(self, limits: ObjectFilter) -> Counting:
        """Return how objects are counted and compared. With beads, this reads and fits them."""
        pairs = (self.pair,) if self.pair else ()
        shifts = measure_shifts(read_image(self.beads), pairs) if self.beads and pairs else None
        return Counting(limits, pairs, self.within_nm, shifts)
