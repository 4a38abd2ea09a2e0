"""Runs many fits side by side, on this machine's threads or on a dask cluster."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

from napari_suppose.fit.tiles.cluster import Abandoned, Cluster, cluster_of

_MOST_IN_FLIGHT = 1024
"""Each fit on a cluster has a thread here that waits for it."""
_LOOK_SECONDS = 0.1
_LOG = logging.getLogger("napari_suppose")
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


class _Stop(threading.Event):
    """An event whose `is_set` is also true once another one is set."""

    def __init__(self, outer: threading.Event | None) -> None:
        super().__init__()
        self._outer = outer

    def is_set(self) -> bool:
        return super().is_set() or (self._outer is not None and self._outer.is_set())


@dataclass(frozen=True)
class Executor:
    """Calls ``function(item, stop)``, which should return early once ``stop.is_set()``.

    For a cluster, the function, the item and the value are pickled. `open_executor` makes one.
    """

    workers: int
    stop: threading.Event
    cluster: Cluster | None = None

    def call(
        self, function: Callable[[_Item, threading.Event], _Value], item: _Item
    ) -> _Value | None:
        """One call, in this thread or on a worker. None if it was stopped with nothing to show."""
        if self.cluster is None:
            return function(item, self.stop)
        try:
            return self.cluster.call(function, item, self.stop)
        except Abandoned:
            return None

    def map(
        self,
        function: Callable[[_Item, threading.Event], _Value],
        items: Iterable[_Item],
        *,
        most: int | None = None,
        here: bool = False,
    ) -> Iterator[tuple[int, _Value]]:
        """Call a function on each item, and yield its number and value as each call finishes.

        Items are drawn in the caller's thread, and only as there is room for them, so a generator
        that reads pixels keeps few in memory. After a stop, none is drawn or started, and those
        under way still give their values. The first error stops the others and is raised.

        Parameters
        ----------
        most : int, optional
            No more than this many are under way at once.
        here : bool
            Call the function on this machine, though as many at once as keep the cluster busy.
            It is for a function that itself sends fits to `cluster`.
        """
        stop, cluster = _Stop(self.stop), self.cluster
        most = max(1, min(most or _MOST_IN_FLIGHT, _MOST_IN_FLIGHT))

        def run(item: _Item) -> _Value:
            if stop.is_set():
                raise Abandoned
            return (
                function(item, stop) if here or not cluster else cluster.call(function, item, stop)
            )

        waiting = enumerate(items)
        running: dict[Future[_Value], int] = {}
        with ThreadPoolExecutor(most if cluster else self.workers, "suppose-fit") as pool:
            try:
                while True:
                    while len(running) < min(self._room(), most) and not stop.is_set():
                        if (drawn := next(waiting, None)) is None:
                            break
                        running[pool.submit(run, drawn[1])] = drawn[0]
                    if not running:
                        return
                    # The timeout lets Ctrl-C through on Windows, and workers that join be seen.
                    for future in wait(running, _LOOK_SECONDS, FIRST_COMPLETED).done:
                        number = running.pop(future)
                        if not isinstance(future.exception(), Abandoned):
                            yield number, future.result()
            finally:
                stop.set()

    def each(self, function: Callable[[_Item], _Value], items: Iterable[_Item]) -> list[_Value]:
        """Short steps on this machine's threads, in order. All are done, after a stop too."""
        if len(items := list(items)) < 2 or self.workers == 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(self.workers, "suppose-step") as pool:
            return list(pool.map(function, items))

    def _room(self) -> int:
        """A few more than can run, so that reading and sending leave no worker idle."""
        return self.workers + 1 if self.cluster is None else 2 * self.cluster.threads + 2


@contextmanager
def open_executor(
    workers: int | None = None,
    scheduler: Any = None,
    cancel: threading.Event | None = None,
    notify: Callable[[str], None] = _LOG.warning,
) -> Iterator[Executor]:
    """Open an executor whose work is stopped by `cancel`, and when the block ends.

    Parameters
    ----------
    workers : int, optional
        The number of threads, if there is no cluster. By default, one for each core.
    scheduler : optional
        A `distributed.Client`, its scheduler's address, or another executor's `cluster`.
    notify : callable
        Told, from any thread, when fits wait because the cluster has no workers.
    """
    if workers is None:
        from dask.system import CPU_COUNT  # which takes a tenth of a second to import

        workers = CPU_COUNT
    stop = _Stop(cancel)
    with nullcontext() if scheduler is None else cluster_of(scheduler, notify) as cluster:
        try:
            yield Executor(workers, stop, cluster)
        finally:
            stop.set()
