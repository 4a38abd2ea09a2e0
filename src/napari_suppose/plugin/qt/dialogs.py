"""Asking where a file should go."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QWidget

_LONGEST_STEM = 80


def ask_where(
    parent: QWidget, title: str, folder: Path | None, stem: str, suffixes: Sequence[str]
) -> tuple[Path, bool] | None:
    """Ask for a path with one of these suffixes, and whether a file there may be replaced.

    None if the dialog was cancelled.
    """
    name = re.sub(r"[^\w.-]+", "-", stem).strip(".-")[:_LONGEST_STEM] or "result"
    kinds = {f"{suffix[1:].upper()} (*{suffix})": suffix for suffix in suffixes}
    suggested = (folder or Path()) / (name + suffixes[0])
    chosen, kind = QFileDialog.getSaveFileName(parent, title, str(suggested), ";;".join(kinds))
    if not chosen:
        return None
    # The dialog has asked before replacing the name that it returns, but no other.
    if chosen.lower().endswith(tuple(suffixes)):
        return Path(chosen), True
    return Path(chosen + kinds.get(kind, suffixes[0])), False
