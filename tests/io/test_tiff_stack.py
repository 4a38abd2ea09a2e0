import copy
import os
import tracemalloc

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis.extra.numpy import basic_indices

from napari_suppose import SupposeError, read_image
from napari_suppose.io.lazy import Subarray

DATA = np.random.default_rng(0).integers(0, 4000, (2, 3, 37, 45), dtype=np.uint16)
GREY = {"photometric": "minisblack"}
STORAGE = {
    "in one piece": (DATA, GREY),
    "big-endian ImageJ": (DATA, {"imagej": True, "byteorder": ">"}),
    "strips": (DATA, GREY | {"compression": "lzw", "rowsperstrip": 8, "predictor": True}),
    "tiles": (DATA.astype("f4"), GREY | {"compression": "zstd", "tile": (16, 32), "bigtiff": True}),
    "bare tiles": (DATA, GREY | {"tile": (16, 16), "byteorder": ">"}),
    "planar colour": (DATA, {"photometric": "rgb", "planarconfig": 2, "compression": "zlib"}),
    "colour": (np.moveaxis(DATA, 1, -1), {"photometric": "rgb", "compression": "packbits"}),
    "channels last": (DATA.transpose(0, 2, 3, 1), GREY | {"metadata": {"axes": "ZYXC"}}),
    "named across": (DATA, GREY | {"metadata": {"axes": "TZXY"}}),
    "one row": (DATA[0, 0, :1], GREY),
}


@pytest.mark.parametrize("storage", STORAGE)
def test_slices_like_the_array_that_was_written(tmp_path, storage, monkeypatch):
    monkeypatch.setattr("napari_suppose.io.readers.file_array._BAND_BYTES", 1000)
    data, options = STORAGE[storage]
    tifffile.imwrite(tmp_path / "a.tif", data, **options)
    stack = read_image(tmp_path / "a.tif", lazy=True).data
    assert (stack.shape, stack.dtype, len(stack)) == (data.shape, data.dtype, len(data))
    np.testing.assert_array_equal(copy.deepcopy(stack), data)

    @given(basic_indices(data.shape))
    def check(key):
        np.testing.assert_array_equal(stack[key], data[key], strict=True)

    check()
    np.testing.assert_array_equal(stack[[0, 0]], data[[0, 0]])
    np.testing.assert_array_equal(stack[None, 0], data[None, 0])
    with pytest.raises(IndexError):
        stack[len(data)]


@pytest.mark.parametrize("options", [{}, {"compression": "zstd", "tile": (256, 256)}])
def test_a_region_of_a_large_file_takes_little_memory(tmp_path, options):
    plane = np.zeros((6000, 6000), np.uint16)
    plane[3000:3020, 4000:4020] = DATA[0, 0, :20, :20]
    tifffile.imwrite(tmp_path / "large.tif", plane, **options)
    tracemalloc.start()
    region = read_image(tmp_path / "large.tif").plane()[3000:3020, 4000:4020]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(region, DATA[0, 0, :20, :20])
    assert peak < plane.nbytes / 30


def test_damage_and_change_show_when_a_lazy_file_is_sliced(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, DATA, compression="zlib", **GREY)
    path.write_bytes(path.read_bytes()[:-500] + bytes(500))
    stack = read_image(path, lazy=True).data
    np.testing.assert_array_equal(stack[0], DATA[0])
    with pytest.raises(SupposeError, match=r"a\.tif is truncated or damaged"):
        stack[1]
    os.utime(path, (0, 0))
    with pytest.raises(SupposeError, match="changed since"):
        stack[0]
    path.unlink()
    with pytest.raises(SupposeError, match="could not be read"):
        stack[0]


def test_a_plane_keeps_the_axes_that_are_not_chosen():
    plane = Subarray(DATA, (1, None, None, 7))
    assert plane.shape == (3, 37)
    np.testing.assert_array_equal(plane, DATA[1, :, :, 7])
    np.testing.assert_array_equal(plane[..., 2:9], DATA[1, :, 2:9, 7])
    with pytest.raises(SupposeError, match="no plane"):
        Subarray(DATA, (2, 0, None, None))
