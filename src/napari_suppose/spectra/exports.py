"""The files that a resolved range is saved as: its lines, its histogram and a plot."""

from __future__ import annotations

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.io.atomic import write_bytes
from napari_suppose.render import histogram
from napari_suppose.spectra.analysis import Resolved, Setup

BIN_SAMPLES = 0.25
_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#555555"
_MOST_LABELS = 45  # that fit side by side


@dataclass(frozen=True)
class Outputs:
    """The paths of the three files of one range."""

    lines: Path
    histogram: Path
    plot: Path

    @classmethod
    def named(cls, folder: Path, spectrum_name: str) -> Outputs:
        """Name the files in a folder after their spectrum."""
        stem = Path(spectrum_name).stem
        return cls(
            *(folder / f"{stem}-{end}" for end in ("lines.csv", "histogram.csv", "plot.png"))
        )

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.lines, self.histogram, self.plot

    @property
    def existing(self) -> list[Path]:
        return [path for path in self.paths if path.exists()]


def save_resolved(
    resolved: Resolved, outputs: Outputs, bin_nm: float | None = None, *, overwrite: bool = False
) -> None:
    """Write all three files, or none if one of them exists already."""
    if outputs.existing and not overwrite:
        raise SupposeError(f"{outputs.existing[0]} exists already. Choose another folder.")
    lines = "wavelength_nm,share,spread_nm,sources,intensity,broad,parts_nm\n" + "".join(
        f"{n.wavelength_nm:.4f},{n.share:.5f},{n.spread_nm:.4f},{n.n_sources},{n.intensity:.6g},"
        f"{n.broad:d},{' '.join(f'{nm:.4f}' for nm in n.parts_nm)}\n"
        for n in resolved.lines
    )
    centres, light = binned(resolved, bin_nm)
    bins = "wavelength_nm,intensity\n" + "".join(
        f"{centre:.5f},{value:.7g}\n" for centre, value in zip(centres, light, strict=True)
    )
    contents = lines.encode(), bins.encode(), plot_png(resolved, bin_nm)
    for path, content in zip(outputs.paths, contents, strict=True):
        write_bytes(path, content, overwrite=overwrite)


def binned(resolved: Resolved, bin_nm: float | None = None) -> tuple[Floats, Floats]:
    """The histogram of the sources: the bins' wavelengths, and the light in each."""
    setup = resolved.setup
    samples = BIN_SAMPLES if bin_nm is None else bin_nm / setup.step_nm
    if not 0.01 <= samples <= 100:
        raise SupposeError(
            f"The bin is {bin_nm:g} nm, but samples are {setup.step_nm:.3g} nm apart. Give a bin "
            "of 0.01 to 100 samples, in nanometres."
        )
    picture = histogram(resolved.result, samples)
    return setup.spectrum.wavelength_at(picture.axes[0]), picture.data.astype(float)


def plot_png(resolved: Resolved, bin_nm: float | None = None) -> bytes:
    """The spectrum with its fit, the sources and lines, the residual, and the response."""
    setup, result = resolved.setup, resolved.result
    wavelength = setup.spectrum.wavelength_nm[result.region.slices]
    figure = Figure(figsize=(8.5, 5.2), dpi=100, layout="constrained")
    axes = figure.subplot_mosaic("ad;bd;ce", width_ratios=(5, 2), height_ratios=(2, 2, 1))
    taken, sources, residual = axes["a"], axes["b"], axes["c"]
    taken.set_title(setup.spectrum.name[:60].encode(errors="replace").decode(), parse_math=False)
    taken.plot(wavelength, result.image, ".", color=_GREY, markersize=4, label="measured")
    taken.plot(wavelength, result.model, color=_BLUE, linewidth=1, label="fit")
    taken.plot(wavelength, result.background, ":", color=_BLUE, linewidth=1, label="background")
    taken.set_ylabel("Intensity")
    taken.legend(frameon=False, fontsize=8)
    _draw_sources(sources, resolved, bin_nm)
    residual.axhline(0, color=_BLUE, linewidth=1)
    residual.plot(wavelength, result.residual_in_noise, ".", color=_GREY, markersize=4)
    residual.set(xlabel="Wavelength (nm)", ylabel="Residual\n/ noise")
    for panel in (taken, sources, residual):
        panel.set_xlim(wavelength[0], wavelength[-1])
        panel.ticklabel_format(axis="x", useOffset=False)
        panel.tick_params(labelbottom=panel is residual)
    _draw_response(axes["d"], axes["e"], setup)
    png = io.BytesIO()
    figure.savefig(png, format="png")
    return png.getvalue()


def _draw_sources(axes: Axes, resolved: Resolved, bin_nm: float | None) -> None:
    centres, light = binned(resolved, bin_nm)
    axes.fill_between(centres, light, step="mid", color=_ORANGE, linewidth=0.8)
    axes.set(ylabel=f"Sources (N = {resolved.result.n_sources:,})", yticks=[])
    axes.set_ylim(0, 1.75 * light.max() or 1)
    room, labelled = np.ptp(centres) / _MOST_LABELS, list[float]()
    for line in sorted(resolved.lines, key=lambda line: -line.share):
        if any(abs(line.wavelength_nm - nm) < room for nm in labelled):
            continue
        labelled.append(line.wavelength_nm)
        axes.text(
            line.wavelength_nm,
            0.98,
            f"{line.wavelength_nm:.2f}",
            transform=axes.get_xaxis_transform(),
            rotation=90,
            ha="center",
            va="top",
            fontsize=8,
        )


def _draw_response(shape: Axes, misfit: Axes, setup: Setup) -> None:
    psf, calibration = setup.response.psf, setup.response.calibration
    offsets = np.linspace(-3, 3, 301) * psf.fwhm[0]
    peak = psf.sample(offsets).max()
    shape.set_title(f"Response: FWHM {setup.fwhm_nm:.3g} nm", fontsize=10)
    shape.plot(offsets, psf.sample(offsets) / peak, color=_BLUE, linewidth=1)
    if calibration is not None and psf.residual is not None:
        shape.plot(calibration.offsets, calibration.values / peak, ".", color=_GREY, markersize=4)
        grid = np.arange(len(psf.residual)) - len(psf.residual) // 2
        misfit.plot(grid, 100 * psf.residual / peak, color=_GREY, linewidth=1)
    else:
        misfit.set_yticks([])
        misfit.text(0.5, 0.5, "not measured", transform=misfit.transAxes, ha="center", va="center")
    misfit.set(xlabel="Offset (samples)", ylabel="Misfit, g (%)")
    for panel in (shape, misfit):
        panel.set_xlim(offsets[0], offsets[-1])
    shape.tick_params(labelbottom=False)
