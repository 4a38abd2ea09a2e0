"""The command from a file to its files, beside a scikit-image script, each in its own process."""

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.whole_images import PLANE_PSF, field
from napari_suppose import save_psf

PEER = """
import sys, numpy as np, tifffile
from skimage.restoration import richardson_lucy
frames, kernel = (tifffile.imread(name).astype("f4") for name in sys.argv[1:])
frames = frames.reshape(-1, *frames.shape[-2:])
sharp = [richardson_lucy(frame, kernel, clip=False) for frame in frames]
tifffile.imwrite("peer.tif", np.array(sharp))
"""
# The peak that `wait4` gives would include this process's own, which the child starts as a copy of.
OURS = """
import atexit, shutil
from napari_suppose.cli.main import main
atexit.register(shutil.copyfile, "/proc/self/status", "status")
main()
"""
HEAD = ["Work", "CPU seconds", "scikit-image's", "Time / its", "Peak memory", "Written / read"]


def cpu_seconds(words, folder, **environment):
    """Run Python with these arguments, and return the CPU seconds that it took."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        [sys.executable, *words], cwd=folder, env=os.environ | environment, **quiet
    ) as process:
        _, status, used = os.wait4(process.pid, 0)
    assert status == 0, words
    return used.ru_utime + used.ru_stime


def row(title, frames, compiled=True):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tifffile.imwrite(folder / "a.tif", frames, imagej=True, metadata={"axes": "TYX"})
        kernel = PLANE_PSF.sample(*[np.arange(-12.0, 13)] * 2)
        tifffile.imwrite(folder / "kernel.tif", kernel / kernel.sum())
        save_psf(PLANE_PSF, folder / "psf.json")
        words = "run a.tif --psf psf.json --workers 1 -o out"
        cache = {} if compiled else {"NUMBA_CACHE_DIR": str(folder / "empty")}
        ours = cpu_seconds(["-c", OURS, *words.split()], folder, **cache)
        megabytes = int((folder / "status").read_text().split("VmHWM:")[1].split()[0]) / 1024
        peer = cpu_seconds(["-c", PEER, "a.tif", "kernel.tif"], folder)
        written = sum(file.stat().st_size for file in folder.glob("out/*.*"))
    figures = f"{ours:.1f}", f"{peer:.1f}", f"{ours / peer:.1f}", f"{megabytes:.0f} MB"
    return [title, *figures, f"{written / frames.nbytes:.0f}"]


def rows():
    whole = field((960, 960))
    corners = itertools.product(range(0, 960, 96), repeat=2)
    small = np.array([whole[top : top + 96, left : left + 96] for top, left in corners])
    yield row("One frame of 96², the first after installing", small[:1], compiled=False)
    row("Compiles the kernels, if no earlier run has", small[:1])
    yield row("One frame of 96²", small[:1])
    yield row("100 frames of 96²", small)
    yield row("1,000 frames of 96²", np.tile(small, (10, 1, 1)))
    yield row("4 frames of 576²", np.array([np.rot90(whole, k)[:576, :576] for k in range(4)]))


def tables():
    yield "The command on one core, with its default outputs", HEAD, rows()
