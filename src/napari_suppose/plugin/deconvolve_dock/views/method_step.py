"""Step 4: the method, with its settings folded away."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, get_args

from magicgui.widgets import ComboBox, Container, FloatSpinBox, SpinBox
from qtpy.QtWidgets import QComboBox, QLabel

from napari_suppose.fit.settings import Background, Method, Search, Settings
from napari_suppose.plugin.deconvolve_dock.views.source_count import SourceCount
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace
from napari_suppose.plugin.qt.widgets import Folded, Message, Step, tip

_LABEL_WIDTH = 104
_METHODS: dict[Method, tuple[str, str]] = {
    "hybrid": ("Default", "Fast, and as sharp as the data support."),
    "genetic": ("Genetic (as published)", "The paper's algorithm: slow, for small regions."),
}
# For each number that may be left out: its label, its tooltip, its range and its step.
_NUMBERS = {
    "noise": ("Noise", "The noise's standard deviation, in the image's counts.", 0.01, 1e9, 0.01),
    "saturation": ("Saturation", "Pixels at or above this value are left out.", 0.01, 1e10, 0.01),
    "repulsion": ("Smoothing", "Above 1 is smoother, and below 1 sharper.", 0, 100, 0.01),
    "gradient_steps": ("Gradient steps", "The steps in each round of the fit.", 1, 100, 1),
    "max_generations": ("Generations", "The search ends here at the latest.", 1, 10**8, 1),
    "population": ("Population", "Individuals in a generation.", 1, 1000, 1),
    "elite": ("Elite", "How many of the best pass unchanged to the next generation.", 0, 999, 1),
    "crossover_rate": ("Crossover", "The chance that a pair exchange sources.", 0, 1, 0.01),
    "mutation_rate": ("Mutation", "The chance that an offspring is mutated.", 0, 1, 0.01),
    "mutation_fraction": ("Share mutated", "The share of sources that it moves.", 0.001, 1, 0.001),
    "mutation_step": ("Mutation step", "The furthest that one jumps, in FWHM.", 0.01, 10, 0.01),
}
_ONLY_FOR: dict[Method, tuple[str, ...]] = {
    "hybrid": ("repulsion", "gradient_steps"),
    "genetic": tuple(list(_NUMBERS)[-7:]),
}


def _optional(name: str, label: str, tooltip: str, low: float, high: float, step: float) -> Any:
    """A box with one more value, below `low`, that stands for None."""
    unset = low - step
    # magicgui's box for whole numbers cannot show a word in place of its lowest value.
    box = FloatSpinBox(
        value=unset, name=name, label=label, tooltip=tooltip, min=unset, max=high, step=step
    )
    if step == 1:
        box.native.setDecimals(0)
    box.native.setSpecialValueText("default" if hasattr(Search, name) else "from the image")
    return box


class MethodStep(Step):
    """It shows, and changes, the workspace's `settings`."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(4, "Method")
        self._workspace = workspace
        self._shown: Settings | None = None
        self.method = tip(QComboBox(), "How the light is put back where it came from.")
        for method, (title, _) in _METHODS.items():
            self.method.addItem(title, method)
        self.meaning = Message()
        self.sources = SourceCount(workspace)
        self.fields: Any = Container(
            widgets=[
                ComboBox(
                    name="background",
                    label="Background",
                    choices=get_args(Background),
                    tooltip='What Remove haze leaves out: "smooth" light, a "constant", or "none".',
                ),
                SpinBox(name="seed", label="Seed", max=2**31 - 1, tooltip="For random numbers."),
                *(_optional(name, *about) for name, about in _NUMBERS.items()),
            ]
        )
        self.fields.margins = (0, 0, 0, 0)
        for label in self.fields.native.findChildren(QLabel):
            label.setMinimumWidth(_LABEL_WIDTH)
        self.more = Folded("Settings", "The defaults suit nearly every image.")
        for part in (self.sources, self.fields.native):
            self.more.add(part)
        self.add(self.method)
        self.add(self.meaning)
        self.method.currentIndexChanged.connect(self._on_method)
        for field in self.fields:
            if field.name != "background":
                field.native.setKeyboardTracking(False)
            field.changed.connect(partial(self._on_field, field.name))
        workspace.changed.connect(self.refresh)

    def refresh(self) -> None:
        settings = self._workspace.settings
        if settings == self._shown:
            return
        self._shown = settings
        self.method.setCurrentIndex(self.method.findData(settings.method))
        self.meaning.say(_METHODS[settings.method][1])
        unused = [
            name for method, only in _ONLY_FOR.items() if method != settings.method for name in only
        ]
        for field in self.fields:
            value = getattr(
                settings.search if hasattr(Search, field.name) else settings, field.name
            )
            with field.changed.blocked():
                if field.name == "background":
                    field.value = value
                else:
                    field.native.setValue(
                        min(value, field.max) if isinstance(value, int | float) else field.min
                    )
            field.visible = field.name not in unused

    def _on_method(self) -> None:
        self._set(method=self.method.currentData())

    def _on_field(self, name: str, value: Any) -> None:
        if name in _NUMBERS and value < _NUMBERS[name][2] - _NUMBERS[name][4] / 2:
            value = None
        elif name in _NUMBERS and _NUMBERS[name][4] == 1:
            value = round(value)
        if hasattr(Search, name):
            self._set(search=replace(self._workspace.settings.search, **{name: value}))
        else:
            self._set(**{name: value})

    def _set(self, **changes: Any) -> None:
        self._workspace.settings = replace(self._workspace.settings, **changes)
        self._workspace.touch()
