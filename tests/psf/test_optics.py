import json
from dataclasses import replace
from pathlib import Path

import microscPSF.microscPSF as gibson_lanni
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from napari_suppose import PSF, SupposeError
from napari_suppose.psf.model import calculate_psf
from napari_suppose.psf.optics import Optics
from napari_suppose.psf.pupil import Aberration
from tests.psf.specimens import airy


def apart(found, true):
    """The relative distance between two pictures at the best scale."""
    return np.sqrt(1 - np.vdot(found, true) ** 2 / np.vdot(found, found) / np.vdot(true, true))


def in_pixels(spot, y, x):
    """A spot summed over square pixels that lie at these offsets."""
    within = (np.arange(15) - 7) / 15
    fine = spot((y[:, None] + within).reshape(-1, 1), (x[:, None] + within).ravel())
    return fine.reshape(len(y), 15, len(x), 15).sum(axis=(1, 3))


@settings(max_examples=15, deadline=None)
@given(st.floats(30, 400), st.floats(-0.5, 0.5), st.floats(-0.5, 0.5))
def test_a_plane_is_the_airy_pattern_summed_over_pixels_at_any_phase(size, down, along):
    psf, fwhm = PSF.from_optics(1.4, 520, size, model="scalar"), 0.5145 * 520 / 1.4 / size
    y, x = (np.arange(-psf.radius[0] - 1, psf.radius[0] + 2) + phase for phase in (down, along))
    found = psf.sample(y, x)
    assert found.sum() == pytest.approx(1, abs=3e-3)
    assert found.min() >= 0
    assert apart(found, in_pixels(airy(fwhm), y, x)) < 0.004


def test_the_tails_keep_their_light():
    psf = PSF.from_optics(1.4, 520, 48, model="scalar")
    distance = np.hypot(*np.indices(psf.kernel.shape) - psf.radius[0])
    # A perfect lens puts 16% of the light outside the first dark ring; 2% is past the reach.
    assert psf.kernel[distance > 0.61 * 520 / 1.4 / 48].sum() == pytest.approx(0.14, abs=0.01)


@pytest.mark.parametrize(
    ("na", "immersion", "sample"), [(1.4, 1.518, 1.518), (1.2, 1.518, 1.333), (0.8, 1.0, 1.333)]
)
def test_a_volume_agrees_with_another_library(na, immersion, sample):
    """MicroscPSF fits Bessel series to Gibson and Lanni's model, and works in micrometres."""
    lens = gibson_lanni.m_params | {"NA": na, "ni": immersion, "ni0": immersion, "ns": sample}
    psf = PSF.from_optics(
        na,
        600,
        80,
        z_step_nm=200,
        immersion_index=immersion,
        sample_index=sample,
        depth_nm=8000,
        model="scalar",
    )
    stage, radii = np.arange(-12, -3, 0.005), np.arange(0, 0.9, 0.005)
    rings = gibson_lanni.gLZRFocalScan(lens, radii, stage, pz=8.0, wvl=0.6)
    planes, pixels = np.arange(-7, 8), np.arange(-6.0, 7)
    # Its stage moves towards the lens, which takes the focus deeper.
    true = [
        in_pixels(
            lambda y, x, row=row: np.interp(0.08 * np.hypot(y, x), radii, row), pixels, pixels
        )
        for row in rings[rings[:, 0].argmax() - 40 * planes]
    ]
    found = psf.sample(planes, pixels, pixels)
    assert apart(found, np.array(true)) < 0.02
    assert (apart(found, found[::-1]) > 0.05) == (sample != immersion)


@pytest.mark.parametrize("case", json.loads(Path(__file__).with_name("vectorial.json").read_text()))
def test_vector_theory_agrees_with_another_library(case):
    """The values are psfmodels 0.3.3's `vectorial_psf`, which has no wheels past Python 3.11.

    They are for 600 nm and a depth of 6 µm, on seven planes 300 nm apart around the brightest, and
    at five distances 80 nm apart from the axis. Its coverslip has the immersion's index.
    """
    media = {"immersion_index": case["immersion"], "sample_index": case["sample"]}
    psf = PSF.from_optics(case["na"], 600, 80, z_step_nm=300, depth_nm=6000, **media)
    found = psf.profile.points(np.arange(-3.0, 4), np.zeros(1), np.arange(5.0))[:, 0]
    assert apart(found, np.array(case["values"])) < 0.015
    # Its z leaves out the paraxial part of the shift.
    paraxial = case["immersion"] / case["sample"] - 1
    assert psf.focal_shift == pytest.approx(case["focus_nm"] / 6000 + paraxial or 1, rel=0.02)


def test_a_pupil_that_is_not_round_gives_the_same_pattern_and_leans_with_its_coma():
    round_one = PSF.from_optics(1.4, 520, 65, z_step_nm=200).profile
    axes = np.arange(-8.0, 9), np.arange(-12.0, 13), np.arange(-12.0, 13)
    nearly, comatic = (
        replace(round_one, aberration=Aberration(coma_x=nm)).points(*axes) for nm in (1e-6, 40)
    )
    assert apart(nearly, round_one.points(*axes)) < 0.02
    assert apart(comatic, comatic[:, ::-1]) < 0.001 < 0.3 < apart(comatic, comatic[..., ::-1])


