import subprocess
import sys
import zlib

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from napari_suppose import SupposeError, read_image
from napari_suppose.psf.optics import Optics
from tests import tiffs
from tests.tiffs import PIXELS


@pytest.fixture
def path(tmp_path):
    return tmp_path / "célula [n° 1] 細胞.tif"


@pytest.mark.parametrize(
    ("write", "axes", "size", "step"),
    [
        (lambda p: tiffs.imagej(p, PIXELS, axes="ZYX", spacing=0.2), "ZYX", 65, 200),
        (lambda p: tiffs.imagej(p, PIXELS, axes="TYX", compression="zlib"), "TYX", 65, None),
        (lambda p: tiffs.imagej(p, PIXELS, 65, "nm", "ZYX", spacing=1, zunit="um"), "ZYX", 65, 1e3),
        (lambda p: tiffs.ome(p, PhysicalSizeX=0.1, PhysicalSizeZ=0.3), "ZYX", 100, 300),
        (
            lambda p: tiffs.ome(p, PIXELS, "CYX", "lzw", PhysicalSizeX=43, PhysicalSizeXUnit="nm"),
            "CYX", 43, None,
        ),
        (tiffs.micro_manager, "IYX", 108, None),
        (tiffs.stk, "ZYX", 130, 250),
        (tiffs.lsm, "ZYX", 80, 300),
        (lambda p: tiffs.lsm(p, "lzw"), "ZYX", 80, 300),
        (lambda p: tiffs.described(p, None, (1e5, 1e5), 3, PIXELS), "IYX", 100, None),
    ],
)  # fmt: skip
def test_each_dialect_gives_pixels_axes_and_sizes(path, write, axes, size, step):
    image = read_image(write(path))
    assert isinstance(image.data, np.ndarray)
    np.testing.assert_array_equal(image.data, PIXELS)
    assert (image.axes, image.z_step_nm) == (axes, step)
    assert image.pixel_size_nm == image.pixel_height_nm == pytest.approx(size)
    assert image.notes == ()


def test_metaseries(path):
    image = read_image(tiffs.metaseries(path))
    assert (image.pixel_size_nm, image.channel_names) == (162.5, ("DAPI",))
    assert image.optics == (Optics(0.95, 452, 1, "confocal"),)


@pytest.mark.parametrize(
    ("unit", "nm"),
    [
        *[(spelling.encode(), 1e3) for spelling in (
            "um", "µm", "μm", "\\u00B5m", "micron", "Microns", "micrometer", "micrometres", "UM",
            "Mikrometer", "Âµm", "?m", "&#181;m", " um ",
        )],
        ("µm".encode("latin-1"), 1e3), (b"nm", 1), (b"Nanometers", 1), (b"mm", 1e6), (b"cm", 1e7),
        (b"m", 1e9), (b"inch", 25.4e6), ("Å".encode(), 0.1), (b"\\u00C5", 0.1), (b"pm", 1e-3),
    ],
)  # fmt: skip
def test_any_spelling_of_the_unit(path, unit, nm):
    tiffs.described(path, b"ImageJ=1.54f\nunit=" + unit + b"\n", (nm / 80, nm / 80))
    assert read_image(path).pixel_size_nm == pytest.approx(80, rel=1e-4)


@pytest.mark.parametrize(
    "write",
    [
        *[lambda p, d=dpi: tiffs.described(p, None, (d, d), 2) for dpi in (1, 72, 300, 600, 1200)],
        lambda p: tiffs.described(p, None, (37.8, 37.8), 3),
        lambda p: tiffs.described(p, None, (1e4, 1e4), 1),
        lambda p: tiffs.imagej(p, size=1 / 26, unit="inch"),
        lambda p: tiffs.imagej(p, size=1, unit="pixel"),
        lambda p: tiffs.imagej(p, size=352.778),
        lambda p: tiffs.ome(p),
        lambda p: tiffs.ome(p, PhysicalSizeX=264.5833),
        lambda p: tiffs.micro_manager(p, 0),
        lambda p: tiffs.metaseries(p, 1, state="off"),
        lambda p: tiffs.metaseries(p, 1, "pixel"),
        lambda p: tiffs.stk(p, calibrated=False),
    ],
)
def test_a_placeholder_is_no_calibration(path, write):
    assert read_image(write(path)).pixel_size_nm is None


def test_oblong_pixels_are_pointed_out(path):
    image = read_image(tiffs.ome(path, PhysicalSizeX=0.1, PhysicalSizeY=0.2))
    assert (image.pixel_size_nm, image.pixel_height_nm) == (100, 200)
    assert "200 nm high" in image.notes[0]


