import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_suppose import SupposeError
from napari_suppose.io.readers.labels import read_labels

LABELS = np.random.default_rng(0).integers(0, 700, (5, 9, 11), dtype=np.uint16)


@pytest.mark.parametrize(
    "labels",
    [
        LABELS,
        LABELS[:3],
        LABELS[:4],
        LABELS[0].astype(np.uint32) * 1000,
        LABELS.astype("f4"),
        LABELS[0] > 9,
    ],
)
def test_a_tiff_of_any_type_as_cellpose_writes_it(tmp_path, labels):
    # Cellpose leaves it to tifffile, which has stored three or four slices as planes of colour.
    kind = "rgb" if len(labels) in (3, 4) else "minisblack"
    planar = "separate" if kind == "rgb" else None
    tifffile.imwrite(tmp_path / "a.tif", labels, photometric=kind, planarconfig=planar)
    found = read_labels(tmp_path / "a.tif")
    assert found.dtype.kind in "iu"
    np.testing.assert_array_equal(found, labels)


def test_a_png_of_16_bits_or_with_a_palette(tmp_path):
    Image.fromarray(LABELS[0]).save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_labels(tmp_path / "a.png"), LABELS[0])
    indexed = Image.fromarray(LABELS[0].astype(np.uint8))
    indexed.putpalette(bytes(range(256))[::-1] * 3)
    indexed.save(tmp_path / "b.png")
    np.testing.assert_array_equal(read_labels(tmp_path / "b.png"), LABELS[0] % 256)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("a.png", lambda p: Image.new("RGB", (8, 8)).save(p), "colour picture"),
        ("a.png", lambda p: p.write_bytes(b"\x89PNG\r\n"), "damaged"),
        ("a.png", lambda p: None, "No such file"),
        ("a.tif", lambda p: tifffile.imwrite(p, np.zeros((8, 8, 3), "u1")), "colour picture"),
        ("a.tif", lambda p: tifffile.imwrite(p, LABELS / 2), "not whole numbers"),
        ("a.tif", lambda p: tifffile.imwrite(p, LABELS * np.nan), "not whole numbers"),
        ("a.tif", lambda p: tifffile.imwrite(p, LABELS - np.int32(9)), "holds -9"),
        ("a.tif", lambda p: tifffile.imwrite(p, np.array([LABELS] * 2)), "one plane or one stack"),
        ("a_seg.npy", lambda p: np.save(p, LABELS), "masks that Cellpose saves"),
    ],
)
def test_anything_else_is_refused(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(SupposeError, match=f"{name}.*{cause}"):
        read_labels(tmp_path / name)
