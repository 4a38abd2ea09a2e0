"""Names for the arrays that the package passes around, and two small functions of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
MapFunction: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""`map`, or its like on several threads."""


def dot(one: Floats, other: Floats) -> float:
    """Return the dot product without BLAS, whose idle threads would spin on a fit's cores."""
    return float(np.einsum("i,i", one.ravel(), other.ravel()))


def ramp(values: Floats, ends: tuple[float, float]) -> Floats:
    """Return 0 up to the first end and 1 from the second, and go linearly between them."""
    return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1))


class Sliceable(Protocol):
    """An array that may live on disk: numpy, dask, zarr and the like."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...
