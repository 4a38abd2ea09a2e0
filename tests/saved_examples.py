"""A PSF and an analysis that use every part of their formats.

`python -m tests.saved_examples` saves them in tests/io/saved under the present format versions.
Do that once for each new version; the files of earlier ones stay for good.
"""

from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np

from napari_suppose.camera.noise import Noise
from napari_suppose.fit.cells import PackedDensity
from napari_suppose.fit.grid import GridAxis
from napari_suppose.fit.result import Result, State, Surroundings
from napari_suppose.fit.settings import Search, Settings
from napari_suppose.fit.sources import DensitySources, PointSources
from napari_suppose.geometry.outline import LabelMask, Outline
from napari_suppose.geometry.region import Region
from napari_suppose.io.saved import analysis, psf_file
from napari_suppose.io.saved.records import Analysis, Display, ImageReference, Look, RegionRecord
from napari_suppose.psf.diffraction import Diffraction
from napari_suppose.psf.model import PSF, Basis
from napari_suppose.psf.profiles import GaussianHalo
from napari_suppose.psf.pupil import Aberration
from napari_suppose.quality.objects import ObjectFilter

SAVED = Path(__file__).parent / "io" / "saved"


def ramp(*shape, dtype=np.float32):
    return (np.arange(np.prod(shape)).reshape(shape) / 8).astype(dtype)


def example_psf():
    profile = GaussianHalo((1.5, 1.25), 0.25, 0.015625, 2.5, 0.75)
    return PSF(
        profile,
        0.04,
        ramp(3, 3, dtype=float) / 1024,
        65.0,
        "measured on 12 beads",
        basis=Basis.BEADS,
    )


def example_psf_file(version=psf_file.VERSION):
    """What the PSF file of this version holds."""
    if version == 1:
        return example_psf()
    profile = Diffraction(1.4, 520.0, (200.0, 65.0, 65.0), 1.518, 1.47, 3000.0, 1.25, 0.94 * 520)
    rest = None, 65.0, "calculated", 200.0, ("The image is blurrier.",), None, Basis.OPTICS
    if version == 2:
        return PSF(profile, 0.03, *rest)
    refined = {"aberration": Aberration(-20.5), "upside_down": True}
    profile = replace(profile, excitation_nm=470.0, model="vectorial", **refined)
    return PSF(profile, 0.03, *rest, 1.04, "The stack shows aberration.")


def example_result(psf, noise):
    shape = (5, 6, 4)[: psf.ndim]
    mask = ramp(*shape) > 0
    states = tuple(
        State(
            PointSources(ramp(n, psf.ndim) + 3, ramp(2, psf.ndim), 12.5 / n),
            ramp(*shape) + n,
            2 / n,
        )
        for n in (4, 8)
    )
    return Result(
        region=Region((2,) * psf.ndim, shape, mask),
        psf=psf,
        settings=Settings(8, "genetic", "smooth", 7, noise, 4095.0, Search(population=12)),
        image=ramp(*shape) + 100,
        used=mask & (ramp(*shape) < 3),
        noise=Noise(4.0, 0.5, 100.0),
        background_kind="smooth",
        states=states,
        automatic_detail=0,
        detail=1,
        stop_reason="no gain",
        chi2_history=ramp(5)[::-1] + 1,
        chi2_floor=1.125,
        n_hot=1,
        n_saturated=2,
        findings={"saturated": "Two pixels are saturated."},
        seconds=0.25,
        engine=1,
    )


def _version_1():
    box, green = Outline.box(2, 2, 5, 6), example_psf()
    oval, figures = Outline("ellipse", box.vertices), {"resolution_px": np.inf, "gain": 2.5}
    records = (
        RegionRecord("núcleo", box, (0,), example_result(green, 3.0), figures, 0, "GFP"),
        RegionRecord("=1+1", oval, (2,), example_result(PSF.gaussian(4), Noise(1, 2, 3)), {}, 1),
        RegionRecord("not run", None, (1,), channel=0),
    )
    source = ImageReference("cell.tif", "images/cell.tif", "0" * 64, (3, 2, 20, 24), "ZCYX", 65.0)
    view = {"scale": [200.0, 65.0, 65.0], "layer": {"visible": True}}
    return Analysis(source, records, green, Settings(seed=7), Display(0.25, 2.0), view)


def _version_2():
    old = _version_1()
    volume = replace(example_result(PSF.gaussian(3, ndim=3), None), engine=2, stack_depth=3)
    record = RegionRecord("deep", Outline.box(2, 2, 6, 4), (), volume, channel=1, z_range=(2, 7))
    looks = (
        Look(0, "image", (100.0, 73000.5), "green", (0.0, 1.0, 0.25), 0.75, 0.5, False),
        Look(1, "picture"),
    )
    return replace(
        old,
        source=replace(old.source, z_step_nm=200.0, frame_interval_s=0.5, scene=1),
        records=(*old.records, record),
        display=replace(old.display, haze=False, looks=looks),
    )


def _version_3():
    old, plane = _version_2(), example_result(example_psf(), None)
    shares = np.zeros((24, 28), np.uint8)
    shares[8:12:2, 8:12] = 126
    grid = GridAxis(1.25, 0.5, 12), GridAxis(1.25, 0.5, 14)
    density = PackedDensity(grid, 0x8000 + (8 * ramp(12, 14)).astype(np.uint16), shares)
    state = State(DensitySources(density, 2.0, plane.region, 20, 4.5, 7), ramp(5, 6), 1.25)
    gradient = replace(
        plane,
        settings=Settings(seed=7),
        image=8 * ramp(5, 6),
        states=(state,),
        detail=0,
        saved_step=2,
        surroundings=Surroundings(Region((1, 1), (7, 8)), ramp(7, 8)),
        engine=7,
    )
    label = LabelMask.of(plane.region.mask, (2, 2))
    return replace(
        old,
        source=replace(old.source, set_files=("cell_1.tif",)),
        records=(
            *old.records,
            RegionRecord("cell 7", label, (1,), gradient, channel=0),
            RegionRecord("cell 7", label, (1,), plane, channel=0, shown=False),
        ),
        group="treated",
        object_filter=ObjectFilter(min_size=100.0, max_brightness=5e4),
    )


def example_analysis(version=analysis.VERSION):
    """What the file of this version holds."""
    return (_version_1, _version_2, _version_3)[version - 1]()


def assert_same(found, expected, where="it"):
    """Field by field, so that a field which is not saved cannot go unnoticed."""
    if is_dataclass(expected):
        assert type(found) is type(expected), where
        for field in fields(expected):
            if field.compare:
                name = field.name
                assert_same(getattr(found, name), getattr(expected, name), f"{where}.{name}")
    elif isinstance(expected, tuple):
        assert isinstance(found, tuple), where
        for number, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{where}[{number}]")
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, err_msg=where, strict=True)
    else:
        np.testing.assert_equal(found, expected, err_msg=where)


if __name__ == "__main__":
    if not (path := SAVED / f"psf-v{psf_file.VERSION}.json").exists():
        psf_file.save_psf(example_psf_file(), path)
    if not (path := SAVED / f"analysis-v{analysis.VERSION}.suppose").exists():
        analysis.save_analysis(example_analysis(), path)
