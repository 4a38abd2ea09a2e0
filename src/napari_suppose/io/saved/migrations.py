"""From each version of analysis.json to the next. A step, once released, never changes."""

from __future__ import annotations

from typing import Any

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


MIGRATIONS: tuple[Migration, ...] = (_from_1_to_2,)
