"""Widgets that show messages, in colours that suit the theme."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import Literal, TypeAlias, cast

from qtpy.QtCore import QEvent, QSize, Qt, QTimer
from qtpy.QtGui import QPaintEvent, QPalette, QShowEvent, QTextDocument
from qtpy.QtWidgets import QFrame, QLabel, QSizePolicy, QTextBrowser, QWidget

Level: TypeAlias = Literal["info", "warning", "error"]
Line: TypeAlias = tuple[str, Level]

# On a dark and on a light theme.
_COLOURS: dict[Level, tuple[str, str]] = {
    "warning": ("#f0c040", "#7a5200"),
    "error": ("#ff8a80", "#b00020"),
}


def is_dark(widget: QWidget) -> bool:
    """Whether the theme that this widget is shown in is a dark one."""
    return widget.palette().color(QPalette.ColorRole.WindowText).lightness() > 128


class Message(QLabel):
    """Wrapped plain text that says what happened, or what to do next."""

    def __init__(self, text: str = "") -> None:
        super().__init__()
        self.level: Level = "info"
        self._restyle = QTimer(self)
        self._restyle.setSingleShot(True)
        self._restyle.timeout.connect(self._recolour)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        # A long file name with no space in it must not widen the dock.
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.setSizePolicy(policy)
        self.setText(text)

    def say(self, text: str, level: Level = "info") -> None:
        self.level = level
        self.setText(text)
        self._recolour()

    def warn(self, text: str) -> None:
        self.say(text, "warning")

    def fail(self, text: str) -> None:
        self.say(text, "error")

    def changeEvent(self, event: QEvent | None) -> None:
        super().changeEvent(event)
        if event is not None and event.type() == QEvent.Type.StyleChange:
            # The parent's palette, which tells the theme, is up to date only afterwards.
            self._restyle.start()

    def showEvent(self, event: QShowEvent | None) -> None:
        """Colour the text again, since it had no theme before the dock had its place."""
        super().showEvent(event)
        self._recolour()

    def _recolour(self) -> None:
        sheet = ""
        if self.level != "info":
            on_dark, on_light = _COLOURS[self.level]
            colour = on_dark if is_dark(self.parentWidget() or self) else on_light
            sheet = f"Message {{ color: {colour}; }}"
        if sheet != self.styleSheet():
            self.setStyleSheet(sheet)
            if not sheet and (style := self.style()) is not None:
                # Qt would keep the colour of the sheet that has gone.
                style.unpolish(self)
                style.polish(self)


class Note(Message):
    """A message that takes no room while it has nothing to say."""

    def __init__(self) -> None:
        super().__init__()
        self.hide()

    def say(self, text: str, level: Level = "info") -> None:
        super().say(text, level)
        self.setHidden(not text)


class TextBox(QTextBrowser):
    """Plain text in a box whose size does not depend on it. What does not fit is scrolled to."""

    def __init__(self, lines: int, *, grows: bool = False) -> None:
        """Make a box so many `lines` tall. One that `grows` takes any spare room too."""
        super().__init__()
        self.lines: list[Line] = []
        self._height, self._dark = lines, True
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setStyleSheet("TextBox {background: transparent; padding: 0; border: none}")
        cast(QTextDocument, self.document()).setDocumentMargin(1)
        policy = QSizePolicy.Policy
        self.setSizePolicy(policy.Expanding, policy.MinimumExpanding if grows else policy.Fixed)

    @property
    def lines_needed(self) -> int:
        """How many lines the text takes at the present width."""
        height = cast(QTextDocument, self.document()).size().height() - 2
        return math.ceil(height / self.fontMetrics().lineSpacing())

    def set_lines(self, lines: int) -> None:
        if lines != self._height:
            self._height = lines
            self.updateGeometry()

    def say(self, text: str) -> None:
        self.show_lines([(line, "info") for line in text.splitlines()])

    def show_lines(self, lines: Sequence[Line]) -> None:
        """Show paragraphs, each in the colour of its level."""
        dark = is_dark(self.parentWidget() or self)
        if (list(lines), dark) == (self.lines, self._dark):
            return
        self.lines, self._dark, paragraphs = list(lines), dark, []
        for text, level in lines:
            style = f"color: {_COLOURS[level][not dark]}" if level in _COLOURS else ""
            bullet = "• " * (level == "warning")
            paragraphs.append(f'<div style="{style}">{bullet}{html.escape(text)}</div>')
        self.setHtml("".join(paragraphs))

    def sizeHint(self) -> QSize:
        return QSize(100, self._height * self.fontMetrics().lineSpacing() + 4)

    def minimumSizeHint(self) -> QSize:
        return self.sizeHint()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        self.show_lines(self.lines)  # the theme may have changed
        super().paintEvent(event)
