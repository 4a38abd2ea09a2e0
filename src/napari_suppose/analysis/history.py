"""Undo, as snapshots of an image's results."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

DEPTH = 10


@dataclass(frozen=True, eq=False)
class Action:
    """One press of Run or Remove, or one spell of the live preview. Undo takes back all of it."""

    name: str


class History(Generic[T]):
    """The snapshots from before the last few actions."""

    def __init__(self) -> None:
        self._steps: deque[tuple[Action, T]] = deque(maxlen=DEPTH)

    @property
    def last(self) -> Action | None:
        """The action that `undo` would take back."""
        return self._steps[-1][0] if self._steps else None

    @property
    def snapshots(self) -> list[T]:
        return [snapshot for _, snapshot in self._steps]

    def record(self, action: Action, before: T) -> None:
        """Keep the state from before an action. Its later steps add nothing."""
        if action is not self.last:
            self._steps.append((action, before))

    def undo(self) -> T:
        """Forget the last action, and return the state from before it."""
        return self._steps.pop()[1]
