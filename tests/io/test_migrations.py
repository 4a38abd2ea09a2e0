"""Old analyses stay on their pixels, although some images are now read differently."""

import json
from dataclasses import replace
from zipfile import ZipFile

import numpy as np
import pytest

from napari_suppose import PSF, load_analysis, read_image
from napari_suppose.geometry.outline import Outline
from napari_suppose.io.saved.migrations import MIGRATIONS
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.psf.field import Variation
from napari_suppose.psf.profiles import GaussianHalo, Ringed, Sampled
from tests.saved_examples import SAVED

OLD = SAVED / "upside-down-v2.suppose"  # written by the release that had version 2


def migrated(source=(), **changes):
    with ZipFile(OLD) as archive:
        old = json.loads(archive.read("analysis.json"))
    old["source"].update(source)
    return MIGRATIONS[1](old | changes)


def test_a_deltavision_analysis_is_turned_over_with_its_image():
    analysis = load_analysis(OLD)
    image = np.asarray(read_image(analysis.source.find(OLD)).data)
    for record, (_, drawn) in zip(analysis.records, analysis.view["regions"], strict=True):
        result, region = record.result, record.region(image.shape)
        assert Outline.of(**drawn) == record.outline
        assert region.slices == result.region.slices
        assert np.array_equal(region.pixels, result.region.pixels)
        assert np.array_equal(result.image, image[region.slices])
        assert region.holds(result.positions).all()
        # The PSF is long and slanted, so the model fits only if that was mirrored too.
        assert np.nanmean(result.residual_in_noise**2) == pytest.approx(result.chi2, rel=0.1)


RANDOM = np.random.default_rng(0).random
CORE = GaussianHalo((1.9, 1.2), 0.6, 0.01, 2.5, 0.75)
TERMS = ((1, 1, 0), *map(tuple, 0.1 * RANDOM((5, 3))))


@pytest.mark.parametrize(
    "psf",
    [
        PSF(Ringed.of(CORE, Sampled(0.05 * RANDOM((9, 9))))),
        PSF(Sampled(PSF(CORE).kernel)),
        PSF(CORE, variation=Variation((26, 20), TERMS, ((-0.9, -1), (0.4, 1)), (0.5, 2))),
    ],
)
def test_every_kind_of_psf_is_mirrored(psf):
    psf = replace(psf, residual=1e-3 * RANDOM((5, 5)))
    saved = PSFDocument.of(psf).model_dump(mode="json")
    found = PSFDocument.model_validate(migrated(psfs=[saved])["psfs"][0]).psf()
    np.testing.assert_array_equal(found.residual, psf.residual[::-1])
    for row in (3, 24):
        mirrored = psf.at((row, 5)).kernel[::-1]
        np.testing.assert_allclose(found.at((25 - row, 5)).kernel, mirrored, atol=1e-6)


def test_an_image_that_another_plugin_has_read_is_not_turned_over():
    assert migrated()["records"][0]["result"]["start"] == [13, 3]
    assert migrated(view={"reader": "other"})["records"][0]["result"]["start"] == [2, 3]
    assert migrated({"path": "a.tif"})["records"][0]["result"]["start"] == [2, 3]


def test_red_and_blue_of_a_colour_nd2_change_places():
    records = [{"channel": channel, "result": None} for channel in range(3)]
    new = migrated({"path": "a.nd2", "axes": "YXS", "shape": [26, 20, 3]}, records=records)
    assert [record["channel"] for record in new["records"]] == [2, 1, 0]
