"""Write small files in the microscope makers' formats, just complete enough for their libraries."""

import itertools
import struct
import zlib

import imagecodecs
import numpy as np

# As softWoRx names them: the fastest axis first, and W for the wavelength.
DELTAVISION_ORDERS = (
    "ZTWP", "WZTP", "ZWTP", "ZPWT", "ZWPT", "WZPT", "WPTZ", "PWTZ",
    "PTWZ", "PZWT", "PWZT", "WPZT", "WTPZ", "TWPZ", "TPWZ",
)  # fmt: skip


def czi(path, blocks, channels="<Channel/>", scenes=(), compression=None, size_nm=80):
    """`blocks` are pairs of a place, such as {"S": 1, "Z": 2, "X": 40}, and a 16-bit plane.

    Three axes make one block of several slices. A place with "shrunk" is a level of a pyramid.
    `compression` is "zstd" or "zstd in halves".
    """

    def segment(name, content):
        return struct.pack("<16sqq", name, len(content), len(content)) + content

    letters = sorted({letter for place, _ in blocks for letter in place} - {"X", "Y", "shrunk"})
    body, entries, header_size = b"", [], 32 + 512
    for place, plane in blocks:
        content, code, shrunk = plane.astype("<u2").tobytes(), 0, place.get("shrunk", 1)
        if compression == "zstd":
            content, code = imagecodecs.zstd_encode(content), 5
        elif compression:
            halves = content[::2] + content[1::2]
            content, code = b"\3\1\1" + imagecodecs.zstd_encode(halves), 6
        sizes = {"X": plane.shape[-1], "Y": plane.shape[-2], **dict.fromkeys(letters, 1)}
        sizes |= {"Z": len(plane)} if plane.ndim == 3 else {}
        entry = struct.pack(
            "<2siqiiB5xi", b"DV", 1, header_size + len(body), 0, code, shrunk > 1, len(sizes)
        )
        for letter, size in sizes.items():
            whole = size * shrunk if letter in "XY" else size
            entry += struct.pack("<4siifi", letter.encode(), place.get(letter, 0), whole, 0, size)
        entries.append(entry)
        start = struct.pack("<iiq", 0, 0, len(content)) + entry.ljust(240, b"\0")
        body += segment(b"ZISRAWSUBBLOCK", start + content)
    named = "".join(f'<Scene Index="{at}" Name="{name}"/>' for at, name in enumerate(scenes))
    distances = "".join(
        f'<Distance Id="{axis}"><Value>{nm}e-9</Value></Distance>'
        for axis, nm in zip("XYZ", (size_nm, size_nm, 200), strict=True)
    )
    xml = f"""<ImageDocument><Metadata><Information><Image>
        <Dimensions><Channels>{channels}</Channels><S><Scenes>{named}</Scenes></S></Dimensions>
        <ObjectiveSettings><ObjectiveRef Id="used"/></ObjectiveSettings></Image>
        <Instrument><Objectives><Objective Id="other"><LensNA>0.3</LensNA></Objective>
        <Objective Id="used"><LensNA>1.4</LensNA><Immersion>Oil</Immersion></Objective>
        </Objectives></Instrument></Information>
        <Scaling><Items>{distances}</Items></Scaling></Metadata></ImageDocument>""".encode()
    metadata_at = header_size + len(body)
    body += segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    header = struct.pack("<ii40xiqqiq", 1, 0, 0, header_size + len(body), metadata_at, 0, 0)
    body += segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    path.write_bytes(segment(b"ZISRAWFILE", header.ljust(512, b"\0")) + body)
    return path


def czi_blocks(data, letters, **place):
    """One for each plane of an array whose axes before Y and X have these letters."""
    return [
        (place | dict(zip(letters, index, strict=True)), data[index])
        for index in np.ndindex(data.shape[:-2])
    ]


def czi_channel(name, **fields):
    inside = "".join(f"<{tag}>{value}</{tag}>" for tag, value in fields.items())
    return f'<Channel Name="{name}">{inside}</Channel>'


def lif(path, *images):
    """Each image is its name, 16-bit data, their axes, a step in m or s for each, and settings."""
    ids = {"X": 1, "Y": 2, "Z": 3, "T": 4, "λ": 5, "M": 10}
    elements, memory = "", b""
    for number, (name, data, axes, steps, settings) in enumerate(images):
        strides = dict(zip(axes, np.ascontiguousarray(data, "<u2").strides, strict=True))
        sizes = dict(zip(axes, data.shape, strict=True))
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
            f'NameOfMeasuredQuantity="" Unit="" LUTName="{colour}" IsLUTInverted="0" BitInc="0" '
            f'BytesInc="{at * strides.get("C", 0)}"/>'
            for at, colour in enumerate(("Cyan", "Red", "Gray")[: sizes.get("C", 1)])
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{ids[axis]}" NumberOfElements="{sizes[axis]}" '
            f'Origin="{5e-7 if axis == "λ" else 0}" '
            f'Length="{steps.get(axis, 0) * (sizes[axis] - 1)}" '
            f'Unit="{"s" if axis == "T" else "m"}" BitInc="0" BytesInc="{strides[axis]}"/>'
            for axis in axes.replace("C", "")
        )
        content, block = data.astype("<u2").tobytes(), f"MemBlock_{number}"
        elements += f"""<Element Name="{name}" UniqueID="{number}"><Data><Image><ImageDescription>
            <Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>
            <Attachment Name="HardwareSetting">{settings}</Attachment></Image></Data>
            <Memory Size="{len(content)}" MemoryBlockID="{block}"/><Children/></Element>"""
        memory += struct.pack(
            "<IIBQBI", 0x70, 14 + 2 * len(block), 42, len(content), 42, len(block)
        )
        memory += block.encode("utf-16-le") + content
    xml = f"""<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>
        <Children>{elements}</Children></Element></LMSDataContainerHeader>"""
    start = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 42, len(xml))
    path.write_bytes(start + xml.encode("utf-16-le") + memory)
    return path


