import json
from dataclasses import asdict
from typing import get_args

import numpy as np
import pytest

from napari_suppose import PSF, SupposeError, read_image
from napari_suppose.io.saved.psf_file import VERSION, is_psf_file, load_psf, save_psf
from napari_suppose.psf.diffraction import Airy
from napari_suppose.psf.field import Variation
from napari_suppose.psf.profiles import Profile, Ringed, Sampled, SpectralLine
from tests.saved_examples import SAVED, assert_same, example_psf, example_psf_file

PSFS = [
    example_psf(),
    PSF.gaussian((7, 3.1, 3.3), ndim=3),
    PSF(SpectralLine(0.9, 0.6), origin='measured on "Hg [1,\n2]", 546 nm'),
    PSF(Sampled(PSF.gaussian(6).kernel, 0.5)),
    PSF(Sampled(PSF.gaussian(3, ndim=3).kernel, (0.5, 1.0, 1.0), (0.0, 1.5)), z_step_nm=100),
    PSF(
        Ringed.of(example_psf().profile, Sampled(PSF.gaussian(6).kernel, 0.4)),
        variation=Variation(
            (64, 80), ((1, 1, 0), (0.1, 0, 0.02)), ((-1, -0.9), (1, 1)), (0.8, 1.2)
        ),
    ),
    PSF(Airy((3.5, 3.0))),
    PSF.from_optics(1.2, 600, 90, modality="confocal"),
]


@pytest.fixture
def path(tmp_path):
    save_psf(example_psf(), tmp_path / "psf é.json")
    return tmp_path / "psf é.json"


@pytest.mark.parametrize("psf", PSFS)
def test_every_kind_comes_back_exactly(tmp_path, psf):
    assert {type(psf.profile) for psf in PSFS} == set(get_args(Profile))
    save_psf(psf, tmp_path / "a.json")
    assert_same(load_psf(tmp_path / "a.json"), psf)
    text = (tmp_path / "a.json").read_text(encoding="utf-8")
    np.testing.assert_allclose(json.loads(text)["fwhm_px"], psf.fwhm, atol=1e-3)
    assert text.count("\n") < 65


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_version_still_opens(version):
    assert_same(load_psf(SAVED / f"psf-v{version}.json"), example_psf_file(version))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_survives_a_text_editor(path, encoding):
    path.write_text(path.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert is_psf_file(path)
    assert_same(load_psf(path), example_psf())


@pytest.mark.parametrize("step", [None, 200])
def test_a_tiff_holds_the_centred_kernel_and_its_calibration(tmp_path, step):
    psf = PSF.from_optics(1.2, 520, 80, z_step_nm=step, modality="confocal")
    save_psf(psf, tmp_path / "psf.TIF")
    image = read_image(tmp_path / "psf.TIF")
    assert (image.pixel_size_nm, image.space.z_step_nm) == pytest.approx((80, step))
    np.testing.assert_allclose(image.data, psf.kernel, rtol=1e-6)
    assert PSF.from_image(image.data, ndim=psf.ndim).fwhm == pytest.approx(psf.fwhm, rel=0.03)


def test_an_edit_is_never_passed_over(path):
    content = json.loads(path.read_text())
    path.write_text(json.dumps(content | {"fwhm_px": [9, 9]}))
    with pytest.raises(SupposeError, match="Only the profile sets the width"):
        load_psf(path)
    del content["fwhm_px"]
    path.write_text(json.dumps(content))
    assert_same(load_psf(path), example_psf())
    path.write_text(json.dumps(content, indent=1).replace('"version": ', '"version": ,'))
    with pytest.raises(SupposeError, match="line 3"):
        load_psf(path)


def test_a_newer_version_says_so(path):
    path.write_text(json.dumps({"format": "napari-suppose PSF", "version": VERSION + 1, "new": 1}))
    with pytest.raises(SupposeError, match=r"psf é.*newer.*Update"):
        load_psf(path)


@pytest.mark.parametrize(
    "change",
    [
        {"error": "small"},
        {"error": 3},
        {"pixel_size_nm": -1},
        {"residual": {"shape": [9, 9], "values": [1]}},
        {"residual": {"shape": [1], "values": [1]}},
        {"profile": {"kind": "airy"}},
        {"profile": {"kind": "airy", "fwhm": [1e-6, 3]}},
        {"variation": {"shape": [9, 9], "terms": [], "covered": [[0, 0]] * 2, "limits": [1, 1]}},
        {"z_step_nm": 200},
        *(
            {"profile": asdict(PSF.from_optics(1.4, 520, 65).profile) | wrong}
            for wrong in (
                {"na": 1.6},
                {"voxel_nm": [65]},
                {"voxel_nm": [1e9, 65]},
                {"depth_nm": 1e15},
            )
        ),
        *({"profile": {"kind": "gaussian", "sigma": s}} for s in ([], [0, 1], [1e9], [2] * 40)),
        {"profile": {"kind": "gaussian", "sigma": [float("nan"), 2]}},
        {"profile": {"kind": "gaussian-halo", "sigma": [2, 2], "halo_width": 0}},
        {"profile": {"kind": "spectral-line", "rise": 0, "fall": 1}},
        {"profile": {"kind": "sampled", "spacing": 1, "table": {"shape": [3], "values": [0] * 3}}},
    ],
    ids=str,
)
def test_wrong_values_are_refused_by_name(path, change):
    content = json.loads(path.read_bytes())
    content["psf"] |= {"residual": None} | change
    path.write_text(json.dumps(content))
    with pytest.raises(SupposeError, match=r"psf é\.json is damaged"):
        load_psf(path)


def test_other_files_are_refused_by_name(path):
    cut = path.read_bytes()[:150]
    for content, cause in [
        (cut, "cut short"),
        (b"", "it is empty"),
        *((c, "is not a") for c in (b"[1]", b"\xff\0")),
    ]:
        path.write_bytes(content)
        assert is_psf_file(path) == (content is cut)
        with pytest.raises(SupposeError, match=f"psf é.*{cause}"):
            load_psf(path)
