"""Checks on the numbers that a user gives."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from napari_suppose.errors import SupposeError


def number(name: str, value: object, advice: str) -> float:
    """Return `value` as a finite float, or refuse it with a message that ends in `advice`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, bool | np.bool_ | str | bytes | complex | np.ndarray):
        try:
            if math.isfinite(converted := float(value)):  # type: ignore[arg-type]
                return converted
        except (TypeError, ValueError, OverflowError):
            pass
    raise SupposeError(f"{name} is {shown(value)}, which is not a finite number. {advice}")


def between(name: str, value: object, low: float, high: float, advice: str) -> float:
    """Return `value` as a float from `low` to `high`, or refuse it."""
    converted = number(name, value, advice)
    if not low <= converted <= high:
        raise SupposeError(
            f"{name} is {converted:g}, but it must be between {low:g} and {high:g}. {advice}"
        )
    return converted


def check_number(name: str, value: Any, low: float, high: float, none_is: str = "") -> None:
    """Refuse a value that is not from `low` to `high`, or not whole if `low` is an int.

    `none_is` tells the user what None would do, where that is allowed.
    """
    whole = isinstance(low, int)
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral if whole else Real)
        or not low <= float(value) <= high
    ):
        if whole:
            wanted = f"a whole number from {low:,} to {high:,}"
        elif high < 1e100:
            wanted = f"a number from {low:g} to {high:g}"
        else:
            wanted = "a positive number" if low >= 0 else "a number"
        other = f", or None {none_is}" if none_is else ""
        raise SupposeError(f"{name} is {value!r}. Give {wanted}{other}.")


def pixel_size(value: object) -> float:
    """Return a pixel size in nanometres, or refuse one that is not above 0."""
    advice = "Give the size of one pixel in the specimen, in nanometres, such as 65."
    if (size := number("pixel_size_nm", value, advice)) <= 0:
        raise SupposeError(f"pixel_size_nm is {size:g}, but it must be above 0. {advice}")
    return size


def common_pixel_size(images: Iterable[tuple[str, float | None]]) -> float | None:
    """Return the pixel size that pooled images share, given their names and sizes, if any."""
    return _shared(images, "pixels")


def common_z_step(stacks: Iterable[tuple[str, float | None]]) -> float | None:
    """Return the z step that pooled stacks share, given their names and steps, if any."""
    return _shared(stacks, "steps")


def _shared(images: Iterable[tuple[str, float | None]], what: str) -> float | None:
    known = [(name, size) for name, size in images if size]
    for name, size in known:
        if not math.isclose(size, known[0][1], rel_tol=0.01):
            raise SupposeError(
                f"{known[0][0]} has {what} of {known[0][1]:.4g} nm, but {name} has {size:.4g} nm. "
                "Pool only images that were taken with the same settings."
            )
    return known[0][1] if known else None


def shown(value: object) -> str:
    """Return a value as a message quotes it: short, and without numpy's wrapping."""
    return reprlib.repr(value.tolist() if isinstance(value, np.generic) else value)
