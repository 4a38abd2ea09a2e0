from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose.batch.inputs import find_images, group_of, label_file, output_names


def test_a_folder_gives_its_images_in_counting_order_and_each_once(tmp_path):
    for name in ("cell10.tif", "Cell2.TIF", "cell1.lsm", "._cell1.tif", "notes.txt"):
        (tmp_path / name).touch()
    (tmp_path / "folder.tif").mkdir()
    found = find_images([tmp_path, tmp_path / "cell10.tif"])
    assert [path.name for path in found] == ["cell1.lsm", "Cell2.TIF", "cell10.tif"]


def touch(root, names):
    for name in names.split():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def test_subfolders_are_groups_and_labels_and_results_are_no_images(tmp_path):
    touch(tmp_path, "ko/day1/a.tif wt/a.tif wt/a_cp_masks.tif wt/a_mask.tif wt/b.zarr/zarr.json")
    touch(tmp_path, "masks/a.tif out/a_picture.tif out/.suppose-journal/lock")

    def found(**options):
        images = find_images([tmp_path], **options)
        return {path.relative_to(tmp_path).as_posix(): group for path, group in images.items()}

    cells = {"ko/day1/a.tif": "ko", "wt/a.tif": "wt", "wt/b.zarr": "wt"}
    assert found(labels=tmp_path / "masks") == cells
    assert found() == cells | {"masks/a.tif": "masks", "wt/a_mask.tif": "wt"}
    touch(tmp_path, "c.tif")
    assert found() == {"c.tif": tmp_path.name}
    assert found(subfolders=True).keys() > cells.keys()


def test_an_images_labels_are_beside_it_or_in_a_subfolder_like_its_own(tmp_path):
    touch(tmp_path, "wt/a.tif wt/a_cp_masks.png ko/a.tif masks/ko/a.tif masks/a.tif")
    touch(tmp_path, "masks/a_s2_labels.tif")
    for image, labels, scene, found in (
        ("wt/a.tif", ".", None, "wt/a_cp_masks.png"),
        ("ko/a.tif", "masks", None, "masks/ko/a.tif"),
        ("wt/a.tif", "masks", 0, "masks/a.tif"),
        ("wt/a.tif", "masks", 1, "masks/a_s2_labels.tif"),
    ):
        assert label_file(tmp_path / image, tmp_path / labels, scene) == tmp_path / found


@pytest.mark.parametrize(
    ("name", "group"),
    [
        ("Treated3", "treated"),
        ("cellTreated", "treated"),
        ("untreated_1", ""),
        ("treated-dose_1", "treated dose1"),
        ("treated_dose10", "treated"),
    ],
)
def test_a_group_is_the_longest_whole_word_in_the_name(name, group):
    assert group_of(Path(f"{name}.tif"), "day", ["treated", "treated dose1"]) == group


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        (["a/one.ome.tif", "b/two.tif"], ["one", "two"]),
        (["mon/cell.tif", "tue/Cell.tif"], ["mon_cell", "tue_Cell"]),
        (["cell.tif", "cell.lsm"], ["cell_tif", "cell_lsm"]),
    ],
)
def test_a_name_is_as_short_as_tells_it_from_the_others(paths, names):
    assert output_names(list(map(Path, paths))) == names


PARTS = st.lists(st.sampled_from(["a", "A", "b", "a_b", "a_1", "a_tif"]), min_size=1, max_size=6)


@given(st.sets(st.tuples(PARTS.map("/".join), st.sampled_from([".tif", ".ome.tif"])), max_size=30))
def test_no_two_images_share_a_name_on_any_disk(paths):
    names = output_names([Path(stem + ending) for stem, ending in sorted(paths)])
    assert len({name.casefold() for name in names}) == len(paths)
