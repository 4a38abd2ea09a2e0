"""Print the tables of the docs and draw their figures.

python -m benchmarks [part ...]
"""

import os
import sys
from importlib import import_module

PARTS = ("published", "fidelity", "cells", "operators", "whole_images", "trust", "psf", "spectra")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"No part {', '.join(sorted(unknown))}. Choose from: {', '.join(PARTS)}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # a peer gets one core, as we do
    for part in sys.argv[1:] or PARTS:
        for title, head, rows in import_module(f"benchmarks.{part}").tables():
            print(f"\n## {title}\n")
            for row in (head, ["---"] * len(head), *rows):
                print("| " + " | ".join(map(str, row)) + " |", flush=True)
