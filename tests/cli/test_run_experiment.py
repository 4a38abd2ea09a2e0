"""Counting and colocalising by the command, on the simulated experiment and on single spots."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from typer.testing import CliRunner

from napari_suppose import SupposeError
from napari_suppose.analysis.tables import Tables, analysis_of, is_of
from napari_suppose.cli.main import app
from napari_suppose.io.saved.analysis import load_analysis
from napari_suppose.samples.experiment import write_experiment
from tests.spots import FWHM, centre, records, spots, write


def run(*words, status=0):
    done = CliRunner().invoke(app, ["run", *map(str, words)], catch_exceptions=False)
    assert done.exit_code == status, done.stderr
    return done


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    """The truth, the words of the command, and the folder of its results."""
    folder = tmp_path_factory.mktemp("experiment")
    truth, images, out = write_experiment(folder, n_images=1), folder / "images", folder / "out"
    words = images, "--labels", images, "--colocalise", "1,2", "-o", out
    words += "--colour-beads", folder / "beads.tif", "--within", 30  # less than the colours' shift
    run(*words)
    return truth, words, out


def test_each_cell_has_its_true_count_and_its_true_pairs(experiment):
    truth, _, out = experiment
    tables = Tables.load(out)

    def cells(rows, column):
        return [(row["group"], Path(row["file"]).name, row["region"], row[column]) for row in rows]

    counts = [(cell.group, cell.file, f"Label {cell.label}", cell.n_objects) for cell in truth]
    assert cells(tables.regions, "n_objects") == [cell for cell in counts for _ in range(2)]
    assert cells(tables.colocalisation, "n_first") == counts
    assert [row["n_paired"] for row in tables.colocalisation] == [cell.n_paired for cell in truth]
    assert len(tables.objects) == 2 * sum(cell.n_objects for cell in truth)
    apart = [row["nearest_in_channel_2_nm"] for row in tables.objects if row["channel"] == 1]
    assert np.median([nm for nm in apart if nm > 30]) == pytest.approx(230, abs=10)
    assert {"n_objects", "share_paired", "area_um2"} <= set(tables.measures())


def test_any_measure_is_plotted_by_group_for_each_channel(experiment):
    _, words, out = experiment
    done = run(*words, "--plot", "n_objects,share_paired,puncta")
    assert "2 done before" in done.stdout
    assert "'puncta'. Plot n_objects," in done.stderr
    assert sorted(file.stem for file in out.glob("plot_*.png")) == [
        "plot_n_objects_channel1",
        "plot_n_objects_channel2",
        "plot_share_paired_channel1-2",
    ]


def test_a_row_leads_to_its_own_result(experiment):
    *_, out = experiment
    row = Tables.load(out).objects[-1]
    saved = load_analysis(analysis_of(row, out))
    (record,) = (record for record in saved.records if is_of(row, record))
    assert (saved.group, record.name, record.channel) == ("treated", "Label 3", 1)


def test_beads_of_another_pixel_size_are_refused(experiment):
    _, words, out = experiment
    done = run(*words, "--pixel-size", 80, "-o", out.with_name("other"), status=1)
    assert "shift does not apply" in done.stderr


def test_the_sample_is_never_written_over_other_files(experiment):
    with pytest.raises(SupposeError, match="not empty"):
        write_experiment(experiment[2])


def test_groups_by_name_can_be_changed_and_text_comes_back_as_it_was(tmp_path):
    images = [write(tmp_path / f"{name}.tif") for name in ("-dox_1", "007")]
    words = *images, "--fwhm-px", FWHM, "-o", tmp_path / "out"
    assert "007.tif: the name holds none" in run(*words, "--groups", "-dox").stderr
    assert "2 done before" in run(*words, "--groups", "-dox,007").stdout
    rows = Tables.load(tmp_path / "out").regions
    assert [(row["group"], row["results"]) for row in rows] == [("-dox", "-dox_1"), ("007", "007")]


def test_a_table_that_a_spreadsheet_saved_with_semicolons_is_refused(tmp_path):
    (tmp_path / "summary.csv").write_text("file;region;chi2\na.tif;cell;1,02\n")
    with pytest.raises(SupposeError, match="with commas"):
        Tables.load(tmp_path)


def test_a_stack_of_labels_follows_the_frames_and_one_of_another_size_is_refused(tmp_path):
    image = write(tmp_path / "a.tif", np.stack([spots((10, 9), (10, 27))] * 2), "TYX")
    labels = np.zeros((2, 28, 36), np.uint16)
    labels[0, :, :18] = labels[1, :, 18:] = 7
    words = image, "--fwhm-px", FWHM, "--labels", tmp_path / "labels.tif", "-o", tmp_path / "out"
    tifffile.imwrite(tmp_path / "labels.tif", labels[:, :20])
    assert "does not fit the image" in run(*words, status=1).stderr
    tifffile.imwrite(tmp_path / "labels.tif", labels)
    run(*words)
    found = [centre(record) for record in records(tmp_path / "out", "a")]
    np.testing.assert_allclose(found, [(10, 9), (10, 27)], atol=0.3)


def test_two_images_of_one_name_never_share_labels_by_accident(tmp_path):
    for group in ("control", "treated"):
        write(tmp_path / group / "a.tif")
    write(tmp_path / "masks/a.tif", np.ones((28, 36), np.uint16))
    words = "--fwhm-px", FWHM, "--labels", tmp_path / "masks", "-o", tmp_path / "out"
    assert "could be its labels or those of" in run(tmp_path, *words, status=1).stderr
