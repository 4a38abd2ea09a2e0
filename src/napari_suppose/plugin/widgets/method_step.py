"""Step 4: the method and its N, with the other settings folded away."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, get_args

from qtpy.QtWidgets import QComboBox, QRadioButton, QSpinBox

from napari_suppose.analysis import naming
from napari_suppose.analysis.session import GRADIENT_FIELDS
from napari_suppose.fit.limits import MAX_SOURCES
from napari_suppose.fit.published.plan import GENETIC_DEFAULTS
from napari_suppose.fit.settings import Background, Method, Search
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


class _Number(NamedTuple):
    label: str
    tooltip: str
    low: float
    high: float
    step: float


_NUMBERS = {
    "noise": _Number(
        "Noise", "The noise's standard deviation, in the image's counts.", 0, 1e9, 0.01
    ),
    "saturation": _Number(
        "Saturation", "Pixels at or above this value are saturated.", 0, 1e10, 0.01
    ),
    "repulsion": _Number("Smoothing", "Above 1 is smoother, and below 1 sharper.", 0, 100, 0.01),
    "gradient_steps": _Number("Gradient steps", "The steps in each round of the fit.", 1, 100, 1),
    "max_generations": _Number("Generations", "The search ends here at the latest.", 1, 10**8, 1),
    "population": _Number("Population", "Individuals in a generation.", 1, 1000, 1),
    "elite": _Number(
        "Elite", "How many of the best pass unchanged to the next generation.", 0, 999, 1
    ),
    "crossover_rate": _Number("Crossover", "The chance that a pair exchange sources.", 0, 1, 0.01),
    "mutation_rate": _Number("Mutation", "The chance that an offspring is mutated.", 0, 1, 0.01),
    "mutation_fraction": _Number(
        "Share mutated", "The share of sources that it tries to move.", 0.001, 1, 0.001
    ),
    "mutation_step": _Number(
        "Mutation step", "The furthest that one jumps, in FWHM.", 0.01, 10, 0.01
    ),
}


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
        for name, (label, tooltip, low, high, step) in _NUMBERS.items():
            decimals, unset = (
                round(-math.log10(step)),
                "from the image" * (not hasattr(Search, name)),
            )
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
        value = round(typed) if _NUMBERS[name].step == 1 else typed
        is_default = math.isclose(value, getattr(_DEFAULTS, name, 0))
        self._controller.setup.change_settings(**{name: None if is_default else value})
