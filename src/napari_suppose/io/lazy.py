"""Arrays that are read only as far as they are sliced."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_suppose.arrays import Sliceable
from napari_suppose.errors import SupposeError


@dataclass(frozen=True, eq=False)
class Subarray:
    """The part of `array` at these indices. The axes whose index is None are kept, in order.

    ``Subarray(zcyx, (4, 1, None, None))`` is slice 4 of channel 1, and
    ``Subarray(zcyx, (None, 1, None, None))`` that channel's volume. Slicing gives numpy arrays,
    whatever `array` is.
    """

    array: Sliceable
    index: tuple[int | None, ...]

    def __post_init__(self) -> None:
        shape = tuple(self.array.shape)
        if len(self.index) != len(shape) or any(
            at is not None and not 0 <= at < size
            for at, size in zip(self.index, shape, strict=True)
        ):
            raise SupposeError(
                f"There is no plane {self.index} in an image of shape {shape}. Choose another."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = zip(self.index, self.array.shape, strict=True)
        return tuple(int(size) for at, size in sizes if at is None)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def __getitem__(self, key: Any, /) -> NDArray[Any]:
        parts = iter(per_axis(key, self.ndim))
        return np.asarray(self.array[tuple(next(parts) if at is None else at for at in self.index)])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self[...], dtype=dtype, copy=copy or None)


def per_axis(key: Any, ndim: int) -> tuple[Any, ...]:
    """Return an index spelled out, with one entry for each axis."""
    parts = key if isinstance(key, tuple) else (key,)
    gap = next((at for at, part in enumerate(parts) if part is Ellipsis), len(parts))
    before, after = parts[:gap], parts[gap + 1 :]
    if len(before) + len(after) > ndim:
        raise IndexError(f"{key} has too many indices for an array of {ndim} axes")
    return (*before, *[slice(None)] * (ndim - len(before) - len(after)), *after)
