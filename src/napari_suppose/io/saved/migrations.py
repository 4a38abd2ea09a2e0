"""From each version of analysis.json to the next. A step, once released, never changes."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_suppose.io.saved.documents import Migration


def _from_1_to_2(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 held single planes, all fitted by engine 1.

    The only looks that it kept are in the dock's `view`.
    """
    looks = [
        {
            "channel": channel["channel"],
            "kind": "image",
            "contrast_limits": channel["contrast_limits"],
            "colormap": channel["colormap"],
            "colour": None,
            "gamma": 1.0,
            "opacity": 1.0,
            "visible": True,
        }
        for channel in old["view"].get("channels", ())
    ]
    return old | {
        "version": 2,
        "source": old["source"] | {"z_step_nm": None, "frame_interval_s": None, "scene": None},
        "display": old["display"] | {"haze": True, "looks": looks},
        "records": [
            record
            | {"z_range": None, "result": record["result"] and record["result"] | {"engine": 1}}
            for record in old["records"]
        ],
    }


def _from_2_to_3(old: dict[str, Any]) -> dict[str, Any]:
    """Version 2 held only clouds of sources, and one result for each region and plane.

    Its DeltaVision images were read upside down, and its colour ND2 images with red and blue
    exchanged. PSFs migrate by themselves, in `PSFDocument`.
    """
    source = old["source"]
    depth = dict(zip(source["axes"], source["shape"], strict=False)).get("Z")

    def migrated(result: dict[str, Any]) -> dict[str, Any]:
        return result | {
            "states": [state | {"density": None} for state in result["states"]],
            "stack_depth": depth if len(result["shape"]) == 3 else None,
            "surroundings": None,
            "image_type": None,
            "saved_step": 0,
            "mirror_row": None,
        }

    new: dict[str, Any] = old | {
        "version": 3,
        "source": source | {"set_files": []},
        "group": "",
        "object_filter": dict.fromkeys(
            ("min_size", "max_size", "min_brightness", "max_brightness")
        ),
        "records": [
            record | {"shown": True, "result": record["result"] and migrated(record["result"])}
            for record in old["records"]
        ],
    }
    # An image that another of napari's plugins has read is still read in the same way.
    if source["path"] and source["shape"] and old["view"].get("reader") in (None, "napari-suppose"):
        name, axes = source["path"].lower(), source["axes"]
        if name.endswith((".dv", ".r3d")):
            _turn_over(new, source["shape"][-2] - 1)
        elif name.endswith(".nd2") and axes.endswith("S") and "C" not in axes:
            for part in *new["records"], *new["display"]["looks"], *new["view"].get("channels", ()):
                if part["channel"] in (0, 2):
                    part["channel"] = 2 - part["channel"]
    return new


def _turn_over(content: dict[str, Any], last_row: int) -> None:
    """Mirror an analysis top to bottom, in place. Its arrays are mirrored as they are read."""
    view = content["view"]
    outlines = [record["outline"] for record in content["records"]]
    for outline in filter(None, [*outlines, *(pair[1] for pair in view.get("regions", ()))]):
        # An edge through a row's centres holds that row only if it is the upper edge.
        nudge = 1e-5 * (outline["kind"] != "ellipse")
        outline["vertices"] = [
            [last_row - row + nudge * (round(row, 6) % 1 == 0), column]
            for row, column in outline["vertices"]
        ]
    for result in filter(None, (record["result"] for record in content["records"])):
        result["mirror_row"] = last_row
        result["start"][-2] = last_row + 1 - result["start"][-2] - result["shape"][-2]
    chosen = [one["psf"] for each in view.get("channels", ()) for one in each["psfs"].values()]
    for psf in *content["psfs"], *chosen:
        _turn_psf_over(psf)


def _turn_psf_over(psf: dict[str, Any]) -> None:
    profile = psf["profile"]
    if "angle" in (core := profile.get("published", profile)):
        core["angle"] = -core["angle"]
    for table in filter(None, (profile.get("rings", profile).get("table"), psf.get("residual"))):
        table["values"] = np.flip(np.reshape(table["values"], table["shape"]), -2).ravel().tolist()
    if variation := psf.get("variation"):
        # The terms are for 1, y, x, y², yx, x²…, and each holds a matrix's yy, xx and yx.
        signs = [(-1) ** (degree - of_x) for degree in range(5) for of_x in range(degree + 1)]
        variation["terms"] = [
            [sign * yy, sign * xx, -sign * yx]
            for sign, (yy, xx, yx) in zip(signs, variation["terms"], strict=False)
        ]
        (top, left), (bottom, right) = variation["covered"]
        variation["covered"] = [[-bottom, left], [-top, right]]


MIGRATIONS: tuple[Migration, ...] = (_from_1_to_2, _from_2_to_3)
