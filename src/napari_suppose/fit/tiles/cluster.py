"""Use an existing dask cluster. Its workers are sent pixels, so they need not see the files."""

from __future__ import annotations

import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import cache, partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakValueDictionary

from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import ENGINE

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10
PATIENCE_SECONDS = 3.0
"""How long fits wait for a worker before that is said, and a stopped fit for its result."""
_LOOK_SECONDS = 0.25
_NO_WORKERS = (
    "The cluster has no workers, so the fits are waiting for one to join. Start a worker, or run "
    "without the scheduler."
)
_LOST = "The connection to the cluster was lost. Start it again, and run again."
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
_STOPS: WeakValueDictionary[str, threading.Event] = WeakValueDictionary()
"""On a worker: what stops each of the calls that it is running."""


class ClusterError(SupposeError):
    """The cluster cannot go on. Nothing is wrong with the image."""


class Abandoned(Exception):
    """A call was stopped before it had anything to give."""


class Cluster:
    """A client, and a thread that watches its workers, so that no one else waits on a question."""

    def __init__(self, client: Client, notify: Callable[[str], None]) -> None:
        self.threads = 0
        """How many fits the workers could run at once, a moment ago."""
        self._client, self._notify = client, notify
        self._calls: dict[str, threading.Event] = {}
        self._closed = threading.Event()
        threading.Thread(target=self._watch, name="suppose-cluster", daemon=True).start()

    def close(self) -> None:
        """The client stays open."""
        self._closed.set()

    def call(
        self,
        function: Callable[[_Item, threading.Event], _Value],
        item: _Item,
        stop: threading.Event,
    ) -> _Value:
        """Run a function on a worker, and wait.

        The item travels with the task, so the scheduler can start it again if the worker dies.
        """
        from distributed import KilledWorker

        self._check_connection()
        key = f"suppose-{uuid.uuid4().hex}"
        # Bound first, so that dask does not look through the item for tasks of its own.
        task = partial(_on_worker, function, item, key, _release())
        future = self._client.submit(task, key=key)
        # Waiting here needs no answer from the client, which gives none once it has closed.
        ended = threading.Event()
        future.add_done_callback(lambda _: ended.set())
        self._calls[key] = stop
        try:
            self._wait(ended, stop)
            value: _Value = future.result()
        except CancelledError:
            raise ClusterError(_LOST) from None
        except KilledWorker:
            raise ClusterError(
                "Every worker that took on one of the fits died, probably for lack of memory. Give "
                "the workers more, and run again."
            ) from None
        finally:
            del self._calls[key]
            future.release()
        return value

    def _wait(self, ended: threading.Event, stop: threading.Event) -> None:
        wanted = time.monotonic()
        while not ended.wait(_LOOK_SECONDS):
            if not stop.is_set():
                wanted = time.monotonic()
            elif not self.threads or time.monotonic() - wanted > PATIENCE_SECONDS:
                raise Abandoned
            self._check_connection()

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise ClusterError(_LOST)

    def _watch(self) -> None:
        served, said = time.monotonic(), False
        while not self._closed.is_set():
            # A connection that fails here is reported by the calls that wait on it.
            with suppress(Exception):
                self.threads = sum(self._client.nthreads().values())
                if stopped := [key for key, stop in self._calls.copy().items() if stop.is_set()]:
                    self._client.run(_stop_on_worker, stopped, on_error="ignore")
            if self.threads or not self._calls:
                served, said = time.monotonic(), False
            elif not said and time.monotonic() - served > PATIENCE_SECONDS:
                said = True
                self._notify(_NO_WORKERS)
            self._closed.wait(_LOOK_SECONDS)


@contextmanager
def cluster_of(scheduler: Any, notify: Callable[[str], None]) -> Iterator[Cluster]:
    """The cluster behind a `distributed.Client` or an address. A `Cluster` is shared as it is."""
    if isinstance(scheduler, Cluster):
        yield scheduler
        return
    if not (isinstance(scheduler, str) or hasattr(scheduler, "submit")):
        raise SupposeError(
            f"scheduler is {scheduler!r}. Give a distributed.Client, or its scheduler's address."
        )
    import dask.config  # which a fit on this machine need not wait for

    with (
        connect(scheduler) if isinstance(scheduler, str) else nullcontext(scheduler) as client,
        # dask would advise scattering a tile of a volume, which is then lost with its worker.
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "2 GiB"}),
        closing(Cluster(client, notify)) as cluster,
    ):
        yield cluster


@cache
def _release() -> str:
    return f"{version('napari-suppose')} (engine {ENGINE})"


def _on_worker(
    function: Callable[[_Item, threading.Event], _Value], item: _Item, key: str, release: str
) -> _Value:
    if release != _release():  # a worker that joined after `connect` looked
        raise ClusterError(
            f"A worker has version {_release()} of napari-suppose. Install version {release} on "
            "every worker."
        )
    _STOPS[key] = stop = threading.Event()
    return function(item, stop)


def _stop_on_worker(keys: list[str]) -> None:
    for key in keys:
        if (stop := _STOPS.get(key)) is not None:
            stop.set()


@contextmanager
def connect(address: str) -> Iterator[Client]:
    """A client of the scheduler at this address, whose workers can all do the same fits."""
    try:
        from distributed import Client
    except ImportError:
        raise SupposeError(
            "--scheduler needs the package distributed. Install it with: pip install distributed"
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, AssertionError, RuntimeError) as error:
        raise SupposeError(
            f"No dask scheduler answers at {address}. Check that it is running, and give the "
            "address that it prints when it starts."
        ) from error
    try:
        ours = version("napari-suppose")
        for worker, theirs in client.run(version, "napari-suppose", on_error="return").items():
            # A worker that is just now dying answers with an OSError, and is no obstacle.
            if theirs != ours and not isinstance(theirs, OSError):
                has = f"version {theirs}" if isinstance(theirs, str) else "no copy"
                raise SupposeError(
                    f"The worker at {worker} has {has} of napari-suppose. Install version {ours} "
                    "on every worker."
                )
        yield client
    finally:
        # A client that is closed while it tries to reconnect logs a traceback of that.
        logger = logging.getLogger("distributed.client")
        logger.disabled, before = True, logger.disabled
        client.close()
        logger.disabled = before
