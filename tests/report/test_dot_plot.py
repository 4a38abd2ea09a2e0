from xml.etree import ElementTree

import pytest

from napari_suppose import SupposeError
from napari_suppose.report.dot_plot import dot_plot, save_dot_plot

CELLS = [("$a$", "1", 2), ("$a$", "1", "4"), ("$a$", "2", 9), ("b", "3", 20), ("b", "3", "")]
ROWS = [{"group": group, "file": file, "n": n} for group, file, n in CELLS]


def test_each_cell_has_a_dot_and_each_image_counts_once_in_its_group():
    cells, bar, images, other_cells, *_ = dot_plot(ROWS, "n").axes[0].collections
    assert cells.get_offsets()[:, 1].tolist() == [2, 4, 9]
    assert images.get_offsets()[:, 1].tolist() == [3, 9]
    assert bar.get_segments()[0][0, 1] == 6
    assert other_cells.get_offsets().tolist() == [[1, 20]]


def test_names_stay_text_and_the_width_is_as_stated(tmp_path):
    save_dot_plot(ROWS, tmp_path / "a.svg", "n", label="Puncta", width_mm=76.2)
    tree = ElementTree.parse(tmp_path / "a.svg")
    texts = {node.text for node in tree.iter("{http://www.w3.org/2000/svg}text")}
    assert {"$a$", "3 cells", "2 images", "1 cell", "Puncta"} <= texts
    assert tree.getroot().get("width") == "216pt"


@pytest.mark.parametrize("measure", ["missing", "group"])
def test_a_column_without_numbers_is_refused(tmp_path, measure):
    with pytest.raises(SupposeError, match=measure):
        save_dot_plot(ROWS, tmp_path / "a.png", measure)
