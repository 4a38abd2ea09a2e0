"""Serving a widget's request: on the viewer as it is now, with errors turned into messages."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import TYPE_CHECKING, Concatenate, ParamSpec, TypeVar

from napari_suppose.analysis.document import Document
from napari_suppose.analysis.session import NO_IMAGE
from napari_suppose.errors import SupposeError
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.layers.results import ResultLayers

if TYPE_CHECKING:
    from napari_suppose.plugin.controller.controller import Controller

P = ParamSpec("P")
S = TypeVar("S", bound="Service")


class Service:
    """One group of the controller's requests."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self.viewer, self.session = controller.viewer, controller.session

    @property
    def image(self) -> OpenImage:
        """The chosen image. Without one, the request is refused."""
        if (image := self.controller.image) is None:
            raise SupposeError(NO_IMAGE)
        return image

    @property
    def document(self) -> Document:
        return self.image.document

    @property
    def layers(self) -> ResultLayers:
        """The layers of the chosen channel."""
        return self.image.of_channel(self.session.channel)


def request(method: Callable[Concatenate[S, P], None]) -> Callable[Concatenate[S, P], None]:
    """Mark a method that widgets call."""

    @wraps(method)
    def serve(self: S, /, *args: P.args, **kwargs: P.kwargs) -> None:
        self.controller.serve(partial(method, self, *args, **kwargs))

    return serve
