"""A whole experiment from the dock: a folder, its groups, the tables and the plot."""

from qtpy.QtWidgets import QFileDialog

from napari_suppose.analysis import naming
from napari_suppose.analysis.tables import title_of
from napari_suppose.samples.experiment import write_experiment
from tests.plugin.user import cells_of


def test_from_a_folder_to_the_plot_with_a_bad_file_a_stop_and_a_look_at_a_cell(
    user, tmp_path, monkeypatch, gate
):
    truth = write_experiment(tmp_path / "sample", n_images=1)
    images, tab = tmp_path / "sample" / "images", user.tab(user.dock.experiment)
    (images / "control" / "broken.tif").write_bytes(b"not an image")
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(images))
    monkeypatch.setattr(
        QFileDialog, "getOpenFileName", lambda *_: (str(images.parent / "beads.tif"), "")
    )
    user.press(tab.folder.open)
    user.press(tab.beads.open)
    user.pick(tab.channels[1], "with channel 2")
    assert tab.labels.name.text() == "images"

    user.click(tab.run)
    user.wait_for(lambda: gate.calls and "waiting" in user.controller.experiment.files.values())
    user.press(user.bar.stop)
    assert "Run it again" in user.message
    gate.opened.set()
    user.press(tab.run)
    assert "2 done" in user.message
    assert "broken.tif" in cells_of(tab.table)[0][0]
    tables = user.controller.experiment.tables
    assert sorted(row["n_paired"] for row in tables.colocalisation) == sorted(
        cell.n_paired for cell in truth
    )
    assert {row["group"] for row in tables.colocalisation} == {"control", "treated"}

    user.pick(tab.measure, title_of("share_paired"))
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "plot.svg"), ""))
    user.press(tab.save_plot)
    assert "treated" in (tmp_path / "plot.svg").read_text("utf-8")

    user.pick(tab.measure, title_of("n_objects"))
    file, _, region, count = cells_of(tab.table)[-1]
    for _ in range(2):
        user.click_row(tab.table.model().rowCount() - 1, tab.table)
    (document,) = user.session.documents
    assert file.endswith(document.image.path.name)
    assert region == naming.title(document, user.session.key)
    assert len(user.session.objects(document, user.result)) == int(count)
    assert "Cells" in user.visible
    assert "out of date" not in user.states

    user.press(tab.measure_open)
    assert [row["n_paired"] for row in user.controller.experiment.tables.colocalisation] == [
        row["n_paired"] for row in tables.colocalisation if row["file"].endswith(file)
    ]
