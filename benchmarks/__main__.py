"""Print the tables of the docs and draw their figures.

python -m benchmarks [part ...]
"""

import os
import sys
from importlib import import_module

PARTS = (
    "published",
    "real_specimens",
    "fidelity",
    "cells",
    "regions",
    "kinds",
    "whole_images",
    "command",
    "trust",
    "objects",
    "psf",
    "spectra",
    "opening",
)
# Each of these takes many minutes and several GB, or needs a screen.
ON_REQUEST = ("ten_frames", "deep_stack", "second_core", "dock")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {*PARTS, *ON_REQUEST}:
        sys.exit(
            f"No part {', '.join(sorted(unknown))}. Choose from: {', '.join(PARTS + ON_REQUEST)}"
        )
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # a peer gets one core, as we do
    for part in sys.argv[1:] or PARTS:
        for title, head, rows in import_module(f"benchmarks.{part}").tables():
            print(f"\n## {title}\n")
            for row in (head, ["---"] * len(head), *rows):
                print("| " + " | ".join(map(str, row)) + " |", flush=True)
