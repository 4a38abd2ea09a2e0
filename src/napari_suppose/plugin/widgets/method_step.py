"""Step 4: the method and its N, with the other settings folded away."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import get_args

from qtpy.QtWidgets import QComboBox, QRadioButton, QSpinBox

from napari_suppose.analysis import naming
from napari_suppose.analysis.session import GRADIENT_FIELDS
from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.fit.published.plan import GENETIC_DEFAULTS
from napari_suppose.fit.settings import Background, Method, Search
from napari_suppose.fit.validation import SEARCH_RANGES
from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.qt.widgets import Folded, Step, button, number_box, show_value, tip
from napari_suppose.report.wording import MEANINGS

_MEANINGS: dict[Method, str] = {
    "genetic": "SUPPOSe as published: N point sources are bred and mutated until they explain "
    "the image. Best on beads, puncta and thin fibres.",
    "hybrid": "Fits the specimen's light by gradient descent, and then shares it among the "
    "sources. Quicker, and truer on most cells.",
}
_DEFAULTS = replace(GENETIC_DEFAULTS, repulsion=1.0, gradient_steps=5)


_NUMBERS = {
    "noise": ("Noise", "The noise's standard deviation, in the image's counts."),
    "saturation": ("Saturation", "Pixels at or above this value are saturated."),
    "repulsion": ("Smoothing", "Above 1 is smoother, and below 1 sharper."),
    "gradient_steps": ("Gradient steps", "The steps in each round of the fit."),
    "max_generations": ("Generations", "The search ends here at the latest."),
    "population": ("Population", "Individuals in a generation."),
    "elite": ("Elite", "How many of the best pass unchanged to the next generation."),
    "crossover_rate": ("Crossover", "The chance that a pair exchange sources."),
    "mutation_rate": ("Mutation", "The chance that an offspring is mutated."),
    "mutation_fraction": ("Share mutated", "The share of its sources that it tries to move."),
    "mutation_step": ("Mutation step", "The furthest that one jumps, in FWHM."),
}
"""The label and the tooltip of each number."""
_COUNTS = (0.0, 1e10)


class MethodStep(Step):
    def __init__(self, controller: Controller) -> None:
        super().__init__(4, "Method")
        self._controller, setup = controller, controller.setup
        self.methods = {
            method: tip(QRadioButton(naming.METHODS[method]), meaning)
            for method, meaning in _MEANINGS.items()
        }
        self.count = tip(QSpinBox(), f"{MEANINGS['N']} Type 0 to leave it to the fit.")
        self.count.setRange(0, MAX_SOURCES)
        self.count.setPrefix("N = ")
        self.count.setSpecialValueText("N automatic")
        self.count.setStepType(QSpinBox.StepType.AdaptiveDecimalStepType)
        self.count.setKeyboardTracking(False)
        self.estimate = button(
            "Estimate N",
            "Makes a trial fit of the selected regions, and fills in the N for the chosen method.",
            controller.runs.estimate_n,
        )
        self.add(*self.methods.values())
        self.add(self.count, self.estimate)
        for method, choice in self.methods.items():
            choice.clicked.connect(lambda _, method=method: setup.set_method(method))
        self.count.valueChanged.connect(lambda count: setup.set_n_sources(count))

    def refresh(self) -> None:
        session = self._controller.session
        document, key = session.document, session.key
        self.methods[session.settings.method].setChecked(True)
        count = (
            document.n_sources.get((key.region, key.channel, key.method)) if document and key else 0
        )
        show_value(self.count, count or 0)
        for control in (self.count, self.estimate):
            control.setEnabled(document is not None)


class SettingsForm(Folded):
    """The fields of `Settings` and `Search` that belong to the chosen method."""

    def __init__(self, controller: Controller) -> None:
        super().__init__("Settings", "The defaults suit nearly every image.")
        self._controller = controller
        self.background = tip(
            QComboBox(), 'What Remove haze leaves out: "smooth" light, a "constant", or "none".'
        )
        self.background.addItems(get_args(Background))
        self.seed = number_box("For random numbers.", 0, 2**31 - 1, 0, decimals=0)
        self.add(self.background, label="Background")
        self.add(self.seed, label="Seed")
        self.numbers = {}
        for name, (label, tooltip) in _NUMBERS.items():
            low, high = SEARCH_RANGES.get(name, _COUNTS)
            decimals, step = (0, 1.0) if isinstance(low, int) else (3, 0.05)
            unset = "" if name in SEARCH_RANGES else "from the image"
            self.numbers[name] = box = number_box(
                tooltip, low, high, low, decimals=decimals, step=step, at_lowest=unset
            )
            self.add(box, label=label)
            box.valueChanged.connect(partial(self._on_number, name))
        self.background.textActivated.connect(
            lambda it: controller.setup.change_settings(background=it)
        )
        self.seed.valueChanged.connect(
            lambda seed: controller.setup.change_settings(seed=round(seed))
        )

    def refresh(self) -> None:
        settings = self._controller.session.settings
        self.background.setCurrentText(settings.background)
        show_value(self.seed, settings.seed)
        for name, box in self.numbers.items():
            searched = hasattr(Search, name)
            value = getattr(settings.search if searched else settings, name)
            show_value(
                box, value if isinstance(value, int | float) else getattr(_DEFAULTS, name, 0)
            )
            own = (name in GRADIENT_FIELDS) == (settings.method == "hybrid")
            self.show_row(box, own or not searched)

    def _on_number(self, name: str, typed: float) -> None:
        value = typed if self.numbers[name].decimals() else round(typed)
        is_default = math.isclose(value, getattr(_DEFAULTS, name, 0))
        self._controller.setup.change_settings(**{name: None if is_default else value})
