"""The readers as napari calls them. Importing this loads none of them: that takes a second."""

from __future__ import annotations

import sys
import threading
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

import pint

from napari_suppose.plugin.qt.waiting import meanwhile

_ONE_AT_A_TIME = threading.Lock()


def get_image_reader(path: str | Sequence[str]) -> Any:
    return loaded("readers").get_image_reader(path)


def get_psf_reader(path: str | Sequence[str]) -> Any:
    return loaded("readers").get_psf_reader(path)


def get_analysis_reader(path: str | Sequence[str]) -> Any:
    return loaded("deconvolve_dock.reopen", "pandas").get_reader(path)


def loaded(module: str, *others: str) -> Any:
    """A module of the plugin, with what napari would load on the window's thread for its layers."""
    names = (f"napari_suppose.plugin.{module}", "scipy.ndimage", *others)
    if _ONE_AT_A_TIME.locked() or not all(name in sys.modules for name in names):
        meanwhile(partial(_load, names))
    return sys.modules[names[0]]


def _load(names: Sequence[str]) -> None:
    with _ONE_AT_A_TIME:
        pint.Unit("pixel")  # pint reads its definitions on first use
        for name in names:
            import_module(name)
