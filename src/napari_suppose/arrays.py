"""Names for the arrays that the package passes around."""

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
    """Without BLAS, whose threads would go on spinning on the cores that a fit needs."""
    return float(np.einsum("i,i", one.ravel(), other.ravel()))


class Sliceable(Protocol):
    """An array that may live on disk: numpy, dask, zarr and the like."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...
