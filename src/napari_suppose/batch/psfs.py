"""One PSF for each channel and set of optics, so that the images of a batch can be compared."""

from __future__ import annotations

import shutil
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from napari_suppose.analysis.psf_choice import ChannelPSF, PSFChoice, samples_of
from napari_suppose.arrays import Sliceable
from napari_suppose.batch.journal import Journal, digest
from napari_suppose.errors import SupposeError
from napari_suppose.fit.result import ENGINE
from napari_suppose.io.image import Image
from napari_suppose.io.saved.psf_file import PSFDocument, load_psf, save_psf
from napari_suppose.psf.model import PSF


@dataclass
class _Shared:
    psf: ChannelPSF
    samples: list[Sliceable]
    """The list that `psf` measures on, which grows with every image."""
    file: Path


class SharedPSFs:
    """The PSFs of a batch. Those that depend on pixels are kept in the journal.

    A resumed run, or one that adds images to the folder, then gets the same ones.
    """

    def __init__(self, journal: Journal) -> None:
        self._folder = journal.folder / "psf"
        self._shared: dict[str, _Shared] = {}

    def of(self, image: Image, channel: int, choice: PSFChoice) -> ChannelPSF:
        """Return the PSF for a channel, which counts this image among its samples from now on."""
        key = digest((ENGINE, channel, fingerprint(choice)), 16)
        if key not in self._shared:
            samples: list[Sliceable] = []
            psf = ChannelPSF(choice, samples)
            self._shared[key] = _Shared(psf, samples, self._folder / f"{key}.json")
        self._shared[key].samples += samples_of(image, channel)
        return self._shared[key].psf

    def forget(self) -> None:
        """Have all the PSFs chosen anew."""
        shutil.rmtree(self._folder, ignore_errors=True)

    def settle(self, psf: ChannelPSF, cancel: threading.Event) -> None:
        """Read a PSF from the journal, or work it out and keep it."""
        file = next(each.file for each in self._shared.values() if each.psf is psf)
        with suppress(SupposeError):
            psf.psf = load_psf(file)
            return
        with suppress(Exception):  # each fit that needs the PSF reports it
            psf.get(cancel)
        choice = psf.choice
        if psf.psf is not None and (choice.given is None or (choice.z_step_nm and choice.refine)):
            save_psf(psf.psf, file, overwrite=True)


def fingerprint(choice: PSFChoice) -> str:
    """Describe a choice in text that is the same for images that can share their PSF."""
    given = choice.given
    field = choice.plane_shape if isinstance(given, PSF) and given.varies else ()
    size, step = (nm and float(f"{nm:.4g}") for nm in (choice.pixel_size_nm, choice.z_step_nm))
    plain = replace(choice, given=None, plane_shape=field, pixel_size_nm=size, z_step_nm=step)
    return ascii((plain, _digest_of(given) if isinstance(given, PSF) else given))


@lru_cache(maxsize=16)
def _digest_of(psf: PSF) -> str:
    return digest(PSFDocument.of(psf).model_dump_json())
