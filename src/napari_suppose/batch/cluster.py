"""Use an existing dask cluster. Its workers are sent pixels, so they need not see the files."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeVar

from napari_suppose.errors import SupposeError

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10
_Value = TypeVar("_Value")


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
    with client:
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
    # Bound first, because submit has keywords of its own, such as `workers`.
    future = client.submit(partial(function, **keywords), *arguments, pure=False)
    try:
        while not cancel.is_set():
            with suppress(TimeoutError):
                value: _Value = future.result(timeout=0.25)
                return value
        return None
    finally:
        future.release()
