"""Remove takes what was selected and no more, and nothing is lost for good."""

import numpy as np
from qtpy.QtCore import Qt

from tests.plugin.deconvolve_dock.scenes import SPOTS, box_around, spots


def test_remove_takes_the_selected_rows_and_undo_brings_them_back(user):
    user.open(np.stack([spots(seed=k) for k in range(3)]))
    shapes, step = user.draw(box_around(SPOTS[0]), kind="ellipse"), user.steps.regions
    user.steps.image.planes.span.setCurrentIndex(1)
    user.run()
    table, picture = user.table, np.asarray(user.layer("picture").data)
    user.click_row(0)
    user.press(step.remove_button)
    assert [state == "not run" for state in user.states] == [True, False, False]
    user.press(step.remove_button)
    assert "other planes" in user.message
    user.click_row(1)
    assert len(user.table) == 2
    user.click_row(1, Qt.KeyboardModifier.ControlModifier)
    user.press(step.remove_button)
    assert (shapes.nshapes, user.workspace.channel.records) == (0, {})
    assert (user.viewer.layers["cells"].visible, user.layer("picture").visible) == (True, False)

    user.press(step.undo_button)
    user.press(step.undo_button)
    assert user.table == table
    assert user.layer("picture").visible
    assert np.array_equal(user.layer("picture").data, picture)


def test_a_second_run_and_a_shape_deleted_in_napari_can_be_undone(user):
    user.open()
    shapes, undo = user.draw(box_around(SPOTS[0])), user.steps.regions.undo_button
    assert not undo.isEnabled()
    user.run()
    first, drawings = user.result, dict(user.workspace.channel.drawings)
    user.steps.method.sources.count.setValue(50)
    user.run()
    second = user.result
    shapes.remove([0])
    user.draw(box_around(SPOTS[1]))
    user.press(undo)
    assert [row[0] for row in user.table] == ["Region 2", "Region 1"]
    assert user.result is second
    assert user.states[1] != "out of date"
    user.press(undo)
    assert user.result is first
    assert user.workspace.channel.drawings == drawings
