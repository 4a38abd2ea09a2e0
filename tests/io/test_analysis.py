import io
import json
import re
from dataclasses import replace
from zipfile import ZipFile

import numpy as np
import pytest
from numpy.lib import format as npy

from napari_suppose import PSF, SupposeError, deconvolve, picture
from napari_suppose.geometry.outline import LabelMask, Outline
from napari_suppose.io.saved.analysis import FORMAT, VERSION, load_analysis, save_analysis
from napari_suppose.io.saved.records import Analysis, ImageReference, RegionRecord, checksum
from napari_suppose.samples.images import two_lines
from tests.saved_examples import SAVED, assert_same, example_analysis, example_result

POSITIONS = "record-0/state-0/positions.npy"
DENSITY = "record-4/state-0/density.npy"


@pytest.fixture
def path(tmp_path):
    save_analysis(example_analysis(), tmp_path / "mardi é.suppose")
    return tmp_path / "mardi é.suppose"


def rewrite(path, name, change):
    with ZipFile(path) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    members[name] = change(members[name])
    with ZipFile(path, "w") as archive:
        for each, content in members.items():
            if content is not None:
                archive.writestr(each, content)


def npy_bytes(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def huge_header():
    header = {"descr": "<f4", "fortran_order": False, "shape": (10**12, 2)}
    npy.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


def test_everything_comes_back_exactly(path):
    loaded = load_analysis(path)
    assert_same(loaded, example_analysis())
    assert loaded.psf is loaded.records[0].result.psf


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_version_still_opens(version):
    assert_same(load_analysis(SAVED / f"analysis-v{version}.suppose"), example_analysis(version))


def test_real_fits_and_clouds_of_any_dimension_come_back_exactly(tmp_path):
    sample = two_lines()
    results = [
        deconvolve(sample.image.data, sample.psf, np.s_[4:20, 6:19], seed=np.int64(3)),
        deconvolve(np.random.default_rng(0).normal(100, 5, (30, 30)), sample.psf),
        *(example_result(PSF.gaussian(3, ndim), None) for ndim in (1, 3)),
    ]
    analysis = Analysis(
        ImageReference("layer"), tuple(RegionRecord("a", result=r) for r in results)
    )
    save_analysis(analysis, tmp_path / "a.suppose")
    assert_same(load_analysis(tmp_path / "a.suppose"), analysis)


def test_a_newer_version_says_so(path):
    rewrite(path, "analysis.json", lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(SupposeError, match=r"mardi é.*newer.*99"):
        load_analysis(path)


@pytest.mark.parametrize(
    ("member", "change"),
    [
        (POSITIONS, lambda _: None),
        (POSITIONS, lambda content: content[:-4]),
        (POSITIONS, lambda _: b"text"),
        (POSITIONS, lambda _: huge_header()),
        (POSITIONS, lambda _: npy_bytes(np.array([[{}, {}]], dtype=object))),
        (POSITIONS, lambda _: npy_bytes(np.ones((4, 3)))),
        (POSITIONS, lambda _: npy_bytes(np.full((4, 2), np.nan))),
        (DENSITY, lambda _: npy_bytes(np.full((12, 14), 0xFF80, np.uint16))),
        (DENSITY, lambda _: npy_bytes(np.ones((12, 13), np.uint16))),
        ("analysis.json", lambda text: text[:500]),
        ("analysis.json", lambda text: text.replace(b'"detail": 1', b'"detail": 9')),
        ("analysis.json", lambda text: text.replace(b'"psf": 1', b'"psf": 9')),
        ("analysis.json", lambda text: text.replace(b'"bin_px": 0.25', b'"bin_px": 0')),
        ("analysis.json", lambda text: text.replace(b"genetic", b"magic")),
        ("analysis.json", lambda text: text.replace(b'"seed": 7,', b"")),
        ("analysis.json", lambda text: text.replace(b'"engine":', b'"motor":')),
        ("analysis.json", lambda text: text.replace(b'"gamma": 0.75', b'"gamma": 0')),
        ("analysis.json", lambda text: re.sub(rb'(z_range": \[\s*)2', rb"\g<1>7", text)),
        ("analysis.json", lambda _: json.dumps({"format": FORMAT, "version": 1, "view": 3})),
    ],
)
def test_a_damaged_member_is_refused_by_name(path, member, change):
    rewrite(path, member, change)
    with pytest.raises(SupposeError, match=r"mardi é\.suppose is damaged"):
        load_analysis(path)


def test_a_cut_or_flipped_file_is_refused_or_still_whole(path):
    content = path.read_bytes()
    for place in range(0, len(content), len(content) // 60):
        path.write_bytes(content[:place])
        with pytest.raises(SupposeError, match="mardi é"):
            load_analysis(path)
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert_same(load_analysis(path), example_analysis())
        except SupposeError as error:
            assert "mardi é" in str(error)  # noqa: PT017 (either outcome is allowed)


def test_a_save_that_fails_leaves_the_old_file(path):
    def records():
        yield example_analysis().records[0]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        save_analysis(replace(example_analysis(), records=records()), path, overwrite=True)
    assert list(path.parent.iterdir()) == [path]
    assert_same(load_analysis(path), example_analysis())


def test_the_source_is_found_after_a_move_but_not_after_a_change(tmp_path):
    (tmp_path / "old").mkdir()
    (image := tmp_path / "old" / "cell.tif").write_bytes(b"abc")
    source = ImageReference("").in_file(image)
    assert source.checksum.startswith("ba7816bf8f01cfea")
    assert source.find(tmp_path / "anywhere.suppose") == image
    moved = image.parent.rename(tmp_path / "new")
    assert source.find(moved / "results" / "a.suppose") == moved / "cell.tif"
    (moved / "cell.tif").write_bytes(b"abd")
    assert source.find(moved / "a.suppose") is None


def test_a_volume_is_its_outline_through_a_range_of_z():
    triangle = Outline.of("polygon", np.array([(1, 1), (1, 9), (8, 1)]) - 0.25)
    flat = RegionRecord("a", triangle).region((12, 12))
    deep = RegionRecord("a", triangle, z_range=(3, 99)).region((5, 12, 12))
    assert (deep.start, deep.shape) == ((3, *flat.start), (2, *flat.shape))
    assert (deep.mask == flat.mask).all()
    assert RegionRecord("all", z_range=(0, 2)).region((5, 12, 12)).shape == (2, 12, 12)


def test_a_label_of_a_volume_is_cut_to_the_range_of_z():
    label = LabelMask.of(np.indices((4, 3, 3)).sum(axis=0) < 4, (1, 2, 2))
    region = RegionRecord("a", label, z_range=(3, 9)).region((9, 9, 9))
    assert (region.start, region.pixels.sum()) == ((3, 2, 2), 4)


@pytest.mark.parametrize("step", [-1, 0, 2])
def test_a_gradient_fit_is_saved_small_and_whole_at_its_detail(tmp_path, explored, step):
    result = explored.at_detail(explored.automatic_detail + step)
    path = tmp_path / "a.suppose"
    save_analysis(Analysis(ImageReference("a"), [RegionRecord("a", result=result)]), path)
    loaded = load_analysis(path).records[0].result
    assert path.stat().st_size < 24 * result.image.size + 8000
    assert (len(loaded.states), loaded.detail_step, loaded.doubts) == (1, step, result.doubts)
    np.testing.assert_array_equal(picture(loaded).data, picture(result).data)
    np.testing.assert_array_equal(loaded.positions, result.positions)


@pytest.fixture(scope="module")
def explored():
    sample = two_lines()
    return deconvolve(sample.image.data, sample.psf, explore=True)


def test_a_set_of_files_is_found_only_while_all_are_unchanged(tmp_path):
    files = [tmp_path / f"cell_{n}.ome.tif" for n in range(3)]
    for file in files:
        file.write_bytes(b"abc")
    source = ImageReference("").in_file(files[1], files)
    assert source.checksum == checksum(files[1], files)
    assert source.find(tmp_path / "a.suppose") == files[1]
    files[2].write_bytes(b"abd")
    assert source.find(tmp_path / "a.suppose") is None
    files[2].unlink()
    assert source.find(tmp_path / "a.suppose") is None


def test_a_zarr_folder_is_found_after_a_move_but_not_after_a_change(tmp_path):
    for name in ("zarr.json", "0/zarr.json", "0/c/0"):
        (file := tmp_path / "old" / "a.ome.zarr" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text("{}")
    source = ImageReference("").in_file(tmp_path / "old" / "a.ome.zarr")
    folder = (tmp_path / "old").rename(tmp_path / "new") / "a.ome.zarr"
    (folder / ".DS_Store").write_text("x")
    assert source.find(folder.with_name("a.suppose")) == folder
    (folder / "0/c/0").write_text("[]")
    assert source.find(folder.with_name("a.suppose")) is None
