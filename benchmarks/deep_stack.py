"""Time and memory for a stack of 64 × 512 × 512 voxels."""

from benchmarks.whole_images import HEAD, row


def tables():
    yield "A deep stack", HEAD, map(row, [(64, 512, 512)])
