"""The picture that the microscope would take of a cloud."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.kernels.sources import draw_all
from napari_suppose.fit.mesh import mesh_for
from napari_suppose.geometry.region import Region
from napari_suppose.psf.model import PSF

_STRIP = 256  # rows drawn at a time, so that the mesh of a large image stays small


def blur(positions: Floats, psf: PSF, region: Region) -> Floats:
    """The light that (n, ndim) sources, each of intensity 1, put on the region's box."""
    image = np.empty(region.shape, np.float32)
    for top in range(0, region.shape[0], _STRIP):
        strip = image[top : top + _STRIP]
        start = np.array([region.start[0] + top, *region.start[1:]])
        # The mesh reaches as far as sources may sit in a fit; a halo may reach further.
        more = np.maximum(0, np.subtract(psf.radius, psf.fwhm)).astype(int)
        mesh = mesh_for(psf, tuple((strip.shape + 2 * more).tolist()))
        near = np.abs(positions[:, 0] - start[0] - _STRIP / 2) < _STRIP / 2 + psf.radius[0] + 1
        nodes = mesh.cloud_of(positions[near] - start + more)
        nodes = nodes[(nodes == mesh.confine(nodes)).all(axis=1)]
        density = np.empty(mesh.shape, np.float32)
        draw_all(density, nodes.reshape(-1), len(nodes))
        inner = tuple(map(slice, more, more + strip.shape))
        strip[...] = mesh.unpack(mesh.blur(density))[inner]
    return image
