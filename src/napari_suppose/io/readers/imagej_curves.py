"""The curves of ImageJ's regions, as polygons. Points are (x, y), from a pixel's corner."""

from __future__ import annotations

import numpy as np
import scipy

from napari_suppose.arrays import Floats

_POINTS_PER_CURVE = 32
# The steps of a Java path, and how many points follow each.
_MOVE, _LINE, _QUADRATIC, _CUBIC, _CLOSE = range(5)
_POINTS_OF = {_MOVE: 1, _LINE: 1, _QUADRATIC: 2, _CUBIC: 3, _CLOSE: 0}


def spline(nodes: Floats) -> Floats:
    """Return ImageJ's Fit Spline: a closed cubic, parametrised by the roots of the sides."""
    closed = np.vstack([nodes, nodes[:1]])
    sides = np.linalg.norm(np.diff(closed, axis=0), axis=1)
    knots = np.r_[0, np.cumsum(np.maximum(np.sqrt(sides), 1e-3))]
    along = np.linspace(knots[:-1], knots[1:], _POINTS_PER_CURVE, endpoint=False).T.ravel()
    return np.asarray(scipy.interpolate.CubicSpline(knots, closed, bc_type="periodic")(along))


def rounded_rectangle(left: float, top: float, width: float, height: float, arc: float) -> Floats:
    """Return a rectangle whose corners have the diameter `arc`, or the side's if that is less."""
    size = np.array([width, height])
    radii = np.minimum(arc, size) / 2
    corners = []
    for quarter, side in enumerate([(1, 1), (-1, 1), (-1, -1), (1, -1)]):
        angles = np.linspace(quarter, quarter + 1, _POINTS_PER_CURVE) * np.pi / 2
        corners.append(side * (size / 2 - radii) + radii * np.c_[np.cos(angles), np.sin(angles)])
    return np.asarray(np.vstack(corners) + size / 2 + (left, top))


def rings_of(path: Floats) -> list[Floats]:
    """Return the closed outlines of a composite region. roifile stops reading at a curve."""
    rings: list[list[Floats]] = []
    at = 0
    while at < len(path):
        step = int(path[at])
        points = path[at + 1 : at + 1 + 2 * _POINTS_OF[step]].reshape(_POINTS_OF[step], 2)
        at += 1 + points.size
        if step == _MOVE:
            rings.append([points])
        elif step == _LINE:
            rings[-1].append(points)
        elif step != _CLOSE:
            bezier = scipy.interpolate.BPoly(
                np.vstack([rings[-1][-1][-1:], points])[:, None], [0, 1]
            )
            rings[-1].append(bezier(np.linspace(0, 1, _POINTS_PER_CURVE)[1:]))
    return [np.vstack(ring) for ring in rings]