def test_planes_and_channels(path):
    data = np.arange(2 * 3 * 4 * 5 * 6, dtype=np.uint16).reshape(2, 3, 4, 5, 6)
    image = read_image(tiffs.ome(path, data, "TCZYX", Channel={"Name": ["DAPI", "GFP", "Cy5"]}))
    assert (image.channel_names, image.stack_shape) == (("DAPI", "GFP", "Cy5"), (2, 4))
    np.testing.assert_array_equal(image.plane((1, 3), 2)[1:, 2:4], data[1, 2, 3, 1:, 2:4])
    with pytest.raises(SupposeError, match="no plane"):
        image.plane((2, 0), 0)


def test_planes_saved_one_after_another_make_a_stack(path):
    for plane in PIXELS:
        tifffile.imwrite(path, plane, append=True)
    np.testing.assert_array_equal(read_image(path).data, PIXELS)


def test_a_plane_that_kept_the_header_of_its_stack(path):
    tiffs.described(path, "ImageJ=1.54f\nimages=9\nslices=9\nunit=um\n", (10, 10))
    image = read_image(path)
    assert (image.axes, image.pixel_size_nm) == ("YX", 100)


def test_a_thumbnail_in_front_is_passed_over(path):
    with tifffile.TiffWriter(path) as file:
        file.write(np.zeros((4, 4), np.uint8), subfiletype=1)
        file.write(PIXELS[1])
    np.testing.assert_array_equal(read_image(path).data, PIXELS[1])


def test_an_empty_or_foreign_or_missing_file_is_refused_by_name(path):
    with pytest.raises(SupposeError, match=r"célula.*No such file"):
        read_image(path)
    with pytest.raises(SupposeError, match="folder"):
        read_image(path.parent)
    for content, cause in ((b"", "is empty"), (b"a,b\n1,2\n", "not a TIFF")):
        path.write_bytes(content)
        with pytest.raises(SupposeError, match=f"célula.*{cause}"):
            read_image(path)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "write",
    [
        tiffs.imagej,
        lambda p: tiffs.imagej(p, PIXELS, axes="ZYX"),
        lambda p: tiffs.imagej(p, PIXELS, axes="ZYX", compression="zlib"),
        lambda p: tifffile.imwrite(p, PIXELS, imagej=True, truncate=True),
        lambda p: tiffs.ome(p, PhysicalSizeX=0.1),
        lambda p: tifffile.imwrite(p, PIXELS, photometric="minisblack", truncate=True),
        tiffs.micro_manager,
        tiffs.lsm,
    ],
)
def test_a_file_cut_anywhere_is_refused_or_still_whole(path, write, lazy, caplog):
    write(path)
    whole, content = read_image(path), path.read_bytes()
    for length in range(4, len(content), len(content) // 40):
        path.write_bytes(content[:length])
        try:
            image = read_image(path, lazy=lazy)
        except SupposeError as error:
            assert "célula" in str(error)  # noqa: PT017 (either outcome is allowed)
            assert "truncated" in str(error)  # noqa: PT017
        else:
            np.testing.assert_array_equal(image.data, whole.data, err_msg=str(length))
            assert (image.axes, image.pixel_size_nm) == (whole.axes, whole.pixel_size_nm)
    assert not caplog.records


@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([None, "lzw"]), st.lists(st.tuples(st.integers(4, 400), st.integers(0, 255)))
)
def test_a_garbled_header_raises_nothing_but_our_error(path, compression, changes):
    content = bytearray(
        tiffs.imagej(path, PIXELS, axes="ZYX", compression=compression).read_bytes()
    )
    for place, value in changes:
        content[place] = value
    path.write_bytes(content)
    try:
        assert read_image(path).data.size
    except SupposeError as error:
        assert "célula" in str(error)  # noqa: PT017 (either outcome is allowed)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_absurd_sizes_are_refused_under_a_memory_cap(tmp_path):
    few = zlib.compress(bytes(1000))
    tiffs.bare(tmp_path / "side.tif", 2**31, 2**31, bytes(64))
    tiffs.bare(tmp_path / "plain.tif", 200_000, 200_000, bytes(64))
    tiffs.bare(tmp_path / "claims.tif", 40_000, 40_000, bytes(64), declared_bytes=3_200_000_000)
    tiffs.bare(tmp_path / "deflate.tif", 20_000, 20_000, few, compression=8)
    tiffs.bare(tmp_path / "zstd.tif", 900_000, 900_000, few, compression=50000)
    tiffs.described(tmp_path / "imagej.tif", "ImageJ=1.54f\nimages=900000000\nframes=900000000\n")
    xml = tifffile.tiffcomment(tiffs.ome(tmp_path / "ome.tif"))
    tifffile.tiffcomment(tmp_path / "ome.tif", xml.replace('SizeT="1"', 'SizeT="900000000"'))
    script = """
import pathlib, resource, sys
from napari_suppose import SupposeError, read_image
used = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27,) * 2)
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        read_image(path)
    except SupposeError as error:
        print(ascii(error))
"""
    lines = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path], text=True
    ).splitlines()
    assert len(lines) == 7, lines
    assert all("declares" in line or "truncated" in line for line in lines), lines
    assert not any("in memory" in line for line in lines)


