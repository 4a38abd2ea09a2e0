"""`napari-suppose demo`: napari with a sample ready to run, or the same job without a window."""

from __future__ import annotations

import itertools
import os
import signal
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from napari_suppose.cli import console
from napari_suppose.cli.console import JsonOption, OverwriteOption
from napari_suppose.errors import SupposeError
from napari_suppose.samples.demos import BOXES, DemoName

_FOLDER = "suppose-demo"


@console.plain_errors()
def demo_command(
    headless: Annotated[
        bool, typer.Option("--headless", metavar="", help="Open no window: write pictures instead.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="DIR",
            help=f"Write the pictures here. Default: a new folder, {_FOLDER}.",
        ),
    ] = None,
    sample: Annotated[
        DemoName | None,
        typer.Option(
            metavar="NAME", help=f"One of {', '.join(BOXES)}. The last is a z-stack, fitted in 3-D."
        ),
    ] = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Try it on real images, in napari or without a window.

    napari opens on real beads, ready for the published method: measure the PSF, estimate N and
    run the genetic algorithm. Any other --sample is ready for Run. With --headless, or where there
    is no screen, it does that job itself and writes the sources, the histogram and the spheres. It
    then sharpens microtubules and lysosomes by the gradient fit, and prints the figures.
    """
    if not (headless or output or as_json):
        if _has_display():
            _open_window(sample or "beads")
            return
        console.err.print("There is no screen to open napari on, so the pictures go into files.")
    # Imported here so that --help does not wait for numba and matplotlib.
    from napari_suppose.cli.demo_headless import run_demo

    run_demo(output or (Path(_FOLDER) if overwrite else _new_folder()), sample, as_json, overwrite)


def _has_display() -> bool:
    if sys.platform in ("win32", "darwin"):
        return "SSH_CONNECTION" not in os.environ
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def _open_window(sample: DemoName) -> None:
    """Open the demo in a child process, because Qt ends the process when it cannot start."""
    if not any(find_spec(binding) for binding in ("PyQt6", "PySide6", "PyQt5")):
        raise SupposeError(
            'napari needs Qt for its window. Install it with: pip install "napari[pyqt6]". '
            "Or add --headless."
        )
    # Leaving by an exception makes `call` end the window too.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    status = subprocess.call([sys.executable, "-m", "napari_suppose.plugin.demo", sample])
    if status:
        raise SupposeError(
            f"napari ended with status {status}. If its window did not open, add --headless."
        )


def _new_folder() -> Path:
    names = (f"{_FOLDER}-{number}" if number > 1 else _FOLDER for number in itertools.count(1))
    return next(folder for folder in map(Path, names) if not folder.exists())
