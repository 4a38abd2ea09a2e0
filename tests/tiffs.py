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
        ("wavelength", "float", 452),
        ("_MagNA_", "float", 0.95),
        ("_MagRI_", "float", 1),
        ("_IllumSetting_", "string", "DAPI"),
        ("IXConfocal Module Disk", "string", "IN - 60 um pinhole - Running"),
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


def ome_set(folder, data, file_of, described="everywhere", channels="", uuids=True, **options):
    """Write TZCYX data as an OME set. `file_of(t, z, c)` names a plane's file, or gives None.

    It is described "everywhere", in the "first" file, or in a "companion".
    """

    def xml(name, body):
        own = f'UUID="urn:uuid:{folder.name}-{name}"' * uuids
        return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" {own}>{body}</OME>'

    files, planes = {}, ""
    for t, z, c in np.ndindex(data.shape[:3]):
        if stem := file_of(t, z, c):
            pages = files.setdefault(name := f"{stem}.ome.tif", [])
            planes += (
                f'<TiffData FirstT="{t}" FirstZ="{z}" FirstC="{c}" IFD="{len(pages)}">'
                f'<UUID FileName="{name}">urn:uuid:{folder.name}-{name}</UUID></TiffData>'
            )
            pages.append(data[t, z, c])
    sizes = " ".join(f'Size{axis}="{n}"' for axis, n in zip("TZCYX", data.shape, strict=True))
    body = (
        '<Instrument><Objective ID="Objective:0" LensNA="1.4"/></Instrument><Image>'
        f'<Pixels DimensionOrder="XYCZT" Type="uint16" {sizes} PhysicalSizeX="0.07" '
        f'PhysicalSizeZ="0.2">{channels}{planes}</Pixels></Image>'
    )
    folder.mkdir(exist_ok=True)
    holder = {"first": next(iter(files)), "companion": "a.companion.ome"}.get(described)
    if described == "companion":
        (folder / holder).write_text(xml(holder, body))
    for name, pages in files.items():
        text = body if holder in (None, name) else f'<BinaryOnly MetadataFile="{holder}"/>'
        tifffile.imwrite(
            folder / name, np.array(pages), description=xml(name, text), metadata=None,
            photometric="minisblack", **options,
        )  # fmt: skip
    return [folder / name for name in files]


def _micro_manager_file(path, header, planes, tags):
    """Write 16-bit planes after a header. Return the offsets of their directories, pixels, JSON."""
    content, places = b"II*\0" + struct.pack("<I", 8 + len(header)) + header, []
    for at, (plane, tag) in enumerate(zip(planes, tags, strict=True)):
        text, pixels = json.dumps(tag).encode().ljust(200), len(content) + 126
        values = {
            256: plane.shape[1], 257: plane.shape[0], 258: 16, 259: 1, 262: 1, 273: pixels, 277: 1,
            278: plane.shape[0], 279: plane.nbytes,
        }  # fmt: skip
        entries = [(code, 4, 1, value) for code, value in values.items()]
        entries.append((51123, 2, len(text), pixels + plane.nbytes))
        places.append((len(content), pixels, pixels + plane.nbytes))
        following = (pixels + plane.nbytes + len(text)) * (at + 1 < len(planes))
        content += struct.pack("<H", 10) + b"".join(struct.pack("<HHII", *e) for e in entries)
        content += struct.pack("<I", following) + plane.astype("<u2").tobytes() + text
    path.write_bytes(content)
    return places


def micro_manager_stack(path, planes, **summary):
    """`planes` has each plane under its channel, slice, frame and position."""
    text = json.dumps({"MicroManagerVersion": "2.0", **summary}).encode().ljust(400)
    tags = [{"PixelSizeUm": 0.07}] * len(planes)

    def header(index_at):
        return struct.pack("<8I", 54773648, index_at, 0, 0, 0, 0, 2355492, len(text)) + text

    _micro_manager_file(path, header(0), list(planes.values()), tags)
    places = _micro_manager_file(path, header(path.stat().st_size), list(planes.values()), tags)
    index = [(*key, place[0]) for key, place in zip(planes, places, strict=True)]
    with path.open("ab") as file:
        file.write(struct.pack("<2I", 3453623, len(index)) + np.array(index, "<u4").tobytes())
    return path


def ndtiff(folder, planes, per_file):
    """`planes` are pairs of a plane's axes, such as {"z": 2}, and the plane. Slices are 0.3 µm."""
    text, index, paths = json.dumps({"PixelSize_um": 0.07}).encode().ljust(40), b"", []
    for start in range(0, len(planes), per_file):
        places, pixels = zip(*planes[start : start + per_file], strict=True)
        paths.append(folder / f"a_NDTiffStack_{start}.tif")
        tags = [{"ZPosition_um_Intended": 50 - 0.3 * place["z"]} for place in places]
        header = struct.pack("<5I", 483729, 3, 3, 2355492, len(text)) + text
        written = _micro_manager_file(paths[-1], header, pixels, tags)
        for place, (_, at, json_at) in zip(places, written, strict=True):
            for part in (json.dumps(place).encode(), paths[-1].name.encode()):
                index += struct.pack("<I", len(part)) + part
            index += struct.pack("<IiiiiIii", at, *pixels[0].shape[::-1], 1, 0, json_at, 200, 0)
    (folder / "NDTiff.index").write_bytes(index)
    return paths
