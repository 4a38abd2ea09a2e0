import shutil
import subprocess
import sys

import numpy as np
import pytest
import tifffile

from napari_suppose import PSF, SupposeError, deconvolve, read_image
from napari_suppose.io.image import group_files
from tests import tiffs

DATA = np.random.default_rng(0).integers(1, 4000, (2, 3, 2, 9, 11), dtype=np.uint16)
CHANNELS = (
    '<Channel Name="a" EmissionWavelength="450"/><Channel Name="b" EmissionWavelength="670"/>'
)
CUTS = {
    "by channel": lambda t, z, c: f"c{c}",
    "by plane": lambda t, z, c: f"t{t}z{z}c{c}",
    "inside a stack": lambda t, z, c: f"part{int(6 * t + 2 * z + c >= 9)}",
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "célula [1]").mkdir()
    return tmp_path / "célula [1]"


@pytest.mark.parametrize("described", ["everywhere", "first", "companion"])
@pytest.mark.parametrize(
    ("cut", "options"),
    [
        ("by channel", {"uuids": False}),
        ("by plane", {}),
        ("inside a stack", {"compression": "zlib"}),
    ],
)
def test_any_file_opens_the_whole_ome_set(tmp_path, described, cut, options):
    tiffs.ome_set(tmp_path, DATA, CUTS[cut], described, CHANNELS, **options)
    files = sorted(tmp_path.iterdir())
    for path in (*files[:2], files[-1]):
        image = read_image(path, lazy=True)
        np.testing.assert_array_equal(image.data, DATA, strict=True)
        assert (image.axes, image.space.voxel_nm, image.notes) == ("TZCYX", (200, 70, 70), ())
        assert (image.optics[1].na, image.optics[1].wavelength_nm) == (1.4, 670)
        assert sorted(image.files) == files
    assert group_files(files[::-1]) == [tuple(files[::-1])]


def test_planes_that_were_never_taken_are_missing_and_not_shifted(tmp_path):
    def taken(t, z, c):
        return None if (t, z, c) == (0, 1, 0) or (t, c) == (1, 1) else "a"

    image = read_image(tiffs.ome_set(tmp_path, DATA, taken)[0])
    expected = DATA.astype(np.float32)
    expected[0, 1, 0] = expected[1, :, 1] = np.nan
    np.testing.assert_array_equal(image.data, expected, strict=True)
    np.testing.assert_array_equal(image.missing, np.isnan(expected[..., 0, 0]))
    assert [image.is_missing((0, z), 0) for z in range(3)] == [False, True, False]
    assert [image.is_missing((t,), c) for t, c in np.ndindex(2, 2)] == [False, False, False, True]
    assert image.notes == ("Of its 12 planes, 4 are missing, and left out of fits.",)


def test_a_missing_slice_is_left_out_of_its_stack_s_fit(tmp_path):
    z, y, x = np.indices((9, 24, 24))
    spot = 100 + 2000 * np.exp(-((z - 4) ** 2 + (y - 12) ** 2 + (x - 11) ** 2) / (2 * 1.5**2))
    data = np.random.default_rng(0).poisson(spot).astype(np.uint16)[None, :, None]
    (path,) = tiffs.ome_set(tmp_path, data, lambda t, z, c: None if z == 5 else "a")
    result = deconvolve(read_image(path).volume(), PSF.gaussian(1.5 * 2.355, ndim=3), workers=1)
    assert result.used.any(axis=(1, 2)).tolist() == [at != 5 for at in range(9)]
    np.testing.assert_allclose(np.median(result.positions, axis=0), (4, 12, 11), atol=0.2)


def test_an_absent_file_is_named_and_a_renamed_one_is_found(tmp_path):
    first, second = tiffs.ome_set(tmp_path, DATA, CUTS["by channel"], channels=CHANNELS)
    renamed = second.rename(tmp_path / "cell.tif")
    np.testing.assert_array_equal(read_image(renamed).data, DATA)
    first.unlink()
    image = read_image(renamed)
    np.testing.assert_array_equal(image.data[:, :, 1], DATA[:, :, 1])
    assert image.missing[:, :, 0].all()
    assert (image.optics[1].wavelength_nm, image.files) == (670, (renamed,))
    assert "lacks c0.ome.tif" in image.notes[0]


def test_a_copy_of_a_single_file_reads_its_own_pixels(tmp_path):
    (changed,) = tiffs.ome_set(tmp_path, DATA + 1, lambda *_: "a", uuids=False)
    copy = changed.rename(tmp_path / "copy.tif")
    (original,) = tiffs.ome_set(tmp_path, DATA, lambda *_: "a", uuids=False)
    np.testing.assert_array_equal(read_image(copy).data, DATA + 1)
    assert group_files([original, copy]) == [(original,), (copy,)]


def test_a_companion_above_the_folder_of_its_files(tmp_path):
    paths = tiffs.ome_set(tmp_path / "tifs", DATA, CUTS["by channel"], "companion", uuids=False)
    companion = (tmp_path / "tifs/a.companion.ome").rename(tmp_path / "a.companion.ome")
    companion.write_text(companion.read_text().replace('FileName="', 'FileName="tifs\\'))
    for path in paths:
        tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('File="', 'File="../'))
    for path in (companion, paths[1]):
        np.testing.assert_array_equal(read_image(path).data, DATA)


