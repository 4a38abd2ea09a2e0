"""OME-Zarr and Imaris, which store their pixels in chunks of many planes."""

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis.extra.numpy import basic_indices

from napari_suppose import SupposeError, read_image
from napari_suppose.io.image import image_name, is_image
from napari_suppose.psf.optics import Optics

TCZYX = np.random.default_rng(0).integers(1, 4000, (2, 2, 3, 9, 11), dtype=np.uint16)
AXES = [
    {"name": "t", "type": "time", "unit": "millisecond"},
    {"name": "c", "type": "channel"},
    {"name": "z", "type": "space", "unit": "nanometer"},
    *({"name": name, "type": "space", "unit": "micrometer"} for name in "yx"),
]


def group(path, zarr_format=2, **described):
    attributes = {"ome": described} if zarr_format == 3 else described
    return zarr.create_group(path, zarr_format=zarr_format, attributes=attributes)


def ome_zarr(path, zarr_format=2, data=TCZYX, axes=AXES, scale=(1, 1, 200, 0.04, 0.04), **more):
    """The scale is stated in two parts, for the level and for the whole pyramid."""
    level = {"path": "full", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    whole = [{"type": "scale", "scale": [2500, 1, 1, 2, 2][-data.ndim :]}]
    pyramid = {
        "axes": axes,
        "datasets": [level, {"path": "half"}],
        "coordinateTransformations": whole,
    }
    root = group(path, zarr_format, multiscales=[pyramid], **more)
    root.create_array("full", shape=data.shape, dtype=data.dtype, chunks=(8,) * data.ndim)[:] = data
    return path


def imaris(path, data=TCZYX, voxel_um=(0.08, 0.08, 0.2), without=()):
    def described(name, **attributes):
        for key, value in attributes.items():
            file.require_group(name).attrs[key] = np.frombuffer(str(value).encode(), "S1")

    sizes = dict(zip("XYZ", data.shape[::-1], strict=False))
    with h5py.File(path, "w") as file:
        for t, c in set(np.ndindex(data.shape[:2])) - set(without):
            name = f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}"
            described(name, **{f"ImageSize{axis}": size for axis, size in sizes.items()})
            padded = np.pad(data[t, c], (0, 5))
            file[name].create_dataset("Data", data=padded, chunks=(4, 8, 8), compression="gzip")
        described("DataSetInfo/Image", Unit="um", NumericalAperture=1.4, MicroscopeMode="Confocal")
        for at, (size, um) in enumerate(zip(sizes.values(), voxel_um, strict=True)):
            described("DataSetInfo/Image", **{f"ExtMin{at}": -5, f"ExtMax{at}": size * um - 5})
        dye = {"LSMEmissionWavelength": "500-550 nm", "LSMExcitationWavelength": "488 nm"}
        described("DataSetInfo/Channel 0", Name="Méd", Color="1.000 0.000 1.000", **dye)
        described("DataSetInfo/Channel 1", Name="(name not specified)")
        times = {"TimePoint1": "2024-01-31 23:59:59.000", "TimePoint2": "2024-02-01 00:00:01.500"}
        described("DataSetInfo/TimeInfo", **times)
    return path


@pytest.mark.parametrize("write", [ome_zarr, lambda path: ome_zarr(path, 3), imaris])
def test_pixels_voxel_size_and_interval(tmp_path, write):
    image = read_image(write(tmp_path / "célula"), lazy=True)
    assert (image.axes, image.frame_interval_s, image.notes) == ("TCZYX", 2.5, ())
    assert image.space.voxel_nm == pytest.approx((200, 80, 80))

    @settings(max_examples=25, deadline=None)
    @given(basic_indices(TCZYX.shape))
    def check(key):
        np.testing.assert_array_equal(image.data[key], TCZYX[key], strict=True)

    check()
    image.data.forget()


