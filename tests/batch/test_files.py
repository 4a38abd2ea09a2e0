import csv
import errno
import itertools
import json
import os
import shutil
import threading
from dataclasses import replace as changed
from pathlib import Path

import numpy as np
import pytest

from napari_suppose import PSF, SupposeError, deconvolve
from napari_suppose.analysis import plan
from napari_suppose.analysis.tables import Counting, Tables
from napari_suppose.batch import checkpoints, job
from napari_suppose.batch.files import Listener, run_files
from napari_suppose.batch.journal import FOLDER
from napari_suppose.batch.recipe import FitOptions, Recipe, RegionRequest
from napari_suppose.fit.result import ENGINE
from napari_suppose.geometry.outline import Outline
from napari_suppose.quality.objects import ObjectFilter
from tests import tiffs
from tests.spots import FWHM, centre, exports, movie, records, spots, write

RECIPE = Recipe((FitOptions(PSF.gaussian(FWHM)),))
FINER = changed(RECIPE, bin_px=0.25)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


RESULTS = {}


@pytest.fixture(autouse=True)
def fits(monkeypatch):
    """A list that grows with every fit. The same fit is computed only once for all these tests."""
    calls = []

    def remembered(pixels, psf, region, **keywords):
        calls.append(key := (pixels[...].tobytes(), psf.fwhm, region.start, keywords["workers"]))
        if key not in RESULTS:
            RESULTS[key] = changed(deconvolve(pixels, psf, region, **keywords), seconds=0.1)
        return RESULTS[key]

    monkeypatch.setattr(plan, "deconvolve", remembered)
    return calls


def statuses(*arguments, **keywords):
    return [outcome.status for outcome in run_files(*arguments, **keywords)]


def test_the_number_of_workers_changes_nothing_and_progress_only_rises(tmp_path):
    images, seen = [movie(tmp_path / "a.tif"), write(tmp_path / "b.tif")], []
    run_files(images, tmp_path / "one", RECIPE, workers=1)
    run_files(images, tmp_path / "four", RECIPE, workers=4, listener=Listener(seen.append))
    assert exports(tmp_path / "one") == exports(tmp_path / "four")
    assert seen == sorted(seen)
    assert seen[-1] == pytest.approx(1)


def test_images_are_finished_in_the_order_of_their_names(tmp_path, out):
    images = [movie(tmp_path / "day" / f"cell{n}.tif", frames=1 + n % 2) for n in (1, 2, 10)]
    seen = []
    run_files([tmp_path / "day"], out, RECIPE, workers=1, listener=Listener(outcome=seen.append))
    assert [outcome.path for outcome in seen] == images


def test_only_new_images_are_fitted_and_the_summary_holds_them_all(tmp_path, out, fits):
    write(tmp_path / "day/a.tif")
    run_files([tmp_path / "day"], out, RECIPE)
    moved = (tmp_path / "day").rename(tmp_path / "renamed")
    write(moved / "b.tif")
    assert statuses([moved], out, RECIPE) == ["done before", "done"]
    assert statuses([write(tmp_path / "c.tif")], out, RECIPE) == ["done"]
    assert len(fits) == len((out / "summary.csv").read_text("utf-8").splitlines()) - 1 == 3


def test_results_are_replaced_only_when_asked(tmp_path, out):
    images = [write(tmp_path / "a.tif")]
    run_files(images, out, RECIPE)
    before = exports(out)
    assert "other settings" in run_files(images, out, FINER)[0].errors[0]
    assert "from" in run_files([movie(tmp_path / "b/a.tif")], out, RECIPE)[0].errors[0]
    write(images[0], spots((15, 9)))
    os.utime(images[0], (1, 1))
    assert "image has changed" in run_files(images, out, RECIPE)[0].errors[0]
    assert exports(out) == before
    assert statuses(images, out, RECIPE, overwrite=True) == ["done"]
    assert centre(*records(out, "a")) == pytest.approx((15, 9), abs=0.3)


