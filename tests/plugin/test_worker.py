import threading

import pytest
from qtpy.QtWidgets import QWidget

from napari_suppose.errors import SupposeError
from napari_suppose.plugin.qt.worker import JobRunner


@pytest.fixture
def runner(qtbot):
    owner = QWidget()
    qtbot.addWidget(owner)
    yield JobRunner(owner)
    owner.close()


def until_cancelled(job):
    assert job.cancel.wait(60)
    return "best so far"


def test_work_runs_off_the_gui_thread_and_its_last_progress_arrives(qtbot, runner):
    seen, done = [], []

    def work(job):
        for step in range(10_000):
            job.report(step)
        return threading.current_thread()

    runner.start(work, done.append, seen.append)
    qtbot.waitUntil(lambda: bool(done))
    assert done[0] is not threading.main_thread()
    assert seen[-1] == 9_999
    assert len(seen) < 1_000
    assert not runner.busy


def test_stop_keeps_the_result_and_a_second_start_is_refused(qtbot, runner):
    done = []
    assert runner.start(until_cancelled, done.append)
    assert not runner.start(lambda job: "second", done.append)
    runner.stop()
    qtbot.waitUntil(lambda: not runner.busy)
    assert done == ["best so far"]


def test_an_abandoned_job_gives_way_to_the_next(qtbot, runner):
    done = []
    runner.start(until_cancelled, done.append)
    runner.abandon()
    assert runner.start(lambda job: "fresh", done.append)
    qtbot.waitUntil(lambda: not runner.busy)
    qtbot.wait(30)
    assert done == ["fresh"]


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (SupposeError("No beads."), "No beads."),
        (RuntimeError("boom"), "Something unforeseen went wrong (RuntimeError: boom)."),
        (MemoryError(), "There is not enough memory"),
    ],
)
@pytest.mark.parametrize("in_callback", [False, True])
def test_an_error_becomes_a_message_and_frees_the_runner(
    qtbot, runner, error, message, in_callback
):
    def fail(_):
        raise error

    with qtbot.waitSignal(runner.failed) as failure:
        runner.start(*((str, fail) if in_callback else (fail, str)))
    assert failure.args[0].startswith(message)
    assert not runner.busy


@pytest.mark.parametrize("closed", ["dock", "napari"])
def test_closing_cancels_the_job_and_drops_its_result(qtbot, viewer, closed):
    owner, done, jobs = QWidget(), [], []
    runner = JobRunner(owner)
    viewer.window.add_dock_widget(owner)
    runner.start(lambda job: jobs.append(job) or until_cancelled(job), done.append)
    qtbot.waitUntil(lambda: bool(jobs))
    if closed == "dock":
        viewer.window.remove_dock_widget(owner)
    else:
        viewer.close()
    qtbot.waitUntil(jobs[0].cancel.is_set)
    qtbot.wait(30)
    assert done == []