def test_a_zarr_s_channels_and_folder(tmp_path):
    shown = {"channels": [{"label": "GFP", "color": "00FF80"}, {"label": "Brightfield"}]}
    path = ome_zarr(tmp_path / "a.ome.zarr", data=TCZYX[:1, :, :1], omero=shown)
    image = read_image(path)
    assert (image.axes, image.name, image.files) == ("CYX", "a", (path,))
    assert (image.channel_names, image.colours[0]) == (("GFP", "Brightfield"), "#00ff80")
    assert image.optics[1].modality == "brightfield"
    assert is_image(path)
    assert not is_image(tmp_path)
    assert image_name(path.rename(tmp_path / "day 1.5")) == "day 1.5"


def test_a_zarr_s_unnamed_axis_is_not_z_and_no_unit_is_no_size(tmp_path):
    axes = [{"name": "angle"}, {"name": "x", "type": "space"}, {"name": "y", "type": "space"}]
    image = read_image(ome_zarr(tmp_path / "a", 3, TCZYX[0, 0], axes, (1, 1, 1)))
    assert (image.axes, image.pixel_size_nm) == ("QYX", None)
    np.testing.assert_array_equal(image.data, TCZYX[0, 0].swapaxes(1, 2))


def test_the_fields_of_a_plate_and_the_images_of_a_series_are_scenes(tmp_path):
    group(tmp_path / "plate", plate={"wells": [{"path": "B/3"}]})
    group(tmp_path / "plate/B")
    group(tmp_path / "plate/B/3", well={"images": [{"path": "0"}, {"path": "1"}]})
    group(tmp_path / "series", **{"bioformats2raw.layout": 3})
    for at in range(2):
        ome_zarr(tmp_path / f"plate/B/3/{at}", data=TCZYX + at)
        ome_zarr(tmp_path / f"series/{at}", data=TCZYX + at)
    channels = '<Channel EmissionWavelength="520"/>' * 2
    images = "".join(f'<Image Name="{name}"><Pixels>{channels}</Pixels></Image>' for name in "ab")
    (tmp_path / "series/OME").mkdir()
    (tmp_path / "series/OME/METADATA.ome.xml").write_text(f"<OME>{images}</OME>")
    plate, series = (read_image(tmp_path / name, scene=1) for name in ("plate", "series"))
    assert (plate.scenes, series.scenes) == (("B/3/0", "B/3/1"), ("a", "b"))
    assert series.optics[1].wavelength_nm == 520
    np.testing.assert_array_equal([plate.data, series.data], [TCZYX + 1] * 2)


def test_imaris_optics_and_what_it_lacks(tmp_path):
    image = read_image(imaris(tmp_path / "a.ims", voxel_um=(1, 1, 1), without=[(0, 1)]))
    assert (image.channel_names, image.colours[0]) == (("Méd", "channel 2"), "#ff00ff")
    assert image.optics[0] == Optics(1.4, 525, None, "confocal", excitation_nm=488)
    assert image.pixel_size_nm is None
    assert image.is_missing((0,), 1)
    assert np.isnan(image.data[0, 1]).all()
    np.testing.assert_array_equal(
        read_image(imaris(tmp_path / "b", TCZYX[:1, :1, :1])).data, TCZYX[0, 0, 0]
    )


def test_what_is_not_an_image_or_is_damaged_is_refused(tmp_path):
    group(tmp_path / "table.zarr")
    h5py.File(tmp_path / "other.h5", "w").close()
    cut = imaris(tmp_path / "cut.ims")
    cut.write_bytes(cut.read_bytes()[:-500])
    (ome_zarr(tmp_path / "garbled.zarr") / "full/0.0.0.0.0").write_bytes(b"garbled")
    causes = {
        "table.zarr": "without an OME-Zarr image", "other.h5": "not one of Imaris's",
        "cut.ims": "truncated", "garbled.zarr": "damaged",
    }  # fmt: skip
    for name, cause in causes.items():
        with pytest.raises(SupposeError, match=f"{name}.*{cause}"):
            read_image(tmp_path / name)
