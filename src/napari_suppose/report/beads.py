"""The figure of a PSF that was measured on beads."""

from __future__ import annotations

import numpy as np

from napari_suppose.psf import summary
from napari_suppose.psf.measured import Calibration
from napari_suppose.report.plots import panels, png


def beads_figure(calibration: Calibration) -> bytes:
    """The co-centred beads against the fit, the PSF, and the mean residual g, as PNG bytes."""
    psf, radial = calibration.psf, summary.radial_profile(calibration)
    figure, (left, middle, right) = panels(3, (1, 1), inches=3.4)
    figure.suptitle(f"{summary.describe_width(psf)}. Relative error {psf.error:.1%}.")
    left.plot(radial.distances, radial.values, ".", markersize=2, alpha=0.4, label="Beads")
    left.plot(radial.fit_distances, radial.fit_values, label="Fit")
    left.set(xlabel=f"Distance from the centre ({radial.unit})", ylabel="Relative intensity")
    left.set_title(f"Beads kept: {calibration.n_used}")
    left.legend(markerscale=4)

    size, unit = summary.unit_of(psf)
    down, across = size * (np.array(psf.radius) + 0.5)
    extent = (-across, across, down, -down)
    middle.imshow(psf.kernel, cmap="inferno", extent=extent)
    middle.set(title="PSF", xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    g = summary.residual_in_percent(calibration)
    most = float(np.abs(g).max())
    shown = right.imshow(g, cmap="RdBu_r", vmin=-most, vmax=most, extent=extent)
    right.set(title="Mean residual g", xlabel=f"x ({unit})", yticks=[])
    figure.colorbar(shown, ax=right, shrink=0.7, label="% of the peak")
    return png(figure)
