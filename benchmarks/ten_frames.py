"""Time and memory at ten times the area of a 2048 × 2048 frame."""

from benchmarks.whole_images import HEAD, row


def tables():
    yield "Ten frames' area", HEAD, map(row, [(6476, 6476)])