def test_the_users_own_files_and_edits_are_kept(tmp_path, out):
    images, warnings = [write(tmp_path / f"{name}.tif") for name in "ab"], []
    run_files(images[:1], out, RECIPE)
    mine = [out / name for name in ("a_picture.tif", "b_picture.tif", "summary.csv")]
    for file in mine:
        file.write_text("mine")
    (out / "a_spheres.tif").unlink()
    listener = Listener(warning=warnings.append)
    assert statuses(images, out, RECIPE, listener=listener) == ["done", "failed"]
    assert [file.read_text() for file in mine] == ["mine"] * 3
    assert (out / "a_spheres.tif").is_file()
    assert "summary" in warnings[0]


@pytest.mark.parametrize("place", ["a.tif", "control/a.tif"])
def test_results_beside_the_images_are_not_taken_for_images(tmp_path, place):
    write(tmp_path / place)
    assert statuses([tmp_path], tmp_path, RECIPE) == ["done"]
    assert statuses([tmp_path], tmp_path, RECIPE) == ["done before"]


def test_an_image_is_never_replaced_by_a_result(tmp_path):
    write(tmp_path / "a.tif")
    content = write(tmp_path / "a_spheres.tif").read_bytes()
    assert statuses([tmp_path], tmp_path, RECIPE, overwrite=True) == ["failed", "done"]
    assert (tmp_path / "a_spheres.tif").read_bytes() == content


def test_a_blank_frame_fails_alone(tmp_path, out):
    frames = np.stack([spots((10, 20)), np.zeros((28, 36), np.uint16), spots((12, 20))])
    (outcome,) = run_files([write(tmp_path / "a.tif", frames, "TYX")], out, RECIPE)
    assert outcome.status == "failed"
    assert "plane 2" in outcome.errors[0]
    assert [record.plane for record in records(out, "a")] == [(0,), (2,)]


