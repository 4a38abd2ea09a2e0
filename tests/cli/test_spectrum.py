import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from napari_suppose.cli.main import app
from napari_suppose.samples.spectra import expose, sodium
from tests.spectrum_files import write_spectrum

NA = sodium()


def run(*arguments):
    return CliRunner().invoke(app, ["spectrum", *map(str, arguments)], catch_exceptions=False)


def test_the_sample_writes_three_files_and_replaces_none_unasked(tmp_path):
    done = run("--sample", "sodium", "-o", tmp_path)
    assert done.exit_code == 0
    assert "2 lines" in done.stdout
    lines = np.loadtxt(tmp_path / "sodium-lines.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    assert lines[:, 0] == pytest.approx(list(NA.truth), abs=0.05)
    assert lines[:, 1] == pytest.approx(list(NA.truth.values()), abs=0.05)
    nm, light = np.loadtxt(tmp_path / "sodium-histogram.csv", delimiter=",", skiprows=1).T
    assert light.sum() == pytest.approx((NA.spectrum.counts - NA.dark.counts).sum(), rel=0.02)
    assert nm[light.argmax()] == pytest.approx(589.0, abs=0.1)
    assert imread(tmp_path / "sodium-plot.png").std() > 0.05
    again = run("--sample", "sodium", "-o", tmp_path)
    assert (again.exit_code, "--overwrite" in again.stderr) == (1, True)


def test_repeats_dark_lamp_and_calibration_together(tmp_path):
    rng = np.random.default_rng(0)
    sensitivity = np.clip((NA.dark.wavelength_nm - 538) / 60, 0, 1)

    def write(name, spectrum, light=None):
        light = spectrum.counts - 600 if light is None else light
        counts = 600 + light * sensitivity + rng.normal(0, 10, len(sensitivity))
        wrong = replace(spectrum, wavelength_nm=spectrum.wavelength_nm + 0.7, counts=counts)
        return write_spectrum(tmp_path / name, wrong)

    (tmp_path / "$a_0^$-lines.csv").write_text("old")
    done = run(
        *(write(f"$a_{i}^$.txt", expose({589: 1, 589.59: 0.5}, rng)) for i in range(3)),
        *("--dark", write("dark.txt", NA.dark, 0), "--lamp", write("lamp.txt", NA.dark, 5e4)),
        *("--reference", write("hg.txt", NA.reference), "--known", 585.25, "--known", 614.31),
        *("--range", 584, 595, "-n", 60, "-o", tmp_path, "--json", "--overwrite"),
    )
    figures = json.loads(done.stdout)
    assert [n["wavelength_nm"] for n in figures["lines"]] == pytest.approx(list(NA.truth), abs=0.06)
    assert (figures["n_sources"], figures["noise"]["from_repeats"]) == (60, True)
    assert "gives no light" in figures["notes"][0]
    assert (tmp_path / "$a_0^$-lines.csv").read_text().startswith("wavelength_nm")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "option column"),
        (["--column", 2, "--range", 100, 200], "holds no sample"),
        (["--column", 2, "--unit", "pixel"], "two known lines"),
        (["--column", 2, "--fwhm", 1, "-n", 0], "n_sources is 0"),
        (["--column", 2, "--fwhm", 1, "--bin", 0], "bin is 0"),
        (["--sample", "sodium"], "either"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(tmp_path, options, cause):
    path = write_spectrum(tmp_path / "na.txt", NA.spectrum, second_signal=True)
    done = run(path, *options, "-o", tmp_path / "out")
    assert done.exit_code == 1
    assert cause in done.stderr
    assert not (tmp_path / "out").exists()
