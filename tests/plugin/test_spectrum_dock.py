import threading
from dataclasses import replace

import pytest
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox

from napari_suppose.plugin.spectrum_dock import dock as dock_module
from napari_suppose.samples.spectra import sodium
from tests.spectrum_files import write_spectrum

NA = sodium()
LEFT = Qt.MouseButton.LeftButton


@pytest.fixture
def dock(viewer):
    made = dock_module.SpectrumDock()
    viewer.window.add_dock_widget(made, name="Spectrum")
    return made


@pytest.fixture
def finish(qtbot, dock):
    def finish(button=None):
        if button is not None:
            qtbot.mouseClick(button, LEFT)
        qtbot.waitUntil(lambda: not dock.runner.busy, timeout=200_000)

    return finish


def drag(qtbot, widget, start, by):
    """qtbot would move the real pointer, which another test's window may be under."""
    none, kinds = Qt.MouseButton.NoButton, QEvent.Type
    for kind, share, button, held in (
        (kinds.MouseMove, 0, none, none),
        (kinds.MouseButtonPress, 0, LEFT, LEFT),
        (kinds.MouseMove, 0.5, none, LEFT),
        (kinds.MouseMove, 1, none, LEFT),
        (kinds.MouseButtonRelease, 1, LEFT, none),
    ):
        if kind == kinds.MouseMove:
            qtbot.wait(30)  # pyqtgraph drops moves that follow each other quickly
        at, keys = start + share * by, Qt.KeyboardModifier.NoModifier
        event = QMouseEvent(kind, at, widget.mapToGlobal(at), button, held, keys)
        QApplication.sendEvent(widget, event)


def wavelengths(dock):
    table = dock.lines.table
    return [float(table.item(row, 0).text()) for row in range(table.rowCount())]


@pytest.mark.on_screen
def test_from_a_sample_to_an_exported_table(viewer, dock, finish, qtbot, tmp_path, monkeypatch):
    viewer.window.resize(1366, 768)
    viewer.show()
    assert not dock.run_button.isEnabled()
    qtbot.keyClick(dock.files.samples, Qt.Key.Key_Down)
    finish()

    qtbot.wait(50)
    dock.plot.grab()  # the axes take their width when they are first painted
    edge = dock.plot.mapFromScene(dock.plot.getViewBox().mapViewToScene(QPointF(595, 15_000)))
    drag(qtbot, dock.plot.viewport(), QPointF(edge), QPointF(-20, 0))
    assert (dock.range.low.value(), 593 < dock.range.high.value() < 594.8) == (584, True)

    finish(dock.estimate_button)
    before = dock.cost.text()
    assert f"N = {dock.n_sources.value():,}" in before
    dock.n_sources.setValue(200)
    assert "0.5% of the light" in dock.cost.text() != before
    finish(dock.run_button)
    assert wavelengths(dock) == pytest.approx(list(NA.truth), abs=0.05)
    assert dock.resolved.result.n_sources == 200
    assert dock.resolved.setup.range_nm[1] == pytest.approx(dock.range.high.value(), abs=0.23)
    assert dock.minimumSizeHint().width() <= 420
    assert dock.minimumSizeHint().height() <= 650
    assert dock.run_button.visibleRegion().boundingRect() == dock.run_button.rect()

    table = tmp_path / "Sodium (simulated)-lines.csv"
    table.write_text("old")
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(tmp_path))
    for answer, files in ((QMessageBox.StandardButton.No, 1), (QMessageBox.StandardButton.Yes, 3)):
        monkeypatch.setattr(QMessageBox, "question", lambda *_, answer=answer: answer)
        finish(dock.lines.export)
        assert len(list(tmp_path.iterdir())) == len(table.read_text().splitlines()) == files


def test_own_files_with_an_ambiguity_a_wrong_dark_and_a_calibration(
    dock, finish, tmp_path, monkeypatch
):
    def choose(row, name, spectrum, shift=0.5, **options):
        spectrum = replace(spectrum, wavelength_nm=spectrum.wavelength_nm + shift)
        path = write_spectrum(tmp_path / name, spectrum, **options)
        monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([str(path)], ""))
        finish(row.open)

    choose(dock.files.spectrum, "na.txt", NA.spectrum, second_signal=True)
    assert dock.message.level == "error"
    assert "option column" in dock.message.text()
    dock.more.columns["column"].setText("2")
    dock.more.columns["column"].editingFinished.emit()
    finish()
    assert dock.files.spectrum.names.text() == "na.txt"
    choose(dock.files.dark, "dark.txt", NA.dark, shift=9)
    assert "axes do not match" in dock.message.text()
    assert not dock.inputs["dark"]
    choose(dock.files.dark, "dark.txt", NA.dark)
    choose(dock.response.reference, "hg.txt", NA.reference)
    dock.more.known.setText("546.07")
    dock.more.known.editingFinished.emit()
    finish()
    dock.range.low.setValue(610)
    assert dock.plot.range_nm[0] == pytest.approx(610)
    dock.range.low.setValue(583)
    dock.range.high.setValue(596)
    finish(dock.run_button)
    assert wavelengths(dock) == pytest.approx(list(NA.truth), abs=0.05)
    finish(dock.files.dark.remove)
    assert (dock.inputs["dark"], wavelengths(dock)) == ((), [])


def test_stop_a_fault_and_closing_in_the_middle_of_a_run(viewer, dock, finish, monkeypatch):
    dock.open_sample("krypton")
    finish()
    resolve, runs, cancelled = dock_module.resolve, [], threading.Event()

    def held(*arguments, cancel, **options):
        runs.append(threading.current_thread())
        if len(runs) == 2:
            raise RuntimeError("out of order")
        if cancel.wait(60) and len(runs) == 3:
            cancelled.set()
        return resolve(*arguments, cancel=cancel, **options)

    monkeypatch.setattr(dock_module, "resolve", held)
    dock.run()
    dock.run()
    finish(dock.stop_button)
    assert dock.resolved.result.stop_reason == "stopped"
    assert (wavelengths(dock), dock.message.text().startswith("Stopped")) == ([], True)
    assert len(runs) == 1
    assert runs[0] is not threading.main_thread()
    finish(dock.run_button)
    assert "out of order" in dock.message.text()
    assert dock.run_button.isEnabled()
    dock.run()
    viewer.window.remove_dock_widget(dock)
    dock.deleteLater()
    assert cancelled.wait(60)