def nd2(path, data, channels, compressed=False, text="test", **microscope):
    """`data` is 16-bit, by time, position, z, channel, y and x. Frames are 2.5 s apart.

    Each channel is its name, colour as 0xBBGGRR, emission in nm and Nikon's modality flags.
    One such for three planes of data is a colour camera.
    """
    frames, positions, slices, count, height, width = data.shape
    points = {f"i{at}": {"dPosName": f"well {at + 1}"} for at in range(positions)}
    loops = [
        (1, frames, {"uiCount": frames, "dStart": 0.0, "dPeriod": 0.0, "dDuration": 0.0}),
        (2, positions, {"Points": points}),
        (4, slices, {"uiCount": slices, "dZStep": microscope.pop("dZStep", 0.25)}),
    ]
    experiment = {}
    for kind, size, parameters in reversed(loops):
        if size > 1:
            inner = {"ppNextLevelEx": {"i0": experiment}} if experiment else {}
            experiment = {"eType": kind, "uLoopPars": parameters, **inner}
    planes = {
        f"a{at}": {
            "sDescription": name, "uiColor": colour, "uiModalityMask": flags,
            "uiCompCount": count // len(channels),
            "pFluorescentProbe": {
                "m_EmissionSpectrum": {"pPoint": {"p": {"dWavelength": float(nm), "dTValue": 1.0}}}
            },
        }
        for at, (name, colour, nm, flags) in enumerate(channels)
    }  # fmt: skip
    picture = {"bCalibrated": 1, "dCalibration": 0.1, "dObjectiveNA": 1.2, "dObjectiveMag": 60.0}
    picture |= {"sPicturePlanes": {"uiCount": len(channels), "sPlaneNew": planes}, **microscope}
    sequence = np.moveaxis(data.reshape(-1, count, height, width), 1, -1).astype("<u2")
    attributes = {
        "uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * count, "uiComp": count,
        "uiBpcInMemory": 16, "uiBpcSignificant": 16, "uiSequenceCount": len(sequence),
        "eCompression": 0 if compressed else 2,
    }  # fmt: skip
    times = np.arange(len(sequence)) // (positions * slices) * 2500.0
    chunks = {
        b"ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        b"ImageTextInfoLV!": _variant("SLxImageTextInfo", {"TextInfoItem_5": text}),
        b"CustomData|AcqTimesCache!": times.tobytes(),
    }
    if experiment:
        chunks[b"ImageMetadataLV!"] = _variant("SLxExperiment", experiment)
    for at, frame in enumerate(sequence):
        pixels = zlib.compress(frame.tobytes()) if compressed else frame.tobytes()
        chunks[b"ImageDataSeq|%d!" % at] = bytes(8) + pixels

    def chunk(name, content):
        name = name.ljust(4072, b"\0") if name.startswith(b"ImageDataSeq") else name
        return struct.pack("<IIQ", 0x0ABECEDA, len(name), len(content)) + name + content

    body, directory = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0")), b""
    for name, content in chunks.items():
        directory += name + struct.pack("<QQ", len(body), len(content))
        body += chunk(name, content)
    directory += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(body))
    path.write_bytes(body + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", directory))
    return path


def _variant(name, value):
    """A value in Nikon's binary tree of settings."""
    code = {int: 3, float: 6, str: 8, dict: 11}[type(value)]
    start = struct.pack("<BB", code, len(name) + 1) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        items = b"".join(itertools.starmap(_variant, value.items()))
        size = struct.pack("<IQ", len(value), len(start) + 12 + len(items))
        return start + size + items + bytes(8 * len(value))
    if isinstance(value, str):
        return start + f"{value}\0".encode("utf-16-le")
    return start + struct.pack("<I" if isinstance(value, int) else "<d", value)


def deltavision(path, data, wavelengths, order="CTZ", lens=10612, title=b"", stage=None):
    """`data` is 16-bit, with these axes before Y and X. Lens 10612 is a 60x of NA 1.42 in oil.

    An order with P, for panels, gets the newer header. `stage` has x and y for each plane.
    """
    sizes, header = dict(zip(order, data.shape, strict=False)), bytearray(1024)
    count = int(np.prod(data.shape[:-2]))
    struct.pack_into("<4i", header, 0, *data.shape[:-3:-1], count, 6)
    struct.pack_into("<3f", header, 40, 0.08, 0.08, 0.2)
    struct.pack_into("<h", header, 96, -16224)
    struct.pack_into("<2h", header, 160, 100 * ("P" in order), lens)
    code = DELTAVISION_ORDERS.index(order.rjust(4, "P")[::-1].replace("C", "W"))
    struct.pack_into("<2h", header, 180, sizes["T"], code)
    struct.pack_into(f"<{1 + len(wavelengths)}h", header, 196, sizes["C"], *wavelengths)
    struct.pack_into("80s", header, 304, title)
    struct.pack_into("<i", header, 880, sizes.get("P", 0))
    if stage is not None:
        records = np.zeros((count, 8 + 32), "<f4")
        records[:, 9], records[:, 10:12] = np.arange(count), stage
        struct.pack_into("<i", header, 92, records.nbytes)
        struct.pack_into("<2h", header, 128, 8, 32)
        header += records.tobytes()
    path.write_bytes(header + data[..., ::-1, :].astype("<u2").tobytes())
    return path
