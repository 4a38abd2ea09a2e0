import gc
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import basic_indices

from napari_suppose.errors import SupposeError
from napari_suppose.io.image import read_image
from napari_suppose.psf.optics import Optics
from tests import vendors
from tests.vendors import czi_blocks, czi_channel

TZCYX = np.random.default_rng(0).integers(0, 60000, (2, 3, 2, 11, 13), dtype=np.uint16)
PLANE = TZCYX[0, 0, 0]
STEPS = {"X": 8e-8, "Y": 8e-8, "Z": -2e-7, "T": 2.5, "λ": 1e-8}
CAMERA, SCANNER = 0x101, 0x201
DYES = [("GFP", 0x00FF00, 510, CAMERA), ("Cy5", 0x0000FF, 670, CAMERA)]
WRITERS = {
    "a.czi": lambda p: vendors.czi(p, czi_blocks(TZCYX, "TZC")),
    "zstd.czi": lambda p: vendors.czi(p, czi_blocks(TZCYX, "TZC"), compression="zstd"),
    "halves.czi": lambda p: vendors.czi(p, czi_blocks(TZCYX, "TZC"), compression="zstd in halves"),
    "thick.czi": lambda p: vendors.czi(
        p, [({"T": t, "Z": 0, "C": c}, TZCYX[t, :, c]) for t, c in np.ndindex(2, 2)]
    ),
    "a.nd2": lambda p: vendors.nd2(p, TZCYX[:, None], DYES, dCalibration=0.08, dZStep=0.2),
    "zip.nd2": lambda p: vendors.nd2(p, TZCYX[:, None], DYES, True, dCalibration=0.08, dZStep=0.2),
    "a.lif": lambda p: vendors.lif(p, ("cell", TZCYX, "TZCYX", STEPS, "")),
    "xzy.lif": lambda p: vendors.lif(p, ("cell", TZCYX.swapaxes(1, 3), "TYCZX", STEPS, "")),
    "a.dv": lambda p: vendors.deltavision(p, TZCYX.transpose(2, 0, 1, 3, 4), (525, 632)),
    "tzc.dv": lambda p: vendors.deltavision(p, TZCYX, (525, 632), "TZC"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_its_pixels_and_voxel_size(tmp_path, name):
    path = WRITERS[name](tmp_path / f"célula {name}")
    image = read_image(path, lazy=True)
    assert (image.axes, image.notes, image.scene, len(image.scenes)) == ("TZCYX", (), None, 1)
    assert image.space.voxel_nm == pytest.approx((200, 80, 80))
    np.testing.assert_array_equal(read_image(path).data, TZCYX, strict=True)
    np.testing.assert_array_equal(image.volume((1,), 1), TZCYX[1, :, 1])

    @settings(max_examples=25)
    @given(basic_indices(TZCYX.shape))
    def check(key):
        np.testing.assert_array_equal(image.data[key], TZCYX[key], strict=True)

    check()
    plane = image.data[0, 0, 0]
    image.data.forget()
    np.testing.assert_array_equal(plane, image.data[0, 0, 0])
    with pytest.raises(SupposeError, match="no scene 1: it has 1"):
        read_image(path, scene=1)


@pytest.mark.parametrize("name", ["halves.czi", "a.nd2", "a.lif", "a.dv"])
def test_a_cut_or_garbled_file_raises_nothing_but_our_error(tmp_path, name, caplog):
    path = WRITERS[name](tmp_path / name)
    content, random = path.read_bytes(), np.random.default_rng(1)
    for length in [*range(1, len(content), len(content) // 25), len(content) - 30]:
        path.write_bytes(content[:length])
        with pytest.raises(SupposeError, match=f"{name}.*(truncated|damaged)"):
            read_image(path, lazy=True)
    for _ in range(30):
        garbled = np.frombuffer(content, np.uint8).copy()
        garbled[random.integers(0, min(len(content), 3000), 3)] = random.integers(0, 256, 3)
        path.write_bytes(garbled.tobytes())
        try:
            assert read_image(path).data.size
        except SupposeError as error:
            assert name in str(error)  # noqa: PT017 (either outcome is allowed)
    gc.collect()  # a file that was left open would warn now
    assert not caplog.records


@pytest.mark.parametrize(
    "write",
    [
        lambda p, data: vendors.czi(p, czi_blocks(data, "Z")),
        lambda p, data: vendors.nd2(p, data[None, None, :, None], DYES[:1]),
        lambda p, data: vendors.lif(p, ("cell", data, "ZYX", STEPS, "")),
        lambda p, data: vendors.deltavision(p, data[None, None], (525,)),
    ],
)
def test_a_plane_is_read_without_the_rest(tmp_path, write):
    data = np.arange(60, dtype=np.uint16)[:, None, None] + np.zeros((256, 256), np.uint16)
    read_image(write(tmp_path / "stack", data), lazy=True)  # loads the library
    tracemalloc.start()
    plane = read_image(tmp_path / "stack", lazy=True).data[41]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (plane == 41).all()
    assert peak < data.nbytes / 5


def test_czi_scenes_keep_their_own_box_and_mosaics_are_put_together(tmp_path):
    tiles = [
        ({"S": 1, "M": 1, "X": -890, "Y": 50}, PLANE + 1),
        ({"S": 1, "X": -900, "Y": 50}, PLANE),
    ]
    pyramid = ({"S": 1, "X": -900, "Y": 50, "shrunk": 2}, PLANE * 0)
    path = vendors.czi(
        tmp_path / "a.czi", [({"S": 0}, PLANE), *tiles, pyramid], scenes=("A1", "A1")
    )
    first, second = read_image(path), read_image(path, scene=1)
    assert (first.scenes, first.scene, second.scene) == (("A1 1", "A1 2"), 0, 1)
    np.testing.assert_array_equal(first.data, PLANE)
    np.testing.assert_array_equal(second.data, np.hstack([PLANE[:, :10], PLANE + 1]))
    assert "seams" in second.notes[0]


def test_czi_optics_and_colours(tmp_path):
    confocal = {"AcquisitionMode": "LaserScanningConfocalMicroscopy"}
    band = {"DetectionWavelength": "<Ranges>500.5-549.5</Ranges>"}
    channels = (
        czi_channel("open", **confocal, **band, EmissionWavelength=488, PinholeSizeAiry=8.7)
        + czi_channel("dye", AcquisitionMode="WideField", EmissionWavelength=603, Color="#FFFF8000")
        + czi_channel("T PMT-T1", **confocal)
    )
    image = read_image(vendors.czi(tmp_path / "a.czi", czi_blocks(TZCYX[0, :, 0], "C"), channels))
    assert image.optics == (
        Optics(1.4, 525, 1.518, "confocal", 8.7),
        Optics(1.4, 603, 1.518, "widefield"),
        Optics(1.4, None, 1.518, "brightfield"),
    )
    assert image.colours == ("#00ff00", "#ff8000", "#ffffff")
    assert "Channel 3 (T PMT-T1) is transmitted light" in image.notes[0]


def test_the_detectors_of_raw_airyscan_are_added_up_but_other_phases_are_not(tmp_path):
    blocks, raw = czi_blocks(TZCYX[0, :, 0], "H"), czi_channel("ChA", ChannelType="AiryScanRawSr")
    image = read_image(vendors.czi(tmp_path / "a.czi", blocks, raw))
    np.testing.assert_array_equal(image.data, TZCYX[0, :, 0].sum(axis=0))
    assert "3 detectors" in image.notes[0]
    assert read_image(vendors.czi(tmp_path / "b.czi", blocks)).axes == "QYX"


def test_the_sum_that_zen_stores_beside_raw_airyscan_is_no_channel(tmp_path):
    blocks = czi_blocks(TZCYX[0, :, 0], "H") + [({"C": c}, PLANE + c) for c in (1, 2)]
    types = {"ChA": "AiryScanRawSr", "ChA#": "AiryScanSum", "Ch2": "Unspecified"}
    channels = "".join(czi_channel(name, ChannelType=kind) for name, kind in types.items())
    image = read_image(vendors.czi(tmp_path / "a.czi", blocks, channels))
    assert (image.channel_names, image.optics[0].modality) == (("ChA", "Ch2"), "confocal")
    np.testing.assert_array_equal(image.data, [TZCYX[0, :, 0].sum(axis=0), PLANE + 2])


@pytest.mark.parametrize(
    ("kind", "modality"),
    [("SimHR", "SIM"), ("PalHR", "super-resolved"), ("AiryScanSum", "super-resolved"),
     ("AiryScanSr", "super-resolved"), ("SimDWF", "deconvolved"), ("SimWidefield", "widefield")],
)  # fmt: skip
def test_a_czi_channel_s_type_outranks_its_mode(tmp_path, kind, modality):
    channel = czi_channel("a", ChannelType=kind, AcquisitionMode="LaserScanningConfocalMicroscopy")
    image = read_image(vendors.czi(tmp_path / "a.czi", [({}, PLANE)], channel))
    assert image.optics[0].modality == modality
    assert ["sharpened already" in note for note in image.notes] == [True] * (
        modality != "widefield"
    )


@pytest.mark.parametrize(
    ("lasers", "band", "expected"),
    [
        ((405, 488, 561), "500-550", (525, 488, "confocal")),
        ((488,), "500-700", (540, 488, "confocal")),
        ((561,), "410-700", (611, 561, "confocal")),
        ((920,), "500-550", (525, 920, "two-photon")),
        ((633,), "500-550", (525, None, "confocal")),
        ((488, 561), "", (None, None, "confocal")),
        ((920,), "", (None, 920, "two-photon")),
        ((685,), "660-680", (670, None, "confocal")),
    ],
)
def test_the_laser_and_the_band_of_a_czi(tmp_path, lasers, band, expected):
    sources = "".join(
        f"<LightSourceSettings><Wavelength>{nm}</Wavelength></LightSourceSettings>" for nm in lasers
    )
    channel = czi_channel(
        "a", AcquisitionMode="LaserScanningConfocalMicroscopy", ExcitationWavelength=493,
        LightSourcesSettings=sources, DetectionWavelength=f"<Ranges>{band}</Ranges>",
    )  # fmt: skip
    (optics,) = read_image(vendors.czi(tmp_path / "a.czi", [({}, PLANE)], channel)).optics
    assert (optics.wavelength_nm, optics.excitation_nm, optics.modality) == expected


@pytest.mark.parametrize(("stated", "expected"), [(519, 519), (600, 540)])
def test_the_middle_of_a_wide_band_is_not_taken_for_a_dye(tmp_path, stated, expected):
    channel = czi_channel(
        "a", EmissionWavelength=stated, DetectionWavelength="<Ranges>500-700</Ranges>"
    )
    image = read_image(vendors.czi(tmp_path / "a.czi", [({}, PLANE)], channel))
    assert image.optics[0].wavelength_nm == expected


def test_planes_that_a_czi_lacks_are_missing_and_not_shifted(tmp_path):
    blocks = [block for block in czi_blocks(TZCYX, "TZC")[:-1] if block[0]["Z"] != 1]
    image = read_image(vendors.czi(tmp_path / "a.czi", blocks))
    expected = TZCYX.astype(np.float32)
    expected[:, 1] = expected[-1, -1, -1] = np.nan
    np.testing.assert_array_equal(image.data, expected, strict=True)
    assert "5 are missing" in image.notes[0]


@pytest.mark.parametrize(
    ("flags", "modality"),
    [(0x1, None), (0x40000401, "super-resolved"), (0x40401, "super-resolved"),
     (0x241, "super-resolved"), (0x10201, "two-photon"), (0x501, "confocal")],
)  # fmt: skip
def test_nd2_flags(tmp_path, flags, modality):
    path = vendors.nd2(tmp_path / "a.nd2", TZCYX[:1, None, :1, :1], [("GFP", 0xFF00, 510, flags)])
    assert read_image(path).optics[0].modality == modality


def test_an_nd2_colour_camera_is_red_green_blue_without_a_wavelength(tmp_path):
    bgr = TZCYX[0, :, 0]
    image = read_image(
        vendors.nd2(tmp_path / "a.nd2", bgr[None, None, None], [("RGB", 0, 0, CAMERA)])
    )
    np.testing.assert_array_equal(image.data, np.dstack(bgr[::-1]))
    assert image.optics == (Optics(1.2, modality="widefield"),) * 3


def test_an_nd2_channel_s_laser_is_the_one_that_was_on(tmp_path):
    text = "".join(
        f"Plane #{n}:\r\n Line:1; ExW:{on}; Power: 5.0; On\r\n Line:2; ExW:{off}; Power: 9; Off\r\n"
        for n, on, off in ((1, 445, 488), (2, 640, 561))
    )
    image = read_image(vendors.nd2(tmp_path / "a.nd2", TZCYX[:, None], DYES, text=text))
    assert [each.excitation_nm for each in image.optics] == [445, 640]


@pytest.mark.parametrize(("flags", "pinhole_au"), [(0x401, 2), (SCANNER, 3)])
def test_the_stand_s_lens_shrinks_a_disk_s_pinhole_but_zoom_not_a_scanner_s(
    tmp_path, flags, pinhole_au
):
    settings = {"dPinholeRadius": 1.5 * 1.22 * 0.6 / 1.2 * 60, "dZoom": 1.5}
    path = vendors.nd2(
        tmp_path / "a.nd2", TZCYX[:, None, :, :1], [("a", 1, 600, flags)], **settings
    )
    assert read_image(path).optics[0].pinhole_au == pinhole_au


def test_nd2_positions_are_scenes(tmp_path):
    path = vendors.nd2(tmp_path / "a.nd2", np.stack([TZCYX, TZCYX + 1], axis=1), DYES)
    image = read_image(path, scene=1)
    assert (image.scenes, image.frame_interval_s) == (("well 1", "well 2"), 2.5)
    np.testing.assert_array_equal(image.data, TZCYX + 1)


def test_nd2_defaults_are_not_taken_for_facts(tmp_path):
    channels = [("Mono", 0xFFFFFF, 0, CAMERA), DYES[0]]
    image = read_image(vendors.nd2(tmp_path / "a.nd2", TZCYX[:, None], channels, dZStep=0.0))
    assert (image.pixel_size_nm, image.z_step_nm) == (100, None)
    assert [each.modality for each in image.optics] == ["brightfield", "widefield"]
    path = vendors.nd2(tmp_path / "b.nd2", TZCYX[:, None], DYES, bCalibrated=0)
    assert read_image(path).pixel_size_nm is None


def test_an_nd2_pinhole_is_given_in_airy_units(tmp_path):
    airy_um = 1.22 * 0.6 / 1.2 * 60
    settings = {"dPinholeRadius": airy_um, "dRefractIndex1": 1.0, "wsObjectiveName": "60x Water"}
    data, channels = TZCYX[:, None, :, :1], [("red", 0x0080FF, 600, SCANNER)]
    image = read_image(vendors.nd2(tmp_path / "a.nd2", data, channels, **settings))
    assert (image.optics, image.colours) == (
        (Optics(1.2, 600, 1.333, "confocal", 2),),
        ("#ff8000",),
    )


def scan(*active, attributes="", bands=((1, 500, 540), (2, 560, 600)), on=()):
    lines = "".join(
        f'<LaserLineSetting LaserLine="{nm}" IntensityDev="{int(nm in on)}"/>'
        for nm in (458, 488, 552)
    )
    spectro = "".join(
        f'<MultiBand Channel="{n}" LeftWorld="{a}" RightWorld="{b}"/>' for n, a, b in bands
    )
    detectors = "".join(
        f'<Detector Name="PMT {n}" Channel="{n}" IsActive="{int(n in active)}" '
        f'ScanType="{"TLD" if n == 100 else "Internal"}"/>'
        for n in (1, 2, 100)
    )
    return (
        f"<ATLConfocalSettingDefinition {attributes}><Spectro>{spectro}</Spectro>"
        f"<AotfList><Aotf>{lines}</Aotf></AotfList>"
        f"<DetectorList>{detectors}</DetectorList></ATLConfocalSettingDefinition>"
    )


LENS = 'NumericalAperture="1.3" RefractionIndex="1.46" PinholeAiry="1"'


def test_lif_channels_follow_the_order_of_a_sequential_scan(tmp_path):
    scans = scan(2, on=[552]) + scan(1, 100, bands=(), on=[458, 552])
    sequence = f"<LDM_Block_Sequential_List>{scans}</LDM_Block_Sequential_List>"
    settings = f"{scan(1, attributes=LENS)}<LDM_Block_Sequential>{sequence}</LDM_Block_Sequential>"
    image = read_image(
        vendors.lif(tmp_path / "a.lif", ("cell", TZCYX[0, :, 0], "CYX", STEPS, settings))
    )
    assert image.optics[0] == Optics(1.3, 580, 1.46, "confocal", 1, excitation_nm=552)
    assert image.optics[1].excitation_nm == 458
    assert (image.optics[1].wavelength_nm, image.optics[2].modality) == (520, "brightfield")
    assert image.optics[1].pinhole_au == pytest.approx(580 / 520)
    assert image.colours == ("#00ffff", "#ff0000", "#ffffff")


def test_lif_scenes_of_every_kind(tmp_path):
    camera = """<ATLCameraSettingDefinition NumericalAperture="0.8" Immersion="DRY">
        <WideFieldChannelInfo ContrastingMethodName="TL-BF"/>
        <WideFieldChannelInfo ContrastingMethodName="FLUO" EmissionWavelength="525"/>
        </ATLCameraSettingDefinition>"""
    swept = scan(1, attributes=LENS, bands=[(1, 520, 530)])
    path = vendors.lif(
        tmp_path / "a.lif",
        ("line", PLANE, "TX", STEPS, ""),
        ("sweep", TZCYX[0, :, 0], "λYX", STEPS, swept),
        ("side", PLANE, "ZX", STEPS, scan(1, 2, attributes=LENS)),
        ("tiles", TZCYX, "TMCYX", STEPS, camera),
    )
    sweep, side, tiles = (read_image(path, scene) for scene in range(3))
    assert sweep.scenes == ("sweep", "side", "tiles")
    assert [each.wavelength_nm for each in sweep.optics] == [505, 515, 525]
    assert (side.axes, side.data.shape, side.z_step_nm) == ("ZYX", (11, 1, 13), 200)
    assert "xz scan" in side.notes[0]
    assert side.optics == (Optics(1.3, None, 1.46, "confocal", 1),)  # two detectors, one channel
    assert (tiles.axes, tiles.frame_interval_s) == ("RTCYX", 2.5)
    np.testing.assert_array_equal(tiles.data, TZCYX.swapaxes(0, 1))
    assert tiles.optics == (Optics(0.8, None, 1, "brightfield"), Optics(0.8, 525, 1, "widefield"))


@pytest.mark.parametrize("name", vendors.DELTAVISION_ORDERS)
def test_deltavision_panels_in_every_order(tmp_path, name):
    order, panels = name[::-1].replace("W", "C"), np.array([TZCYX + n for n in range(4)])
    stored = panels.transpose(*map("PTZC".index, order), 4, 5)
    image = read_image(vendors.deltavision(tmp_path / "a.dv", stored, (525, 632), order), scene=2)
    assert len(image.scenes) == 4
    np.testing.assert_array_equal(image.data, panels[2])


def test_deltavision_stores_the_bottom_row_first(tmp_path):
    path = vendors.deltavision(tmp_path / "a.dv", PLANE[None, None, None], (525,))
    np.testing.assert_array_equal(
        read_image(path).data[-1], np.fromfile(path, "<u2", 13, offset=1024)
    )


@pytest.mark.parametrize(
    ("stage", "scenes"),
    [([(0, 0), (50, 70)] * 3, 2), ([(5, 5)] * 6, 1), ([(n, 2 * n) for n in range(6)], 1)],
)
def test_older_deltavision_files_store_stage_positions_as_frames(tmp_path, stage, scenes):
    frames = TZCYX[:, :, 0].reshape(6, 1, 1, 11, 13)
    image = read_image(vendors.deltavision(tmp_path / "a.dv", frames, (525,), "TZC", stage=stage))
    assert (len(image.scenes), image.frame_interval_s) == (scenes, scenes)
    np.testing.assert_array_equal(image.data, frames[::scenes, 0, 0])


def test_a_deconvolved_deltavision_file_says_so(tmp_path):
    path = vendors.deltavision(tmp_path / "a.dv", TZCYX, (525, 632), "TZC", title=b"DECON3D:  4")
    image = read_image(path)
    assert not image.optics[0].has_model
    assert len(image.notes) == 1
    assert image.notes[0].startswith("It is sharpened already (deconvolved)")


def test_deltavision_optics_come_from_the_lens_number(tmp_path):
    image = read_image(vendors.deltavision(tmp_path / "a.dv", TZCYX, (525, -50), "TZC"))
    assert image.optics[0] == Optics(1.42, 525, 1.518, "widefield")
    assert image.optics[1].modality == "brightfield"
    path = vendors.deltavision(tmp_path / "b.dv", TZCYX, (525, 632), "TZC", lens=0)
    assert read_image(path).optics[1] == Optics(None, 632, None, "widefield")
