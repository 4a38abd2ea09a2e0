"""Removing and renaming regions and results, and taking that back."""

from __future__ import annotations

from collections.abc import Sequence

from napari_suppose.errors import SupposeError
from napari_suppose.plugin.deconvolve_dock import regions, result_layers
from napari_suppose.plugin.deconvolve_dock.channel import WHOLE_IMAGE
from napari_suppose.plugin.deconvolve_dock.fit_request import Place
from napari_suppose.plugin.deconvolve_dock.history import Change
from napari_suppose.plugin.deconvolve_dock.workspace import Workspace


def remove(workspace: Workspace, places: Sequence[Place]) -> None:
    """Remove these rows' results. A region goes too once it has none, in any plane or channel."""
    change = Change("Remove")
    workspace.forget(change, places)
    held = {name for channel in workspace.drawn_over() for name, _ in channel.records}
    names = {name for _, (name, _) in places}
    if empty := names - held:
        workspace.delete_shapes(change, empty)
    elif not change.records:
        raise SupposeError(
            "This row has no result, but its region has in other planes or channels. Select those "
            "rows to remove them."
        )
    workspace.refresh()


def undo(workspace: Workspace) -> None:
    if workspace.history.last is None or workspace.channel is None:
        return
    change = workspace.history.undo()
    for channel in {channel for channel, _ in change.records}:
        result_layers.show_results(workspace.viewer, channel)
        workspace.redraw_soon([channel])
    if change.regions:
        shapes = workspace.ready_shapes()
        regions.put_back(workspace.viewer, shapes, workspace.channel.image, change.regions)
    workspace.refresh()


def rename(workspace: Workspace, old: str, new: str) -> None:
    taken = {WHOLE_IMAGE, *(region.name for region in workspace.regions)}
    if not new or new in taken:
        raise SupposeError(f'A region cannot be called "{new}". Give it a name of its own.')
    channels = workspace.drawn_over()
    # A removed region of that name comes back under the one that is now free.
    for first, second in ((new, ""), (old, new), ("", old)):
        workspace.history.rename(channels, first, second)
    for channel in channels:
        channel.rename(old, new)
    if workspace.shapes is not None:
        regions.rename(workspace.shapes, old, new)
    workspace.choose([new])
