"""The samples that the demo offers. Listing them loads nothing, so that --help stays quick."""

from __future__ import annotations

from typing import Literal, TypeAlias

DemoName: TypeAlias = Literal[
    "beads",
    "microtubules",
    "lysosomes",
    "mitochondria",
    "nucleus",
    "chromatin",
    "neuron",
    "chromosomes",
]
"""Each is a function of `images`, and the key of a sample in napari's menu."""

BOXES: dict[DemoName, tuple[int, int, int, int]] = {
    "beads": (2, 312, 50, 50),
    "microtubules": (16, 150, 100, 100),
    "lysosomes": (60, 70, 100, 100),
    "mitochondria": (10, 10, 100, 100),
    "nucleus": (16, 60, 100, 100),
    "chromatin": (8, 70, 100, 100),
    "neuron": (55, 40, 100, 100),
    "chromosomes": (16, 8, 112, 104),
}
"""The top, left, height and width of a region worth looking at."""
