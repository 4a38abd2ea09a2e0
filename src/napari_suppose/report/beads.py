"""The figure of a PSF that was measured on beads."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from napari_suppose.psf import summary
from napari_suppose.psf.measured import Calibration
from napari_suppose.psf.model import PSF
from napari_suppose.report.plots import panels, png


def beads_figure(calibration: Calibration) -> bytes:
    """Draw the PSF as PNG bytes; in 2-D also the beads, the residual and the map of widths."""
    psf = calibration.psf
    widths = summary.width_map(psf, calibration)
    figure, axes = panels(3 + (widths is not None), (1, 1), inches=3.4)
    figure.suptitle(f"{summary.describe_width(psf)}. Relative error {psf.error:.1%}.")
    axes[0].set(title=f"Beads kept: {calibration.n_used}", ylabel="Relative intensity")
    unit = summary.cuts_unit(psf)
    for section, each in zip(summary.sections(psf), axes[1:], strict=False):
        each.imshow(section.values, "inferno", PowerNorm(summary.GAMMA), extent=_centred(section))
        each.set(title=f"PSF, {section.name} (γ {summary.GAMMA})", xlabel=f"x ({unit})")
        each.set_ylabel(f"{section.name[1]} ({unit})")
    if psf.ndim == 3:
        _cuts(axes[0], psf)
        return png(figure)

    radial = summary.radial_profile(calibration)
    axes[0].plot(radial.distances, radial.values, ".", markersize=2, alpha=0.4, label="Beads")
    axes[0].plot(radial.fit_distances, radial.fit_values, label="Fit")
    axes[0].set_xlabel(f"Distance from the centre ({unit})")
    axes[0].legend(markerscale=4)
    g = summary.residual_in_percent(calibration)
    most = float(np.abs(g).max())
    shown = axes[2].imshow(g, cmap="RdBu_r", vmin=-most, vmax=most, extent=_centred(section))
    axes[2].set(title="What the fit misses (g)", xlabel=f"x ({unit})", yticks=[])
    figure.colorbar(shown, ax=axes[2], shrink=0.7, label="% of the peak")
    if widths is not None:
        shown = axes[3].imshow(widths.values, extent=(0, widths.width, widths.height, 0))
        axes[3].set(title="Width over the field", xlabel="x (px)", ylabel="y (px)")
        figure.colorbar(shown, ax=axes[3], shrink=0.7, label=f"FWHM ({unit})")
    return png(figure)


def _cuts(axes: Axes, psf: PSF) -> None:
    for name, distances, values in summary.cuts(psf):
        axes.plot(distances, values, label=f"Along {name}")
    axes.set_xlabel(f"Distance from the centre ({summary.cuts_unit(psf)})")
    axes.legend()


def _centred(section: summary.Thumbnail) -> tuple[float, float, float, float]:
    return -section.width / 2, section.width / 2, section.height / 2, -section.height / 2
