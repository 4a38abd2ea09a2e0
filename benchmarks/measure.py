"""Time and memory."""

import multiprocessing
import time
from dataclasses import dataclass
from pathlib import Path

from napari_suppose import deconvolve  # noqa: F401  (its import must not be timed)
from napari_suppose.fit.warm import warm_up


def seconds(function, *arguments, repeats=3):
    """The quickest of a few calls, since the first may compile and the machine is noisy."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - began)
    return min(times)


@dataclass(frozen=True)
class Cost:
    value: object
    seconds: float
    added_mb: float
    peak_mb: float


def in_new_process(function, *arguments):
    """One call's cost, with the kernels loaded beforehand. Memory is read from Linux's /proc."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_cost, (function, arguments))


def _cost(function, arguments):
    warm_up()
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before, began = _megabytes("VmRSS"), time.perf_counter()
    value = function(*arguments)
    spent, peak = time.perf_counter() - began, _megabytes("VmHWM")
    return Cost(value, spent, peak - before, peak)


def _megabytes(name):
    status = Path("/proc/self/status").read_text()
    return int(status.split(f"{name}:")[1].split()[0]) / 1024
