"""The manual, in a window of its own. It is installed with the plugin, so it needs no network."""

from __future__ import annotations

from pathlib import Path

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QTextCursor, QTextDocument
from qtpy.QtWidgets import QPushButton, QTextBrowser, QWidget

import napari_suppose
from napari_suppose.plugin.qt.widgets import tip

_PACKAGE = Path(napari_suppose.__file__).parent
_WIDTH, _HEIGHT, _PICTURE_WIDTH = 860, 640, 800


def page_file(page: str) -> Path:
    """Return the file of a page: in the installed package, or else in the checkout."""
    installed = _PACKAGE / "manual" / f"{page}.md"
    return installed if installed.is_file() else _PACKAGE.parents[1] / "docs" / f"{page}.md"


class ManualWindow(QTextBrowser):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowFlag(Qt.WindowType.Window)
        self.setWindowTitle("SUPPOSe manual")
        self.setOpenExternalLinks(True)
        # napari's theme has no colour for links, and Qt's dark blue is lost on its grey.
        self.setStyleSheet("background: white; color: black; padding: 8px")
        self.resize(_WIDTH, _HEIGHT)
        self.sourceChanged.connect(self._shrink_pictures)

    def open_page(self, page: str) -> None:
        source: QUrl = QUrl.fromLocalFile(str(page_file(page)))
        self.setSource(source, QTextDocument.ResourceType.MarkdownResource)
        self.show()
        self.raise_()

    def _shrink_pictures(self) -> None:
        document = self.document()
        assert document is not None
        cursor = QTextCursor(document)
        while not (cursor := document.find("\ufffc", cursor)).isNull():
            if (picture := cursor.charFormat().toImageFormat()).isValid():
                picture.setWidth(_PICTURE_WIDTH)
                cursor.setCharFormat(picture)


class ManualLink(QPushButton):
    """A small button that opens a `page` of the manual, named without its suffix."""

    def __init__(self, page: str) -> None:
        super().__init__("Manual")
        self.page = page
        tip(self, "Opens the manual's page on this.")
        self.setCursor(Qt.CursorShape.PointingHandCursor)
        self.setStyleSheet(
            "ManualLink {background: none; text-decoration: underline; padding: 1px 4px}"
        )
        self.clicked.connect(self._open)

    def _open(self) -> None:
        (self.findChild(ManualWindow) or ManualWindow(self)).open_page(self.page)
