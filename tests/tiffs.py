"""Write small TIFFs in the dialects of real microscopes."""

import json
import struct

import numpy as np
import tifffile

PIXELS = np.arange(3 * 20 * 24, dtype=np.uint16).reshape(3, 20, 24)


def imagej(path, data=PIXELS[0], size=0.065, unit="micron", axes="YX", compression=None, **more):
    metadata = {"axes": axes, "unit": unit, **more}
    tifffile.imwrite(
        path, data, imagej=True, resolution=(1 / size, 1 / size), metadata=metadata,
        compression=compression,
    )  # fmt: skip
    return path


def described(path, description, resolution=(1, 1), unit=1, data=PIXELS[0], **options):
    tifffile.imwrite(
        path, data, description=description, metadata=None, resolution=resolution,
        resolutionunit=unit, photometric="minisblack", **options,
    )  # fmt: skip
    return path


def ome(path, data=PIXELS, axes="ZYX", compression=None, **metadata):
    metadata = {"axes": axes, **metadata}
    tifffile.imwrite(
        path, data, ome=True, photometric="minisblack", metadata=metadata, compression=compression
    )
    return path


def metaseries(path, size=0.1625, unit="um", state="on"):
    properties = [
        ("spatial-calibration-state", "bool", state),
        ("spatial-calibration-x", "float", size),
        ("spatial-calibration-y", "float", size),
        ("spatial-calibration-units", "string", unit),
    ]
    plane = "".join(f'<prop id="{a}" type="{b}" value="{c}"/>' for a, b, c in properties)
    text = f"<MetaData><PlaneInfo>{plane}</PlaneInfo></MetaData>"
    return described(path, text, (72, 72), 2, software="MetaSeries")


def micro_manager(path, size_um=0.108):
    text = json.dumps({"PixelSizeUm": size_um, "Camera": "demo"})
    return described(path, None, data=PIXELS, extratags=[(51123, "s", 0, text, False)])


def lsm(path, compression=None):
    """Three slices of 80 nm pixels, 300 nm apart, each followed by its thumbnail."""
    info = np.zeros(1, dtype=tifffile.TIFF.CZ_LSMINFO).view(np.recarray)
    info.MagicNumber, info.StructureSize = 0x0400494C, info.itemsize
    info.DimensionZ, info.DimensionY, info.DimensionX = PIXELS.shape
    info.DimensionChannels = info.DimensionTime = info.DimensionP = info.DimensionM = 1
    info.VoxelSizeX, info.VoxelSizeY, info.VoxelSizeZ = 80e-9, 80e-9, 300e-9
    tag = [(34412, "B", info.itemsize, info.tobytes(), True)]
    with tifffile.TiffWriter(path) as file:
        for number, plane in enumerate(PIXELS):
            file.write(plane, metadata=None, compression=compression, extratags=tag * (number == 0))
            thumbnail = np.zeros((3, 8, 8), np.uint8)
            file.write(
                thumbnail, metadata=None, subfiletype=1, photometric="rgb", planarconfig="separate"
            )
    return path


def stk(path, calibrated=True):
    """Three slices of 130 nm pixels, 250 nm apart. Only the first has a directory."""
    pixels = PIXELS.astype("<u2").tobytes()
    ratio = 8 + len(pixels)
    extra = struct.pack("<2I", 13, 100) + struct.pack("<I", 3) + b"um\0\0"
    settings = struct.pack("<8I", 3, calibrated, 4, ratio, 5, ratio, 6, ratio + 8)
    times = b"".join(struct.pack("<6I", 1, 4, 2455000, n, 2455000, n) for n in range(3))
    start = ratio + len(extra)
    tags = {33628: (4, 4, start), 33629: (5, 3, start + len(settings))}
    return bare(path, 20, 24, pixels + extra + settings + times, 20 * 24 * 2, tags)


def bare(path, rows, columns, content, declared_bytes=None, more_tags=None, compression=1):
    """A 16-bit TIFF of one strip, whose directory may claim anything."""
    values = {
        256: columns, 257: rows, 258: 16, 259: compression, 262: 1, 273: 8, 277: 1, 278: rows,
        279: declared_bytes or len(content),
    }  # fmt: skip
    tags = {code: (4, 1, value) for code, value in values.items()} | (more_tags or {})
    entries = b"".join(struct.pack("<HHII", code, *tag) for code, tag in tags.items())
    directory = struct.pack("<H", len(tags)) + entries + bytes(4)
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(content)) + content + directory)
    return path
