"""Every source, in the CSV that ThunderSTORM imports."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_suppose.io.atomic import AnyPath, atomic_write
from napari_suppose.io.export.places import named, place_of
from napari_suppose.io.export.tables import decimal
from napari_suppose.io.saved.records import RegionRecord

_ROWS_AT_ONCE = 2**16


def save_sources(
    records: Sequence[RegionRecord],
    path: AnyPath,
    pixel_size_nm: float | None,
    *,
    stack_shape: Sequence[int] | None = None,
    plane_axes: str = "",
    z_step_nm: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write the sources as ThunderSTORM does: from the image's corner, with frames from 1.

    `plane_axes` and `stack_shape` are the names and lengths of the stack's axes, Z included; frames
    run along the last first. If any result is a volume, there is a column for z, and a frame is a
    whole z-stack. Lengths whose voxel size is unknown are in pixels, and z in nm is the depth in
    the sample, which allows for the focal shift.
    """
    planes, deep = [], False
    for record in records:
        planes.append(record.plane)
        if record.result is not None and record.result.psf.ndim == 3:
            deep, z_step_nm = True, z_step_nm or record.result.psf.z_step_nm
    if stack_shape is None:
        lengths = None
    else:
        names = plane_axes or "Q" * len(stack_shape)
        lengths = [n for n, axis in zip(stack_shape, names, strict=True) if axis != "Z" or not deep]
    if deep:
        planes = [
            tuple(at for axis, at in named(plane, plane_axes) if axis != "Z") for plane in planes
        ]
    frames = _frame_numbers(planes, lengths)

    sizes = {"x": pixel_size_nm, "y": pixel_size_nm} | ({"z": z_step_nm} if deep else {})
    places = [f"{axis} [{'nm' if size else 'px'}]" for axis, size in sizes.items()]
    columns = ("id", "frame", *places, "intensity [ADU]", "channel", "region")
    regions: dict[str, int] = {}
    written = 0
    with atomic_write(path, overwrite=overwrite) as file:
        file.write((",".join(f'"{column}"' for column in columns) + "\n").encode())
        for record, frame in zip(records, frames, strict=True):
            number = regions.setdefault(record.name, len(regions) + 1)
            if (result := record.result) is None or not record.shown:
                continue
            scale = [size or 1 for size in sizes.values()]
            if deep and z_step_nm:
                scale[2] /= result.psf.focal_shift
            light = decimal(result.intensity * result.psf.focus_share)
            rest = f"{light},{(record.channel or 0) + 1},{number}"
            line = f"%d,{frame},{'%.4f,' * len(sizes)}{rest}\n"
            for start in range(0, result.n_sources, _ROWS_AT_ONCE):
                some = result.positions[start : start + _ROWS_AT_ONCE]
                xyz = np.full((len(some), len(sizes)), place_of(record, plane_axes).z, dtype=float)
                xyz[:, : some.shape[1]] = some[:, ::-1]
                xyz = (xyz + 0.5) * scale
                ids = written + 1 + np.arange(len(some))
                values = np.column_stack([ids, xyz]).ravel().tolist()
                file.write((line * len(some) % tuple(values)).encode())
                written += len(some)


def _frame_numbers(planes: list[tuple[int, ...]], lengths: Sequence[int] | None) -> list[int]:
    """Number the planes from 1. Without `lengths`, the stack is taken to end at the last one."""
    depth = max(map(len, planes), default=0) if lengths is None else len(lengths)
    full = [(0,) * (depth - len(plane)) + plane for plane in planes]
    if lengths is None:
        lengths = [max(along) + 1 for along in zip(*full, strict=True)]
    return [1 + int(np.ravel_multi_index(plane, lengths)) if plane else 1 for plane in full]