@pytest.mark.parametrize(
    ("unit", "per_unit", "tag"),
    [("um", 1e4 / 0.065, 3), ("mm", 1e4 / 0.065, 3), ("um", 25400 / 0.065, 2), ("um", 1 / 0.065, 3),
     ("um", 1 / 0.065, 2), ("mm", 1000 / 0.065, 2)],
)  # fmt: skip
def test_imagejs_unit_beside_tags_in_another(path, unit, per_unit, tag):
    tiffs.described(path, f"ImageJ=1.53t\nunit={unit}\n", (per_unit, per_unit), tag)
    assert read_image(path).pixel_size_nm == pytest.approx(65, rel=1e-4)


@pytest.mark.parametrize("name", ["cell", None])
def test_ome_images_keep_their_own_pixel_sizes_and_only_equal_ones_are_stacked(path, name):
    with tifffile.TiffWriter(path, ome=True) as file:
        for plane, size in zip([PIXELS[0, :9], *PIXELS], (0.65, 0.065, 0.13, 0.065), strict=True):
            file.write(plane, metadata={"Name": name or "", "PhysicalSizeX": size})
    image = read_image(path)
    assert (image.axes, image.pixel_size_nm, image.stacked_scenes) == ("RYX", 65, (1, 3))
    np.testing.assert_array_equal(image.data, PIXELS[::2])
    assert [read_image(path, at).pixel_size_nm for at in range(4)] == [650, 65, 130, 65]
    assert len(set(image.scenes)) == 4


@pytest.mark.parametrize("metadata", [None, {}])
def test_plain_pages_of_different_pixel_sizes_are_not_stacked(path, metadata):
    with tifffile.TiffWriter(path) as file:
        for plane, nm in zip(PIXELS, (65, 650, 65), strict=True):
            file.write(plane, resolution=(1e7 / nm,) * 2, resolutionunit=3, metadata=metadata)
    first, second = read_image(path), read_image(path, scene=1)
    assert (first.pixel_size_nm, second.pixel_size_nm) == pytest.approx((65, 650), rel=1e-4)
    np.testing.assert_array_equal(first.data, PIXELS[::2])
    np.testing.assert_array_equal(second.data, PIXELS[1])


def test_a_missing_z_step_is_not_taken_for_one(path):
    image = read_image(tiffs.imagej(path, PIXELS, axes="ZYX"))
    assert (image.z_step_nm, image.space.names) == (None, "ZYX")


