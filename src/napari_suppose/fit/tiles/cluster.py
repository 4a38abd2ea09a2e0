"""Use an existing dask cluster. Its workers are sent pixels, so they need not see the files."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeVar

from napari_suppose.errors import SupposeError

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10
_LOST = "The connection to the cluster was lost. Start it again, and run again."
_Value = TypeVar("_Value")


class ClusterError(SupposeError):
    """The cluster cannot go on. Nothing is wrong with the image."""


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


def check_connection(client: Client) -> None:
    if client.status != "running":
        raise ClusterError(_LOST)


def call(
    client: Client,
    cancel: threading.Event,
    function: Callable[..., _Value],
    *arguments: Any,
    **keywords: Any,
) -> _Value | None:
    """Run a function on a worker, and wait. None if `cancel` is set first.

    The arguments travel with the task, so the scheduler can start it again if the worker dies.
    """
    from distributed import KilledWorker

    check_connection(client)
    # Bound first, because submit has keywords of its own, such as `workers`.
    future = client.submit(partial(function, **keywords), *arguments, pure=False)
    # Waiting here needs no answer from the client, which gives none once it has closed.
    ended = threading.Event()
    future.add_done_callback(lambda _: ended.set())
    try:
        while not ended.wait(0.25):
            if cancel.is_set():
                return None
            check_connection(client)
        value: _Value = future.result()
    except CancelledError:
        raise ClusterError(_LOST) from None
    except KilledWorker:
        raise ClusterError(
            "Every worker that took on one of the fits died, probably for lack of memory. Give "
            "the workers more, and run again."
        ) from None
    finally:
        future.release()
    return value
