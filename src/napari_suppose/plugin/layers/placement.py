"""Transforms between an image's pixels, other layers and the viewer's world."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.plugin import compat

TRANSFORM_EVENTS = ("scale", "translate", "rotate", "shear", "affine", "units")
_SHARE_OF_CANVAS = 0.6
_SAME_FIELD = 0.25  # of the side


def to_world(viewer: Any, layer: Any) -> Floats:
    """Return the homogeneous matrix from a layer's data to the world, in the viewer's units."""
    n = layer.ndim
    origin = np.array(layer.data_to_world(np.zeros(n)))
    matrix = np.eye(n + 1)
    matrix[:n, n] = origin
    matrix[:n, :n] = np.array([layer.data_to_world(step) - origin for step in np.eye(n)]).T
    # With units that do not agree, napari draws every layer as if it had none.
    units = viewer.layers.units
    if units is not None and len(units) >= n and tuple(units[-n:]) != tuple(layer.units):
        factors = [(1 * own).m_as(unit) for own, unit in zip(layer.units, units[-n:], strict=True)]
        matrix[:n] *= np.array(factors)[:, None]
    return matrix


def between(viewer: Any, layer: Any, image: Any) -> Floats:
    """Return the 3 × 3 matrix from the last two coordinates of a layer to an image's pixels."""
    own, theirs = (to_world(viewer, each)[-3:, -3:] for each in (layer, image))
    return np.asarray(np.linalg.solve(theirs, own))


def mapped(matrix: Floats, points: Floats) -> Floats:
    """Apply a 3 × 3 homogeneous matrix to the last two coordinates of these points."""
    return np.asarray(np.asarray(points, dtype=float)[..., -2:] @ matrix[:2, :2].T + matrix[:2, 2])


def place_at(viewer: Any, image: Any, world: Sequence[float]) -> Floats:
    """Return where a point of the world lies along an image's sliders, in fractional planes."""
    n, matrix = image.ndim - 2, to_world(viewer, image)
    point = np.array([0.0] * image.ndim + list(world))[-image.ndim : -2]
    return np.asarray(np.linalg.solve(matrix[:n, :n], point - matrix[:n, -1]))


def plane_at(viewer: Any, image: Any, world: Sequence[float]) -> tuple[int, ...]:
    """Return the plane of an image that is nearest to a point of the world."""
    if image.ndim == 2:
        return ()
    last = np.array(image.level_shapes[0][: image.ndim - 2]) - 1
    return tuple(int(at) for at in np.clip(np.round(place_at(viewer, image, world)), 0, last))


def check_view(viewer: Any) -> None:
    """Refuse a view in which it is not clear which plane is meant."""
    dims = viewer.dims
    if sorted(dims.displayed) != [dims.ndim - 2, dims.ndim - 1]:
        raise SupposeError(
            "The viewer is not showing a plane of the image's rows and columns. Go back to the "
            "2-D view of them, with the buttons at the bottom left of the window."
        )


def transform_over(
    image: Any, step: float | Sequence[float] = 1.0, origin: Sequence[float] = ()
) -> dict[str, Any]:
    """Return the transform of a layer with samples `step` pixels apart, from `origin` on.

    `step` is one number for the rows and columns, or one for each axis. `origin` gives the last of
    the image's coordinates; those before are 0.
    """
    first = np.array([0.0] * image.ndim + list(origin))[-image.ndim :]
    steps = step if isinstance(step, Sequence) else [1.0] * (image.ndim - 2) + [step, step]
    return {
        "scale": image.scale * np.array(steps),
        "translate": image.affine.inverse(image.data_to_world(first)),
        "rotate": image.rotate,
        "shear": image.shear,
        "affine": image.affine.affine_matrix,
        "units": image.units,
    }


def flat_transform_over(image: Any) -> dict[str, Any]:
    """Return the transform of a 2-D layer in an image's pixels, which shows on every plane."""
    origin = np.array(image.data_to_world(np.zeros(image.ndim)))[-2:]
    steps = np.array([image.data_to_world(step) for step in np.eye(image.ndim)[-2:]])[:, -2:]
    scale, translate = np.abs(image.scale[-2:]), image.translate[-2:]
    # Turns, flips and shears all go into the affine, which can hold any of them.
    linear = (steps - origin).T / scale
    affine = np.eye(3)
    affine[:2, :2], affine[:2, 2] = linear, origin - linear @ translate
    return {"scale": scale, "translate": translate, "affine": affine, "units": image.units[-2:]}