def test_imagejs_interval_and_colours(path):
    ramp = np.arange(256, dtype=np.uint8)
    tables = [np.array([ramp, ramp // 2, 0 * ramp]), np.array([0 * ramp, ramp, ramp])]
    data = np.stack([PIXELS, PIXELS], axis=1)
    image = read_image(tiffs.imagej(path, data, axes="TCYX", finterval=2, tunit="min", LUTs=tables))
    assert (image.frame_interval_s, image.colours) == (120, ("#ff7f00", "#00ffff"))
    tifffile.imwrite(path, PIXELS[0], imagej=True, colormap=tables[1].astype(np.uint16) * 256)
    assert read_image(path).colours == ("#00ffff",)


def test_ome_optics_and_colours_by_wavelength(path):
    xml = """<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
        <Instrument><Objective ID="Objective:0" LensNA="0.3"/>
        <Objective ID="Objective:1" LensNA="1.2" Immersion="Water"/>
        <Filter ID="Filter:0"><TransmittanceRange CutIn="500" CutOut="550"/></Filter></Instrument>
        <Image><ObjectiveSettings ID="Objective:1"/>
        <Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="24" SizeY="20" SizeZ="1" SizeC="3"
            SizeT="1">
        <Channel AcquisitionMode="WideField" EmissionWavelength="0.61" EmissionWavelengthUnit="um"/>
        <Channel Name="trans-Golgi" AcquisitionMode="SpinningDiskConfocal">
            <LightPath><EmissionFilterRef ID="Filter:0"/></LightPath></Channel>
        <Channel IlluminationType="Transmitted" Color="-1"/>
        <TiffData/></Pixels></Image></OME>"""
    image = read_image(tiffs.described(path, xml, data=PIXELS))
    assert image.optics == (
        Optics(1.2, 610, 1.333, "widefield"),
        Optics(1.2, 525, 1.333, "confocal"),
        Optics(1.2, None, 1.333, "brightfield"),
    )
    assert image.colours == ("#ff0000", "#00ff00", "#ffffff")
    assert image.channel_names == ("channel 1", "trans-Golgi", "channel 3")


def test_lsm_optics_with_the_laser_of_the_channel_s_track(path, monkeypatch):
    tiffs.lsm(path)
    tracks = [
        {"Acquire": on, "IlluminationChannels": [{"Wavelength": nm, "Aquire": 1}]}
        for on, nm in ((0, 488.0), (1, 458.0))
    ]
    with tifffile.TiffFile(path) as file:
        info = file.lsm_metadata | {
            "ScanInformation": {"Objective": "C-Apochromat 40x/1.20 W Korr", "Tracks": tracks},
            "ChannelWavelength": np.array([[5e-7, 5.5e-7]]),
        }
    monkeypatch.setattr(tifffile.TiffFile, "lsm_metadata", info)
    assert read_image(path).optics == (Optics(1.2, 525, 1.333, "confocal", excitation_nm=458),)


def ome_channel(path, attributes, inside="", pixels=""):
    xml = f"""<OME><Instrument><Laser ID="LightSource:0" Wavelength="920"/></Instrument><Image>
        <Pixels DimensionOrder="XYCZT" SizeX="24" SizeY="20" SizeZ="1" SizeC="1" SizeT="1" {pixels}>
        <Channel {attributes}>{inside}</Channel><TiffData/></Pixels></Image></OME>"""
    return read_image(tiffs.described(path, xml.encode()))


def test_ome_names_its_laser_in_either_of_two_places(path):
    dye = 'EmissionWavelength="520" ExcitationWavelength="488"'
    assert ome_channel(path, dye).optics[0] == Optics(None, 520, excitation_nm=488)
    image = ome_channel(path, dye, '<LightSourceSettings ID="LightSource:0"/>')
    assert image.optics[0] == Optics(None, 520, None, "two-photon", excitation_nm=920)


@pytest.mark.parametrize(
    ("unit", "nm"),
    [("dm", 1e8), ("dam", 1e10), ("Mm", 1e15), ("mm", 1e6), ("Pm", 1e24), ("fm", 1e-6), ("Å", 0.1),
     ("thou", 25400), ("li", 25.4e6 / 12), ("pt", 25.4e6 / 72), ("ft", 304.8e6)],
)  # fmt: skip
def test_ome_lengths_in_any_of_its_units(path, unit, nm):
    image = ome_channel(path, "", pixels=f'PhysicalSizeX="{70 / nm}" PhysicalSizeXUnit="{unit}"')
    assert image.pixel_size_nm == pytest.approx(70)


@pytest.mark.parametrize(
    ("name", "transmitted"),
    [*((name, True) for name in ("DIC", "TL Brightfield", "DIC_60x", "Ph2", "BF LED")),
     *((name, False) for name in ("DIC-GFP", "pH", "S phase", "BFP", "tdTomato"))],
)  # fmt: skip
def test_a_name_outranks_a_left_over_wavelength(path, name, transmitted):
    optics = ome_channel(path, f'Name="{name}" EmissionWavelength="525"').optics[0]
    assert optics == (Optics(modality="brightfield") if transmitted else Optics(None, 525))


def test_a_library_that_does_not_load_is_not_blamed_on_the_file(path, monkeypatch):
    path.write_bytes(b"ZISRAWFILE")
    monkeypatch.delitem(sys.modules, "napari_suppose.io.readers.czi", raising=False)
    monkeypatch.setitem(sys.modules, "czifile", None)
    with pytest.raises(SupposeError, match=r"czifile.*not at fault") as refusal:
        read_image(path)
    assert "damaged" not in str(refusal.value)