def test_after_a_full_disk_the_fits_are_not_done_again(tmp_path, out, fits, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    images = [movie(tmp_path / "a.tif")]
    with monkeypatch.context() as patch:
        patch.setattr("tifffile.imwrite", full)
        assert "No space left" in run_files(images, out, RECIPE)[0].errors[0]
    assert not list(out.glob("a*"))
    assert (statuses(images, out, RECIPE), len(fits)) == (["done"], 3)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_run_that_is_broken_off_at_any_write_ends_the_same(tmp_path, monkeypatch, overwrite):
    images, start = [movie(tmp_path / "a.tif", frames=2)], tmp_path / "start"
    run_files(images, tmp_path / "whole", RECIPE)
    start.mkdir()
    if overwrite:
        run_files(images, start, FINER)
    real = Path.replace
    monkeypatch.setattr(checkpoints, "SECONDS_AT_RISK", 0)
    for last in itertools.count():
        out, count = shutil.copytree(start, tmp_path / str(last)), itertools.count()

        def replace(self, target, count=count, last=last):
            if next(count) >= last:
                raise KeyboardInterrupt
            return real(self, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", replace)
            try:
                run_files(images, out, RECIPE, overwrite=overwrite, workers=1)
                break
            except KeyboardInterrupt:
                pass
        assert statuses(images, out, RECIPE, overwrite=overwrite) != ["failed"], last
        assert exports(out) == exports(tmp_path / "whole"), last
        assert len((out / "summary.csv").read_text("utf-8").splitlines()) == 3
        assert not list((out / FOLDER).rglob("*.suppose")), last
    assert last > 10


def summary(out):
    with (out / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_an_upgrade_never_mixes_two_engines_unannounced(tmp_path, out, monkeypatch):
    old, new, said = write(tmp_path / "a.tif"), write(tmp_path / "b.tif"), []
    run_files([old], out, RECIPE)
    before, listener = exports(out), Listener(warning=said.append)
    for module in ("summary", "job"):
        monkeypatch.setattr(f"napari_suppose.batch.{module}.ENGINE", ENGINE + 1)
    refused, done = run_files([old, new], out, RECIPE, listener=listener)
    assert f"made by engine {ENGINE}," in refused.errors[0]
    assert (done.status, exports(out).items() >= before.items()) == ("done", True)
    assert [f"1 image from engine {ENGINE}," in sentence for sentence in said] == [True]
    assert [row["engine"] for row in summary(out)][:2] == [str(ENGINE), str(ENGINE + 1)]
    assert statuses([old, new], out, RECIPE, overwrite=True, listener=listener) == ["done"] * 2
    assert len(said) == 1


def test_a_journal_of_the_first_release_counts_as_engine_1(tmp_path, out, monkeypatch):
    for module in ("summary", "job"):
        monkeypatch.setattr(f"napari_suppose.batch.{module}.ENGINE", 2)
    source = {"name": "a.tif", "path": "a.tif", "checksum": "0", "shape": [9, 9], "axes": "YX"}
    note = {"source": source, "stamp": [1, 1], "recipe": "0", "run": "0", "rows": [{"chi2": 1}]}
    (out / FOLDER / "a.1.image").mkdir(parents=True)
    (out / FOLDER / "a.1.image/note.json").write_text(json.dumps(note))
    (out / "a.1_spheres.tif").touch()
    said = []
    run_files([write(tmp_path / "b.tif")], out, RECIPE, listener=Listener(warning=said.append))
    assert "from engine 1," in said[0]
    assert [(row["results"], row["engine"]) for row in summary(out)] == [("a.1", "1"), ("b", "2")]


def test_the_journal_adds_little_to_a_path_and_one_too_long_costs_no_fit(
    tmp_path, out, fits, monkeypatch
):
    lengths, real = [], Path.replace

    def replace(self, target):
        lengths.append(len(str(self)) - len(str(out)))
        return real(self, target)

    monkeypatch.setattr(Path, "replace", replace)
    assert statuses([write(tmp_path / f"{'a' * 100}.tif")], out, RECIPE) == ["done"]
    assert max(lengths) < 70
    (outcome,) = run_files([write(tmp_path / f"{'a' * 248}.tif")], out, RECIPE)
    assert ("too long" in outcome.errors[0], len(fits)) == (True, 1)


@pytest.mark.parametrize("locked", ["summary.csv", "a_picture.tif"])
def test_a_table_that_is_open_in_excel_costs_no_fit(tmp_path, out, fits, monkeypatch, locked):
    images, said, real = [write(tmp_path / "a.tif")], [], Path.replace
    run_files(images, out, changed(FINER, groups=("a",)))

    def replace(self, target):
        if Path(target) == out / locked:
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        listener = Listener(warning=said.append)
        (outcome,) = run_files(images, out, RECIPE, overwrite=True, listener=listener)
    assert "such as Excel" in (*said, *outcome.errors)[0]
    assert (statuses(images, out, RECIPE, overwrite=True), len(fits)) == (["done before"], 2)


def test_a_further_output_is_made_from_the_saved_fits(tmp_path, out, fits):
    images = [movie(tmp_path / "a.tif", frames=2)]
    run_files(images, out, RECIPE)
    before = exports(out)
    assert statuses(images, out, changed(RECIPE, counting=Counting(), sources=True)) == ["done"]
    assert (len(fits), exports(out).items() > before.items()) == (2, True)
    assert [row["n_objects"] for row in summary(out)] == ["1", "1"]
    assert (statuses(images, out, RECIPE), len(Tables.load(out).objects)) == (["done before"], 2)


def test_another_filter_counts_again_without_a_fit_but_spares_an_edited_table(tmp_path, out, fits):
    images, said = [write(tmp_path / f"{name}.tif") for name in "ab"], []
    every, none = (
        changed(RECIPE, counting=Counting(ObjectFilter(min_brightness=least))) for least in (1, 1e6)
    )
    run_files(images, out, every)
    (out / "b_objects.csv").write_text("mine")
    done, refused = run_files(images, out, none, listener=Listener(warning=said.append))
    assert (done.status, len(fits), (out / "b_objects.csv").read_text()) == ("done", 2, "mine")
    assert "has been edited" in refused.errors[0]
    assert [row["n_objects"] for row in summary(out)][:2] == ["0", "1"]
    assert "same filter" in said[0]


def test_tables_of_fits_that_are_replaced_do_not_stay(tmp_path, out):
    images = [write(tmp_path / "a.tif")]
    run_files(images, out, changed(RECIPE, counting=Counting(), sources=True))
    run_files(images, out, FINER, overwrite=True)
    assert [file.name for file in out.glob("*.csv")] == ["summary.csv"]


def test_a_second_run_on_the_same_folder_is_told_and_harms_nothing(tmp_path, out):
    images, refusals = [movie(tmp_path / "a.tif")], []

    def start_another(_):
        with pytest.raises(SupposeError, match="Another run is writing") as refusal:
            run_files(images, out, RECIPE)
        refusals.append(refusal)

    assert statuses(images, out, RECIPE, listener=Listener(start_another)) == ["done"]
    assert refusals
    assert statuses(images, out, RECIPE) == ["done before"]


@pytest.mark.parametrize("pixels_held", [0, 10**6])
def test_a_cancelled_run_keeps_its_fits_and_goes_on(tmp_path, out, fits, monkeypatch, pixels_held):
    images, cancel, seen = [movie(tmp_path / f"{name}.tif") for name in "ab"], threading.Event(), []
    run_files(images, tmp_path / "whole", RECIPE, workers=1)
    fits.clear()
    monkeypatch.setattr(job, "_MOST_PIXELS_HELD", pixels_held)

    def watch(path, _, fraction):
        seen.append((path.stem, round(3 * fraction)))
        if seen[-1] == ("b", 2):
            cancel.set()

    ended = statuses(images, out, RECIPE, workers=1, listener=Listener(image=watch), cancel=cancel)
    assert (ended, len(summary(out))) == (["done", "stopped"], 3)
    assert seen == [("a", 0), ("b", 0), ("a", 1), ("a", 2), ("a", 3), ("b", 1), ("b", 2)]
    assert (statuses(images, out, RECIPE, workers=1), len(fits)) == (["done before", "done"], 6)
    assert exports(out) == exports(tmp_path / "whole")


def test_all_images_share_one_psf_even_those_that_are_added_later(tmp_path, out):
    def field(seed):
        places = np.random.default_rng(seed).uniform(4, 44, (12, 2))
        return write(tmp_path / f"{seed}.tif", spots(*places, shape=(48, 48), seed=seed))

    def widths(*names):
        return {records(out, name)[0].result.psf.fwhm[0] for name in names}

    (damaged := field(0)).write_bytes(damaged.read_bytes()[:900])
    recipe = Recipe(regions=(RegionRequest("corner", Outline.box(0, 0, 16, 16)),))
    run_files([damaged, field(1), field(2)], out, recipe)
    run_files([field(3)], out, recipe)
    (shared,) = widths(1, 2, 3)
    assert shared == pytest.approx(FWHM, rel=0.3)
    run_files([field(3)], out, recipe, overwrite=True)
    assert widths(3) == {shared}
    run_files([field(3)], tmp_path / "alone", recipe)
    assert records(tmp_path / "alone", 3)[0].result.psf.fwhm[0] != shared


def test_a_set_of_files_is_run_once_without_the_plane_that_was_never_taken(tmp_path, out):
    data = np.stack([spots((10, 12 + t), seed=t) for t in range(3)])[:, None, None]
    (folder := tmp_path / "set").mkdir()
    tiffs.ome_set(folder, data, lambda t, z, c: None if t == 1 else f"t{t}")
    (outcome,) = run_files([folder], out, RECIPE)
    assert (outcome.status, [row["plane"] for row in outcome.rows]) == ("done", ["1", "3"])
    assert statuses([folder], out, RECIPE) == ["done before"]
    with max(folder.iterdir()).open("ab") as file:
        file.write(b"more")
    assert "image has changed" in run_files([folder], out, RECIPE)[0].errors[0]


def test_a_file_is_no_folder_for_results(tmp_path):
    image = write(tmp_path / "a.tif")
    with pytest.raises(SupposeError, match="Give a folder"):
        run_files([image], image, RECIPE)