def set_transform(layer: Any, transform: dict[str, Any]) -> None:
    """Change only what differs, because napari redraws the layer for each part."""
    for name, value in transform.items():
        now = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
        if not (now == value if name == "units" else np.array_equal(now, value)):
            setattr(layer, name, value)


def add_layer(viewer: Any, layer: Any, index: int | None = None) -> Any:
    """Add a layer, and leave the user with the layer and the tool that they had."""
    layers = viewer.layers
    # Inserting among other layers confuses napari's list, which then prints warnings.
    compat.append_unselected(layers, layer)
    if index is not None and index < len(layers) - 1:
        layers.move(len(layers) - 1, index)
    return layer


def show_plane(viewer: Any, image: Any, plane: tuple[int, ...]) -> None:
    world = to_world(viewer, image) @ np.array([*plane, 0, 0, 1])
    for axis, at in enumerate(world[: len(plane)], viewer.dims.ndim - image.ndim):
        viewer.dims.set_point(axis, float(at))


def corners_of(image: Any) -> Floats:
    """Return two opposite corners of an image's planes, in its pixels."""
    return np.array([(0, 0), image.level_shapes[0][: image.ndim][-2:]], dtype=float)


def look_at(viewer: Any, image: Any, corners: Floats | None = None) -> None:
    """Centre the view on these pixels of an image, with some room around them, or on all of it."""
    dims = viewer.dims
    if sorted(dims.displayed) != [dims.ndim - 2, dims.ndim - 1]:
        return
    pixels, share = (corners_of(image), 0.95) if corners is None else (corners, _SHARE_OF_CANVAS)
    world = mapped(to_world(viewer, image)[-3:, -3:], pixels)[:, np.argsort(dims.displayed)]
    frame(viewer, world, share)


def frame(viewer: Any, world: Floats, share: float = _SHARE_OF_CANVAS) -> None:
    """Centre and zoom the view on points of the world, given along the two axes on show."""
    low, high = world.min(axis=0), world.max(axis=0)
    camera = viewer.scene.camera
    camera.center = tuple((low + high) / 2)
    if (high > low).all():
        camera.zoom = share * float((viewer.canvas.size / (high - low)).min())


def stretch(layers: Sequence[Any], axes: Sequence[int], factor: float, unit: Any) -> None:
    """Stretch the world of these layers along axes counted from the end, and give it a unit.

    `factor` is for the first layer's unit. The layers stay where they are on each other.
    """
    old_unit = layers[0].units[axes[0]]
    # All are worked out first, since some layers follow their image as soon as it changes.
    transforms = []
    for layer in layers:
        factors, units = np.ones(layer.ndim), list(layer.units)
        for axis in (axis for axis in axes if -axis <= layer.ndim):
            own = units[axis]
            into = (1 * own).m_as(old_unit) if own.is_compatible_with(old_unit) else 1.0
            factors[axis], units[axis] = factor * into, unit
        affine = layer.affine.affine_matrix.copy()
        affine[:-1, -1] *= factors
        transform = {
            "scale": layer.scale * factors,
            "translate": layer.translate * factors,
            "affine": affine,
            "units": tuple(units),
        }
        transforms.append((layer, transform))
    for layer, transform in transforms:
        set_transform(layer, transform)


def set_visible(layer: Any, visible: bool) -> None:
    """Show or hide a layer. napari slices it again whenever it is told, even if nothing changes."""
    if layer.visible != visible:
        layer.visible = visible


def same_field(viewer: Any, image: Any, other: Any) -> bool:
    """Whether two images cover about the same part of the world."""
    corners = mapped(between(viewer, image, other), corners_of(image))
    return bool(np.allclose(corners / corners_of(other)[1], [(0, 0), (1, 1)], atol=_SAME_FIELD))
