import base64
import io
import math
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from napari_suppose import PSF, Search, SupposeError, deconvolve
from napari_suppose.quality.profile import line_profile
from napari_suppose.quality.resolution import Resolution
from napari_suppose.render import Picture
from napari_suppose.report import plots, wording
from napari_suppose.report.page import report_html
from napari_suppose.samples import images

LINES = images.two_lines()
NAME = "<script>alert('é')</script> & $x_1$"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(html)
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)

    def after(self, label):
        return self.texts[self.texts.index(label) + 1]


@pytest.fixture(scope="module")
def result():
    psf = replace(LINES.psf, origin=f"measured on {NAME}")
    return deconvolve(LINES.image.data, psf, seed=7, search=Search(population=3), explore=True)


@pytest.fixture(scope="module")
def page(result):
    return Page(
        report_html(
            result,
            name=NAME,
            source_name=NAME,
            channel="GFP",
            plane="z 9",
            pixel_size_nm=68,
            resolution=Resolution(120 / 68, 230 / 68, 40_000),
            agreement=Picture.of_pixels(np.ones((25, 25)), result.region),
            profile=line_profile(result, (6, 18), (18, 6), 68),
        )
    )


def test_it_needs_no_other_file(page):
    assert len(page.links) == 5
    for link in page.links:
        kind, content = link.split(",")
        assert kind == "data:image/png;base64"
        assert imread(io.BytesIO(base64.b64decode(content))).std() > 0.05


def test_names_stay_text(page):
    assert "script" not in page.tags
    assert f"{NAME} of {NAME}, GFP, z 9" in page.texts
    assert f"The PSF was measured on {NAME}." in page.texts


def test_it_gives_the_evidence_every_setting_and_the_citation(page, result):
    assert wording.SOUND in page.texts
    assert "230 nm as taken, 120 nm here" in page.texts
    assert page.after("Seed") == "7"
    assert page.after("Population") == "3"
    assert (page.after("Channel"), page.after("Plane")) == ("GFP", "z 9")
    assert page.after("PSF from") == result.psf.origin
    assert all(meaning in page.text for meaning in wording.MEANINGS.values())
    methods = next(text for text in page.texts if "arXiv:1805.03170" in text)
    assert "The fitted density is shown smoothed" in methods
    assert "lines 120 nm apart" in methods


def test_a_doubtful_result_of_unknown_scale_says_both(result):
    sharpest = result.at_detail(len(result.states) - 1)
    page = Page(report_html(sharpest))
    assert sharpest.warnings[-1] in page.texts
    assert wording.SOUND not in page.texts
    assert "sharper state" in page.text
    assert page.after("Pixel size") == "unknown"
    assert " nm" not in page.text


def test_noise_in_a_spectrum_is_reported_as_such():
    noise = np.random.default_rng(0).poisson(100, 80)
    result = deconvolve(noise, PSF.gaussian(4, ndim=1))
    text = Page(report_html(result, resolution=Resolution(math.inf, 4, 0))).text
    assert "no signal above the noise" in text
    assert "too little signal" in text


def test_an_impossible_pixel_size_is_refused(result):
    with pytest.raises(SupposeError, match="pixel_size_nm"):
        report_html(result, pixel_size_nm=-1)


@pytest.mark.parametrize(
    ("pixels", "size", "label", "length"),
    [(25, 68, "500 nm", 500 / 68), (256, 65, "5 µm", 5000 / 65), (40, None, "10 px", 10)],
)
def test_the_scale_bar_is_as_long_as_it_says(pixels, size, label, length):
    axes = Figure().subplots()
    plots.plot(axes, Picture(np.eye(2 * pixels), 0.5, (7.75, 7.75)), "")
    plots.scale_bar(axes, size)
    assert axes.texts[0].get_text() == label
    assert np.ptp(axes.lines[0].get_xdata()) * pixels == pytest.approx(length)


def test_a_resolution_no_better_than_the_microscopes_says_so():
    sentence = wording.resolution_sentence(Resolution(3.9, 3.4, 50), None)
    assert sentence == "3.4 px as taken, 3.9 px here: no gain in this region"


def test_the_methods_say_which_algorithm_ran(result):
    def methods(method, engine):
        fit = replace(result, settings=replace(result.settings, method=method), engine=engine)
        return wording.methods_paragraph(fit, 68, None)

    assert "penalised Poisson likelihood" in methods("hybrid", 2)
    assert "genetic" not in methods("hybrid", 2)
    assert "genetic algorithm with gradient steps" in methods("hybrid", 1)
    assert "the genetic algorithm of SUPPOSe" in methods("genetic", 2)


def test_the_published_algorithm_lists_its_parameters_and_an_old_ending_is_kept(result):
    settings = replace(result.settings, method="genetic")
    page = Page(report_html(replace(result, settings=settings, stop_reason="forgotten")))
    assert page.after("Population") == "3"
    assert float(page.after("Mutation rate")) > 0
    assert "forgotten" in page.after("The fit ended")