def test_two_photon_is_the_square_of_the_laser_spot():
    psf = calculate_psf(Optics(1.0, modality="two-photon", excitation_nm=900), 80, model="scalar")
    x, spot = np.arange(-10.0, 11), airy(0.5145 * 900 / 80)
    assert apart(psf.sample(x, x), in_pixels(lambda y, x: spot(y, x) ** 2, x, x)) < 0.005


def test_what_was_assumed_is_told_from_what_was_stated():
    psf = calculate_psf(Optics(0.8, 520, modality="confocal"), 100, from_file=True)
    stated, assumed = psf.origin.split(" (assumed: ")
    assert stated == "calculated from the file's optics: NA 0.8 and light of 520 nm, confocal"
    assert assumed == "a laser of 489 nm, a pinhole of 1 AU, a dry objective)"
    assert "assumed" not in calculate_psf(Optics(0.8, 520, 1.0, "confocal", 1, 488), 100).origin


@pytest.mark.parametrize(("pinhole", "laser"), [(0.3, 488), (1, 405), (3, 488)])
def test_confocal_is_the_excitation_times_what_the_pinhole_passes(pinhole, laser):
    y, x = np.ogrid[-250:251, -250:251]  # in pixels of 8 nm
    emitted, exciting = (airy(0.5145 * nm / 1.2 / 8)(y, x) for nm in (520, laser))
    hole = np.hypot(y, x) <= pinhole * 0.61 * 520 / 1.2 / 8
    true = (exciting * signal.fftconvolve(emitted, hole, "same"))[198:303, 198:303]
    psf = PSF.from_optics(
        1.2, 520, 40, modality="confocal", pinhole_au=pinhole, excitation_nm=laser, model="scalar"
    )
    found = psf.sample(*[np.arange(-10.0, 11)] * 2)
    assert apart(found, true.reshape(21, 5, 21, 5).sum(axis=(1, 3))) < 0.005


def test_only_a_pinhole_takes_away_light_that_is_out_of_focus():
    def kept(**how):
        psf = PSF.from_optics(1.2, 520, 80, z_step_nm=200, **how)
        light = psf.kernel.sum(axis=(1, 2))
        return light[psf.radius[0] + 5] / light[psf.radius[0]]

    assert kept() > 0.9
    assert kept(modality="confocal") < 0.15
    assert kept(modality="confocal", pinhole_au=50) > 0.8


def test_a_psf_too_large_for_memory_is_refused_but_still_tells_its_shares():
    huge = PSF.from_optics(1.4, 520, 3.3, z_step_nm=150)
    with pytest.raises(SupposeError, match="the limit is 30,000,000"):
        _ = huge.kernel
    usual = PSF.from_optics(1.4, 520, 65, z_step_nm=150)
    assert usual.focus_share == pytest.approx(usual.kernel[usual.radius[0]].sum())
    assert usual.share_within(1000) == pytest.approx(1)
    assert 0.5 < huge.focus_share / usual.focus_share < 2


def test_rescaling_gives_the_pattern_of_the_new_voxels():
    psf = PSF.from_optics(1.2, 520, 60, z_step_nm=150).rescaled(130, 300)
    assert psf.fwhm == pytest.approx(PSF.from_optics(1.2, 520, 130, z_step_nm=300).fwhm)
    assert (psf.pixel_size_nm, psf.z_step_nm) == (130, 300)
    assert psf.origin.endswith("rescaled from 60 nm pixels and 150 nm steps")
    assert psf.at((3, 4, 5)) is psf


def test_coarse_voxels_are_named_with_the_size_that_would_do():
    assert PSF.from_optics(1.4, 520, 95).warnings == []
    assert "little detail" in PSF.from_optics(1.4, 520, 118).warnings[0]
    (warning,) = PSF.from_optics(1.4, 520, 350).warnings
    assert "no detail" in warning
    assert "pixels of 95 nm or less" in warning
    (warning,) = PSF.from_optics(1.4, 520, 65, z_step_nm=400).warnings
    assert "plane by plane" in warning


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"z_step_nm": 2000}, "z step is too coarse.*plane by plane"),
        ({"z_step_nm": 0.2}, "z step in nanometres"),
        ({"z_step_nm": -200}, "z_step_nm is -200"),
        ({"immersion_index": 1.33}, "under the immersion_index"),
        ({"model": "exact"}, "vectorial.*scalar"),
        ({"excitation_nm": 0.488}, "excitation_nm"),
        ({"sample_index": 0}, "sample_index is 0"),
        ({"modality": "STED"}, "widefield.*confocal"),
        ({"modality": "confocal", "pinhole_au": -1}, "Airy units"),
        ({"sample_index": 1.33, "depth_nm": 1e9}, "depth_nm"),
    ],
)
def test_impossible_optics_name_their_cause(wrong, message):
    with pytest.raises(SupposeError, match=message):
        PSF.from_optics(1.4, 520, 65, **wrong)
