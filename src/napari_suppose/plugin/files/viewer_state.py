"""How an image stood in the viewer, as `Analysis.view` holds it when the dock has saved it."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt, PositiveInt, ValidationError

from napari_suppose.analysis.document import Estimated, NamedRegion, View
from napari_suppose.analysis.session import Session
from napari_suppose.fit.settings import Method
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.io.saved.records import Analysis
from napari_suppose.plugin.layers import calibration, placement
from napari_suppose.plugin.layers.calibration import BORROWED, CONFIRMED
from napari_suppose.plugin.layers.channels import ChannelLayer
from napari_suppose.plugin.layers.open_image import OpenImage
from napari_suppose.plugin.layers.psf_layer import add_psf_layer
from napari_suppose.psf.model import PSF

_TRANSFORM = ("scale", "translate", "rotate", "shear")


class _Model(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class NamedPSF(_Model):
    name: str
    psf: PSFDocument


class ChannelState(_Model):
    """One `ChannelLayer`. Its colours are among the looks of the `Display`."""

    layer: str
    channel: NonNegativeInt | None
    """None if the layer holds all the channels, or the only one."""
    is_colour: bool
    channel_axis: NonNegativeInt | None
    scale: list[float]
    translate: list[float]
    rotate: list[list[float]]
    shear: list[float] | list[list[float]]
    affine: list[list[float]]
    units: list[str]
    psfs: dict[NonNegativeInt, NamedPSF]
    """The PSF layers, by the place along `channel_axis`; as are `psf_choices`."""
    n_sources: dict[str, PositiveInt]
    """By region, for the chosen method."""
    shown: list[str]
    psf_choices: dict[NonNegativeInt, Literal["automatic", "specimen"]] = {}
    z_ranges: dict[str, tuple[NonNegativeInt, PositiveInt]] = {}
    in_3d: bool = False
    calibration: dict[str, dict[int, float]] = {}
    """What the layer's metadata notes about its units."""

    def place(self, layer: Any) -> None:
        """Give a layer the name and the transform that it had."""
        layer.name = self.layer
        if layer.metadata.get(BORROWED) and set(self.units) == {"pixel"}:
            return  # it lies beside a calibrated image now
        for part in (*_TRANSFORM, "affine"):
            setattr(layer, part, np.array(getattr(self, part)))
        layer.units = self.units
        layer.metadata.update({key: self.calibration.get(key, {}) for key in (BORROWED, CONFIRMED)})


class ViewerState(_Model):
    channels: list[ChannelState]
    regions: list[tuple[str, Outline]]
    """Each shape as it is drawn now, which may be elsewhere than its results."""
    current: NonNegativeInt
    plane: tuple[NonNegativeInt, ...]
    reader: str | None
    """The napari plugin that read the file."""
    sample: tuple[str, str] | None
    refine: bool = True

    @classmethod
    def of(cls, viewer: Any, image: OpenImage, session: Session) -> ViewerState:
        document, current = image.document, image.of_channel(session.channel)
        drawn = document.regions.values()
        return cls(
            channels=[
                _state_of(image, each.part, session.settings.method) for each in image.results
            ],
            regions=[(r.name, r.outline) for r in drawn if isinstance(r.outline, Outline)],
            current=image.results.index(current),
            plane=placement.plane_at(viewer, current.part.layer, viewer.dims.point),
            reader=image.opened_by[0],
            sample=image.opened_by[1],
            refine=document.refine,
        )

    @classmethod
    def in_analysis(cls, analysis: Analysis) -> ViewerState | None:
        """Return the state that an analysis holds; None for one that the command wrote."""
        try:
            return cls.model_validate(analysis.view)
        except ValidationError:
            return None

    def of_channel(self, part: ChannelLayer) -> ChannelState | None:
        return next((each for each in self.channels if (each.channel or 0) == part.channel), None)

    def restore(self, viewer: Any, image: OpenImage, method: Method) -> None:
        """Put back the choices that were made for the image, with its PSF layers."""
        document, psf_layers = image.document, dict[str, Any]()
        ids = {region.name: at for at, region in document.regions.items()}
        for name, outline in self.regions:
            document.move_region(ids.get(name) or document.add_region(NamedRegion(name)), outline)
        document.refine = self.refine
        document.n_sources = {at: n for at, n in document.n_sources.items() if at[2] != method}
        for part in (each.part for each in image.results):
            if (state := self.of_channel(part)) is None:
                continue
            document.wants_3d = state.in_3d
            document.view = next(
                (view for view in reversed(View) if view in state.shown), View.PICTURE
            )
            for name in ids.keys() & state.z_ranges.keys():
                document.regions[ids[name]] = replace(
                    document.regions[ids[name]], z_range=state.z_ranges[name]
                )
            for name, channel in itertools.product(
                ids.keys() & state.n_sources.keys(), document.channels
            ):
                if part.holds(channel):
                    document.n_sources[ids[name], channel, method] = state.n_sources[name]
            for own, choice in state.psf_choices.items():
                specimen = Estimated.FROM_SPECIMEN if choice == "specimen" else None
                document.given_psfs[part.channel + own] = specimen
            for own, named in state.psfs.items():
                if named.name not in psf_layers:  # channels that shared a layer share one again
                    psf_layers[named.name] = add_psf_layer(viewer, named.psf.psf(), named.name)
                image.psf_layers[part.channel + own] = psf_layers[named.name]


def _state_of(image: OpenImage, part: ChannelLayer, method: Method) -> ChannelState:
    document, layer = image.document, part.layer
    regions, split = document.regions, part.is_colour or calibration.channel_of(layer) is not None
    given = {at: psf for at, psf in document.given_psfs.items() if part.holds(at)}
    return ChannelState(
        layer=layer.name,
        channel=part.channel if split else None,
        is_colour=part.is_colour,
        channel_axis=part.slider,
        **{name: np.asarray(getattr(layer, name)).tolist() for name in _TRANSFORM},
        affine=layer.affine.affine_matrix.tolist(),
        units=[str(unit) for unit in layer.units],
        psfs={
            at - part.channel: NamedPSF(name=image.psf_layers[at].name, psf=PSFDocument.of(psf))
            for at, psf in given.items()
            if isinstance(psf, PSF)
        },
        n_sources={
            regions[region].name: count
            for (region, channel, by), count in document.n_sources.items()
            if region in regions and part.holds(channel) and by == method
        },
        shown=[document.view],
        psf_choices={
            at - part.channel: "automatic" if psf is None else "specimen"
            for at, psf in given.items()
            if not isinstance(psf, PSF)
        },
        z_ranges={each.name: each.z_range for each in regions.values() if each.z_range},
        in_3d=document.in_3d,
        calibration={key: layer.metadata.get(key, {}) for key in (BORROWED, CONFIRMED)},
    )
