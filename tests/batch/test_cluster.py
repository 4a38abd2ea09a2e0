"""Against a real scheduler and two worker processes, all on this machine's loopback."""

import logging
import os
import signal
import socket
import threading
import time
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from typer.testing import CliRunner

from napari_suppose import PSF, SupposeError, deconvolve
from napari_suppose.cli.main import app
from napari_suppose.fit.tiles import cluster
from napari_suppose.fit.tiles.executor import open_executor
from tests.fit import scenes
from tests.spots import FWHM, exports, movie, spots, write


def on_loopback(n_workers, **more):
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
        **more,
    )


@pytest.fixture(scope="module")
def client():
    with (
        # By default, a killed worker that is slow to come back is given up.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        on_loopback(2) as local,
        local.get_client() as client,
    ):
        yield client


class Assassin(WorkerPlugin):
    """Kills its worker's process as a task starts there, and leaves word that it did."""

    def __init__(self, word):
        self.word = word

    def transition(self, key, start, finish, **_):
        if finish == "executing":
            Path(self.word).touch()
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))


def doom_a_worker(client, word):
    async def add(dask_worker):
        await dask_worker.plugin_add(Assassin(word))

    client.wait_for_workers(2)
    client.run(add, workers=[min(client.nthreads())])
    return word


def invoke(image, out, *more):
    words = ["run", image, "--fwhm-px", FWHM, "-o", out, *more]
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def run(image, out, *more):
    done = invoke(image, out, *more)
    assert done.exit_code == 0, done.stderr
    return exports(out)


def test_files_come_out_the_same_although_a_worker_is_killed(tmp_path, client):
    for name in "ab":
        movie(tmp_path / "day" / f"{name}.tif", frames=4)
    killed = doom_a_worker(client, tmp_path / "killed")
    there = run(tmp_path / "day", tmp_path / "there", "--scheduler", client.scheduler.address)
    assert killed.exists()
    assert there == run(tmp_path / "day", tmp_path / "here")


@pytest.mark.parametrize(("shape", "kill"), [((4, 8, 240), False), ((16, 700), True)])
def test_tiles_come_out_the_same_even_if_a_worker_is_killed(tmp_path, client, shape, kill):
    psf, seen = PSF.gaussian(2.5, len(shape)), []
    places = [(*np.divide(shape[:-1], 2), column) for column in range(20, shape[-1], 60)]
    image = scenes.spots(places, [5e4] * len(places), shape, psf)
    if kill:
        doom_a_worker(client, tmp_path / "killed")
    there = deconvolve(image, psf, scheduler=client.scheduler.address, progress=seen.append)
    assert (tmp_path / "killed").exists() == kill
    assert len(seen) > 2  # one for each tile
    here = deconvolve(image, psf)
    np.testing.assert_array_equal(there.positions, here.positions)
    assert there.intensity == here.intensity


@pytest.mark.parametrize("method", ["hybrid", "genetic"])
def test_small_regions_of_a_large_frame_are_sent(tmp_path, client, monkeypatch, method):
    corners, sent, submit = (40, 300, 600), [], Client.submit
    path = write(tmp_path / "a.tif", spots(*[(at + 8, at + 8) for at in corners], shape=(640, 640)))
    options = [f"--method={method}", *(f"--region={at},{at},16,16" for at in corners)]

    def counted(*arguments, **keywords):
        sent.append(keywords["key"])
        return submit(*arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(Client, "submit", counted)
        if method == "genetic":  # all of its search must run there, not only its trial fit
            patch.delattr("napari_suppose.analysis.plan.deconvolve")
        there = run(path, tmp_path / "there", "--scheduler", client.scheduler.address, *options)
    assert len(sent) == len(corners)
    assert there == run(path, tmp_path / "here", *options)


def test_a_refusal_on_a_worker_comes_back_as_a_message(tmp_path, client):
    blank = write(tmp_path / "blank.tif", np.zeros((28, 36), np.uint16))
    done = invoke(blank, tmp_path, "--scheduler", client.scheduler.address)
    assert done.exit_code == 1
    assert "blank.tif: The image" in done.stderr


def test_a_scheduler_that_goes_away_ends_the_run_with_one_message(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 3)
    image, submit, once = movie(tmp_path / "a.tif", frames=5), Client.submit, threading.Lock()
    with on_loopback(0) as local:

        def submit_and_close(*arguments, **keywords):
            future = submit(*arguments, **keywords)
            if once.acquire(blocking=False):
                local.close()
            return future

        monkeypatch.setattr(Client, "submit", submit_and_close)
        done = invoke(image, tmp_path / "out", "--scheduler", local.scheduler_address)
    assert (done.exit_code, done.stderr.count("Error:")) == (1, 1)
    assert "connection to the cluster was lost" in done.stderr
    assert run(image, tmp_path / "out")


def test_an_address_without_a_scheduler_is_refused(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(SupposeError, match="No dask scheduler"), cluster.connect(address):
            pass


def test_workers_that_join_late_are_waited_for_aloud_and_then_all_used(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0.1)
    said = []

    def meet(item, _):
        """Ends only when four run at once, which is more than were sent before any worker came."""
        (tmp_path / item).touch()
        while len(list(tmp_path.iterdir())) < 4:
            time.sleep(0.02)
        return item

    with on_loopback(0, processes=False, protocol="tcp") as local, local.get_client() as client:

        def hire(sentence):
            said.append(sentence)
            local.scale(4)

        with open_executor(scheduler=client, notify=hire) as executor:
            assert dict(executor.map(meet, "abcd")) == dict(enumerate("abcd"))
    assert ["no workers" in sentence for sentence in said] == [True]


def test_a_cancel_reaches_the_worker_and_its_best_so_far_comes_back(client, tmp_path):
    def work(path, stop):
        path.touch()
        return stop.wait(60) and os.getpid()

    class OnceStarted(threading.Event):
        def is_set(self):
            return (tmp_path / "started").exists()

    client.wait_for_workers(2)
    with open_executor(scheduler=client, cancel=OnceStarted()) as executor:
        assert executor.call(work, tmp_path / "started") in client.run(os.getpid).values()


def test_a_cancel_ends_the_wait_for_a_worker(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0.1)
    cancel = threading.Event()
    with (
        on_loopback(0) as local,
        open_executor(None, local.scheduler_address, cancel, lambda _: cancel.set()) as executor,
    ):
        assert list(executor.map(lambda item, _: item, range(9))) == []


def test_a_worker_with_another_engine_is_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "_release", lambda: "0.0.1 (engine 0)")
    with (
        open_executor(scheduler=client) as executor,
        pytest.raises(cluster.ClusterError, match=r"Install version 0\.0\.1"),
    ):
        executor.call(lambda item, _: item, 1)
