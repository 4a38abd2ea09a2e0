"""The step that counts objects: one filter for all results, and the table of the one on show."""

from __future__ import annotations

from functools import partial
from typing import cast

import numpy as np
from qtpy.QtWidgets import QDoubleSpinBox, QSizePolicy

from napari_suppose.plugin.controller.controller import Controller
from napari_suppose.plugin.qt.table import TextTable
from napari_suppose.plugin.qt.text import TextBox
from napari_suppose.plugin.qt.widgets import Step, button, number_box, show_value
from napari_suppose.plugin.widgets.experiment_tab import ask_to_save_tables
from napari_suppose.quality.objects import Objects
from napari_suppose.report import wording

_LARGEST_IN_FULL = 1e7
_LIMITS = {
    "min_size": "The smallest diameter that counts.",
    "max_size": "The largest diameter that counts.",
    "min_brightness": "The least total light that counts, in the image's counts.",
    "max_brightness": "The most total light that counts.",
}


class ObjectsStep(Step):
    def __init__(self, controller: Controller) -> None:
        super().__init__(1, "Objects")
        self._controller = controller
        self._shown: Objects | None = None
        self.find_button = button(
            "Find objects",
            "Counts and measures the spots and bodies in every region, channel and frame that has "
            "a result, in all the open images. Later results are counted as they come.",
            controller.objects.find,
        )
        self.save = button(
            "Save tables…",
            "One table of regions, and one of objects.",
            partial(ask_to_save_tables, self, controller, True),
        )
        self.limits = {}
        for name, tooltip in _LIMITS.items():
            unset = "from any" if name.startswith("min") else "to any"
            self.limits[name] = box = number_box(tooltip, 0, 1e12, 0, decimals=1, at_lowest=unset)
            box.setStepType(QDoubleSpinBox.StepType.AdaptiveDecimalStepType)
            box.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            box.valueChanged.connect(partial(self._on_limit, name))
        self.summary = TextBox(lines=2)
        self.table = TextTable("Click a row to see that object alone, and again for all.", rows=3)
        sizes = list(self.limits.values())
        self.add(self.find_button, self.save)
        self.add(*sizes[:2], label="Size")
        self.add(*sizes[2:], label="Brightness")
        self.add(self.summary)
        self.add(self.table)
        self.table.picked.connect(lambda rows: rows and controller.objects.go_to(rows[-1]))

    def refresh(self) -> None:
        session = self._controller.session
        document, result = session.document, session.result
        everywhere = [
            found
            for each in session.documents
            for shown in each.shown(session.settings.method).values()
            if (found := session.objects(each, shown)) is not None
        ]
        objects = session.objects(document, result) if document and result else None
        self.find_button.setEnabled(any(each.records for each in session.documents))
        self.save.setEnabled(bool(everywhere))
        unit = " nm" if document and document.image.pixel_size_nm else " px"
        for name, box in self.limits.items():
            box.setSuffix(unit * name.endswith("size"))
            show_value(box, getattr(session.object_filter, name) or 0)
        total = f"{sum(map(len, everywhere)):,} in all {len(everywhere)} results." * (
            len(everywhere) > 1
        )
        self.summary.say(
            f"{'' if objects is None else wording.objects_sentence(objects)} {total}".strip()
        )
        if objects is not self._shown:
            self._shown = objects
            headings = {} if objects is None else _headings(objects)
            self.table.show_rows(
                headings, len(objects or ()), partial(_cells, cast(Objects, objects))
            )
            self.table.mark([])

    def _on_limit(self, name: str, value: float) -> None:
        self._controller.objects.set_filter(**{name: value or None})


def _headings(objects: Objects) -> dict[str, str]:
    unit = objects.unit
    return {
        "#": "Its number in the layer and in the table, the brightest first.",
        "Brightness": "Its total light above its surroundings, in the image's counts.",
        f"Size, {unit}": 'Its diameter at half maximum. "Under" means that it may be a point.',
        "In z": "Its extent along z.",
        "Nearest": "The distance to the nearest other object, from centre to centre.",
        f"Place, {'µm' if unit == 'nm' else unit}": "x, y and z, from the image's top left corner.",
    }


def _cells(objects: Objects, row: int) -> list[str]:
    light, nearest = objects.brightness[row], objects.nearest[row]
    sizes = zip(objects.sizes[row], objects.unresolved[row], strict=True)
    across, *along_z = (wording.size(size, under, "").strip() for size, under in sizes)
    in_nm = objects.unit == "nm"
    return [
        str(row + 1),
        f"{light:,.0f}" if 100 <= light < _LARGEST_IN_FULL else f"{light:.3g}",
        across,
        "".join(along_z),
        "" if np.isnan(nearest) else wording.amount(nearest, "").strip(),
        ", ".join(f"{at / 1000:.2f}" if in_nm else f"{at:.1f}" for at in objects.places[row]),
    ]
