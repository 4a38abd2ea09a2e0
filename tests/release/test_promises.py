"""Programs that follow the last release's manual keep working, and saved files open whole."""

import json

import numpy as np
import pytest

from napari_suppose.io.saved.analysis import save_analysis
from napari_suppose.io.saved.psf_file import save_psf
from tests.release import promises
from tests.release.promises import HERE, SAVED, signature

PROMISED = json.loads((HERE / "promised.json").read_text(encoding="utf-8"))


def breaks(old, new):
    """The ways in which a call that suits the old signature may fail, or mean something else."""
    now = {one["name"]: one for one in new}
    found = []
    for was in old:
        if (one := now.pop(was["name"], None)) is None:
            found.append(f"{was['name']} is gone")
        elif "POSITIONAL" in was["kind"] and any(one[key] != was[key] for key in ("place", "kind")):
            found.append(f"{was['name']} has moved")
        elif "default" in was and one.get("default") != was["default"]:
            found.append(f"{was['name']} has another default")
    added = (one for one in now.values() if not one["kind"].startswith("VAR"))
    return found + [f"{one['name']} is newly required" for one in added if "default" not in one]


def broken(old, new):
    gone = {name: ["is gone"] for name in old if name not in new}
    changed = {
        name: breaks(was, new[name] or [])
        for name, was in old.items()
        if name in new and was is not None
    }
    return gone | {name: ways for name, ways in changed.items() if ways}


def test_public_names_keep_their_signatures():
    assert broken(PROMISED["names"], promises.names()) == {
        # CHANGELOG.md has the upgrade step for each of these.
        "Search": ["relocation is gone", "repulsion has moved"],
        "line_profile": ["diameter_px is gone"],
        "report_html": ["diameter_px is gone"],
    }


def test_what_they_return_keeps_its_attributes_and_methods():
    now = promises.members()
    found = {title: broken(old, now[title]) for title, old in PROMISED["members"].items()}
    assert {title: ways for title, ways in found.items() if ways} == {
        "Search": {"relocation": ["is gone"]},
        # They are now None, which stands for the same values and has them reported as assumed.
        "PSF": {"from_optics": ["pinhole_au has another default", "depth_nm has another default"]},
    }


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b has moved"]),
        (lambda a, b=5, *, c=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is newly required"]),
    ],
)
def test_each_kind_of_break_is_noticed(new, fault):
    assert breaks(signature(lambda a, b=1, *, c=2: 0), signature(new)) == fault


@pytest.mark.parametrize("command", PROMISED["flags"])
def test_commands_keep_their_flags(command):
    old, new = PROMISED["flags"][command], promises.flags()[command]
    assert old.keys() <= new.keys()
    for flag, now in new.items():
        was = old.get(flag, now | {"required": False})
        assert now["takes a value"] == was["takes a value"], flag
        assert now["repeats"] >= was["repeats"], flag
        assert now["required"] <= was["required"], flag
        assert not now["choices"] or set(was["choices"]) <= set(now["choices"]), flag


def test_the_manifest_keeps_its_widgets_samples_and_readers():
    assert set(PROMISED["manifest"]) <= set(promises.manifest())


@pytest.mark.parametrize("name", PROMISED["files"])
def test_saved_files_open_whole_and_survive_being_saved_again(name, tmp_path):
    first = promises.opened(SAVED / name)
    (save_psf if name.endswith(".json") else save_analysis)(first, tmp_path / name)
    held, promised = promises.content(first), PROMISED["files"][name]
    assert {place: held.get(place) for place in promised} == promised
    assert promises.content(promises.opened(tmp_path / name)) == held


@pytest.mark.parametrize("name", PROMISED["files"])
def test_saved_files_still_mean_the_same(name):
    with np.load(HERE / "promised.npz") as promised:
        opened = promises.opened(SAVED / name)
        for place, array in promises.meaning(opened).items():
            old = promised[f"{name}/{place}"]
            slack = 0.02 if "noise" in place else 2e-3 * np.abs(old).max()
            np.testing.assert_allclose(array, old, atol=slack, err_msg=place)


def test_old_results_are_of_the_first_engine_and_keep_their_looks():
    analysis = promises.opened(SAVED / "dock.suppose")
    assert {record.result.engine for record in analysis.records} == {1}
    look = analysis.display.look(1)
    assert (look.contrast_limits, look.colormap) == ((120, 640), "cyan")


@pytest.mark.parametrize("name", ["dock.suppose", "library.suppose"])
def test_an_old_model_is_the_direct_sum_of_its_sources(name):
    for result in filter(None, (record.result for record in promises.opened(SAVED / name).records)):
        pixels = [np.arange(part.start, part.stop) for part in result.region.slices]
        sources = np.concatenate([result.positions, result.state.margin])
        light = sum(result.psf.sample(*map(np.subtract, pixels, place)) for place in sources)
        exact = result.background + result.intensity * light
        np.testing.assert_allclose(result.model, exact, atol=2e-3 * exact.max())
