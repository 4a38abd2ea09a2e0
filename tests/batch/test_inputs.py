from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_suppose.batch.inputs import find_images, output_names


def test_a_folder_gives_its_images_in_counting_order_and_each_once(tmp_path):
    for name in ("cell10.tif", "Cell2.TIF", "cell1.lsm", "._cell1.tif", "notes.txt"):
        (tmp_path / name).touch()
    (tmp_path / "folder.tif").mkdir()
    found = find_images([tmp_path, tmp_path / "cell10.tif"])
    assert [path.name for path in found] == ["cell1.lsm", "Cell2.TIF", "cell10.tif"]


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