def test_without_its_companion_a_file_has_no_z_axis(tmp_path):
    (path,) = tiffs.ome_set(tmp_path, DATA, lambda *_: "a", "companion")
    assert read_image(tmp_path / "a.companion.ome").name == "a"
    (tmp_path / "a.companion.ome").write_text("<OME")
    with pytest.raises(SupposeError, match=r"a\.companion\.ome, which is damaged"):
        read_image(path)
    (tmp_path / "a.companion.ome").unlink()
    image = read_image(path)
    assert (image.axes, image.pixel_size_nm) == ("IYX", None)
    assert "lacks a.companion.ome" in image.notes[0]


def test_a_member_that_is_foreign_cut_or_changed_is_named(tmp_path):
    first, second = tiffs.ome_set(tmp_path / "one", DATA, CUTS["by channel"])
    lazy = read_image(first, lazy=True).data
    shutil.copy(tiffs.ome_set(tmp_path / "other", DATA, CUTS["by channel"])[1], second)
    with pytest.raises(SupposeError, match=r"c1\.ome\.tif, which has changed"):
        lazy[0]
    with pytest.raises(SupposeError, match=r"c1\.ome\.tif.*another acquisition"):
        read_image(first)
    first, *_, last = tiffs.ome_set(tmp_path / "cut", DATA, CUTS["by plane"])
    last.write_bytes(last.read_bytes()[:-20])
    with pytest.raises(SupposeError, match=rf"truncated: {last.name}"):
        read_image(first)


def test_the_positions_of_an_ome_set_keep_their_own_descriptions(tmp_path):
    images = "".join(
        f'<Image Name="well {at}"><Pixels DimensionOrder="XYZCT" SizeX="11" SizeY="9" SizeZ="1" '
        f'SizeC="1" SizeT="1" PhysicalSizeX="{at + 1}"><TiffData IFD="0">'
        f'<UUID FileName="{at}.tif">urn:uuid:{at}</UUID></TiffData></Pixels></Image>'
        for at in range(3)
    )
    for at in (1, 2):
        tiffs.described(tmp_path / f"{at}.tif", f"<OME>{images}</OME>", data=DATA[0, at, 0])
    image = read_image(tmp_path / "1.tif", scene=1)
    assert (image.scenes, image.pixel_size_nm) == (("well 1", "well 2"), 3000)
    np.testing.assert_array_equal(image.data, DATA[0, 2, 0])


def test_a_micro_manager_stack_that_was_cut_and_stopped_early(folder):
    planes = {(c, z, t, 0): DATA[t, z, c] for t, z, c in np.ndindex(DATA.shape[:3])}
    taken = list(planes.items())[:-1]
    summary = {
        "Frames": 1000,
        "Slices": 3,
        "Channels": 2,
        "z-step_um": 0.2,
        "ChNames": ["a", "DIC"],
    }
    files = [
        tiffs.micro_manager_stack(folder / f"a_MMStack_Pos0{end}.ome.tif", dict(part), **summary)
        for end, part in (("", taken[:7]), ("_1", taken[7:]))
    ]
    exported = tiffs.imagej(folder / "a_MMStack_Pos0_sharp.tif")
    image = read_image(files[1])
    assert (image.axes, image.space.voxel_nm) == ("TZCYX", (200, 70, 70))
    assert (image.channel_names, image.optics[1].modality) == (("a", "DIC"), "brightfield")
    assert np.argwhere(image.missing).tolist() == [[1, 2, 1]]
    np.testing.assert_array_equal(image.data[~image.missing], DATA[~image.missing])
    assert group_files([files[0], exported, files[1]]) == [tuple(files), (exported,)]


def test_an_ndtiff_has_its_z_step_and_channel_names(folder):
    planes = [
        ({"z": z - 1, "channel": name}, DATA[0, z, c])
        for z in range(3)
        for c, name in enumerate(("GFP", "DAPI"))
    ]
    files = tiffs.ndtiff(folder, planes, per_file=4)
    image = read_image(files[1])
    np.testing.assert_array_equal(image.data, DATA[0])
    assert (image.axes, image.channel_names) == ("ZCYX", ("GFP", "DAPI"))
    assert image.space.voxel_nm == pytest.approx((300, 70, 70))
    assert group_files(files) == [tuple(files)]
    files[0].unlink()
    with pytest.raises(SupposeError, match=f"lacks {files[0].name}"):
        read_image(files[1])
    (folder / "NDTiff.index").unlink()
    alone = read_image(files[1])
    assert alone.axes == "IYX"
    assert "NDTiff.index is missing" in alone.notes[0]


def test_what_cannot_be_read_is_a_group_of_its_own(tmp_path):
    (tmp_path / "cut.tif").write_bytes(b"II*\0\x08")
    paths = [tmp_path / "cut.tif", tmp_path / "gone.tif", tmp_path, tiffs.ome(tmp_path / "a.tif")]
    assert group_files(paths) == [(path,) for path in paths]


def test_a_tiff_loads_no_other_format_s_library(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", DATA, ome=True)
    script = (
        "import sys, napari_suppose; napari_suppose.read_image(sys.argv[1]); "
        "print(*{'dask', 'h5py', 'numba', 'ome_types', 'zarr'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.tif"]).strip()
