"""What a second core gains on whole frames and stacks.

A shared machine changes its speed within minutes, so one core and two take turns in one process.
"""

import os
import time

import numpy as np

from benchmarks.whole_images import field, fit_on, warm_up

PAIRS = {(960, 960): 7, (2048, 2048): 5, (32, 192, 192): 7, (64, 512, 512): 3}
HEAD = ["Pixels", "Pairs of runs", "Median gain", "Least and greatest", "Cores kept busy"]


def _seconds(image, cores):
    """By the clock, and of all cores' work."""
    began = time.perf_counter(), time.process_time()
    fit_on(image, cores)
    return np.subtract((time.perf_counter(), time.process_time()), began)


def row(shape, pairs):
    image, cores = field(shape), sorted(os.sched_getaffinity(0))
    warm_up(image)
    runs = [[*_seconds(image, cores[:1]), *_seconds(image, cores[:2])] for _ in range(pairs)]
    os.sched_setaffinity(0, cores)
    one, _, two, work = np.transpose(runs)
    gains = one / two
    return [
        " × ".join(map(str, shape)),
        pairs,
        f"{np.median(gains):.2f}",
        f"{gains.min():.2f} to {gains.max():.2f}",
        f"{np.median(work / two):.2f}",
    ]


def tables():
    yield "A second core", HEAD, map(row, PAIRS, PAIRS.values())
