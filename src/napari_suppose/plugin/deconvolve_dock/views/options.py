"""The optimiser's settings, folded away."""

from __future__ import annotations

from typing import Any, get_args

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QDoubleSpinBox

from napari_suppose.fit.settings import Background, Method, Search, Settings
from napari_suppose.plugin.qt.widgets import Folded, number_box, tip

# For each field of Search: its label, its tooltip, its least and greatest value, and its decimals.
_SEARCH = {
    "population": ("Population", "Individuals in a generation.", 1, 1000, 0),
    "elite": ("Elite", "How many of the best pass unchanged into the next generation.", 0, 999, 0),
    "crossover_rate": ("Crossover", "The chance that a pair exchange sources.", 0, 1, 2),
    "mutation_rate": ("Mutation", "The chance that an offspring is mutated.", 0, 1, 2),
    "mutation_fraction": (
        "Share mutated",
        "The share of sources that a mutation moves.",
        0.001,
        1,
        3,
    ),
    "mutation_step": ("Mutation step", "The furthest that a source jumps, in FWHM.", 0.01, 10, 2),
    "gradient_steps": ("Gradient steps", "Hybrid only: the steps of each offspring.", 1, 100, 0),
    "repulsion": ("Repulsion", "Hybrid only: what keeps filaments whole; 0 is none.", 0, 100, 2),
    "max_generations": ("Generations", "The search ends here at the latest.", 1, 1e8, 0),
}


def _optional(tooltip: str, low: float, high: float, decimals: int, unset: str) -> QDoubleSpinBox:
    """A box with one more value, below `low`, that stands for None."""
    step = 10.0**-decimals
    return number_box(
        tooltip, low - step, high, low - step, decimals=decimals, step=step, at_lowest=unset
    )


def _value(box: QDoubleSpinBox) -> Any:
    if box.value() == box.minimum():
        return None
    return box.value() if box.decimals() else int(box.value())


class Options(Folded):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__("Optimiser settings", "The defaults suit nearly every image.")
        self.method = tip(
            QComboBox(), '"hybrid" is the fast default; "genetic" is the published algorithm alone.'
        )
        self.method.addItems(get_args(Method))
        self.background = tip(
            QComboBox(),
            '"smooth" takes out haze, but also objects wider than about three FWHM. "auto" uses '
            "it only where the background is uneven.",
        )
        self.background.addItems(get_args(Background))
        self.seed = number_box("The same seed gives the same result.", 0, 2**32 - 1, 0, decimals=0)
        self.noise = _optional(
            "The noise's standard deviation, in the image's counts.", 1e-4, 1e9, 4, "from the image"
        )
        self.saturation = _optional(
            "Pixels at or above this value are left out.", 0.01, 1e10, 2, "from the image"
        )
        self.search = {
            field: _optional(tooltip, low, high, decimals, "default")
            for field, (_, tooltip, low, high, decimals) in _SEARCH.items()
        }
        self.always_explore = tip(
            QCheckBox("Detail slider for large runs too"),
            "Keeping the states for the slider takes two to three times as long, so large regions "
            "and long ranges of planes go without.",
        )
        for label, box in (("Method", self.method), ("Background", self.background)):
            self.add(box, label=label)
            box.currentIndexChanged.connect(self.changed)
        numbers = {"Seed": self.seed, "Noise": self.noise, "Saturation": self.saturation}
        numbers |= {_SEARCH[field][0]: box for field, box in self.search.items()}
        for label, number in numbers.items():
            self.add(number, label=label)
            number.valueChanged.connect(self.changed)
        self.add(self.always_explore)

    def settings(self) -> Settings:
        return Settings(
            method=get_args(Method)[self.method.currentIndex()],
            background=get_args(Background)[self.background.currentIndex()],
            seed=int(self.seed.value()),
            noise=_value(self.noise),
            saturation=_value(self.saturation),
            search=Search(**{field: _value(box) for field, box in self.search.items()}),
        )

    def restore(self, settings: Settings) -> None:
        self.method.setCurrentText(settings.method)
        self.background.setCurrentText(settings.background)
        self.seed.setValue(settings.seed)
        values = {box: getattr(settings.search, field) for field, box in self.search.items()}
        values |= {self.noise: settings.noise, self.saturation: settings.saturation}
        for box, value in values.items():
            box.setValue(value if isinstance(value, int | float) else box.minimum())
