from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

from napari_suppose import PSF, SupposeError, save_figure
from napari_suppose.geometry.region import Region
from napari_suppose.report import figure as module
from tests.clouds import result_of
from tests.render.test_specimen import even_area

REGION = Region((10, 20), (24, 30))
NAME = "<b>é</b> & $x_1$\x07"


def half_lit(region=REGION, left=True):
    """An even area of 400 counts on 100 in one half, which is drawn as it was taken."""
    even, middle = even_area(region), region.shape[-1] // 2
    lit = (even.positions[:, -1] < region.start[-1] + middle - 0.5) == left
    image = np.where((np.arange(region.shape[-1]) < middle) == left, even.image, 100)
    return result_of(even.positions[lit], region, even.intensity, image, background=100)


def colours_across(path):
    """At the middle of each half of each side."""
    drawn = imread(path)[..., :3]
    return drawn[len(drawn) // 2, (np.array([1, 3, 5, 7]) * drawn.shape[1]) // 8]


@pytest.mark.parametrize(("haze", "limits"), [(True, None), (False, None), (True, (100, 900))])
def test_channels_keep_their_colours_and_the_same_light_looks_the_same(tmp_path, haze, limits):
    path, fits = tmp_path / "f.png", [half_lit(), half_lit(left=False)]
    looks = {"colours": ["#ff0000", (0, 1, 1)], "limits": [limits] * 2}
    save_figure(fits, path, haze=haze, caption=False, **looks)
    expected = np.array([(1, 0, 0), (0, 1, 1)] * 2) * (0.5 if limits else 1)
    np.testing.assert_allclose(colours_across(path), expected, atol=0.1)


def test_an_svg_holds_its_words_as_text(tmp_path):
    doubtful = replace(half_lit(), findings={"saturated": "Much is clipped."})
    methods = save_figure([doubtful, half_lit()], tmp_path / "f.SVG", 65, names=[NAME, "DAPI"])
    tree = ElementTree.parse(tmp_path / "f.SVG")
    texts = [node.text for node in tree.iter("{http://www.w3.org/2000/svg}text")]
    assert {"As taken", "Deconvolved", "500 nm", "DAPI"} <= set(texts)
    assert any(text.strip() == NAME[:-1] for text in texts)
    assert "Much is clipped." in " ".join(texts)
    assert methods.count("65 nm pixels") == 1


def test_a_pdf_is_written_and_never_over_another(tmp_path):
    save_figure(half_lit(), tmp_path / "f.pdf")
    assert (tmp_path / "f.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(SupposeError, match="exists already"):
        save_figure(half_lit(), tmp_path / "f.pdf")


def test_a_volume_has_an_xz_section_in_true_proportion():
    psf = PSF.gaussian(3.4, 3, pixel_size_nm=50, z_step_nm=150)
    volume = replace(half_lit(Region((2, 0, 0), (5, 12, 20))), psf=psf)
    channels = module._channels(volume, None, None, None)
    figure = module._compose(channels, module._composites(channels, True)[0], 50, [])
    boxes = [axes.get_window_extent() for axes in figure.axes]
    assert [box.height / box.width for box in boxes] == pytest.approx([12 / 20, 15 / 20] * 2)


def test_what_a_stopped_fit_never_reached_is_not_drawn_as_empty(tmp_path):
    stopped = replace(half_lit(), stop_reason="stopped")
    stopped.image[:, 15:] = np.nan
    save_figure(stopped, tmp_path / "f.png", caption=False)
    np.testing.assert_allclose(colours_across(tmp_path / "f.png")[1::2], 0.25, atol=0.01)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"path": "f.jpg"}, "does not end in"),
        ({"results": []}, "Give the result"),
        ({"results": result_of([[3.0]], Region((0,), (9,)))}, "plane or a volume"),
        ({"results": [half_lit(), half_lit(Region((0, 0), (8, 8)))]}, "different regions"),
        ({"colours": ["greenish"]}, "colours"),
        ({"names": ["a", "b"]}, "one for each"),
        ({"limits": [(5, 5)]}, "limits"),
        ({"pixel_size_nm": 0}, "pixel_size_nm"),
    ],
)
def test_what_cannot_be_drawn_says_why_and_writes_nothing(tmp_path, monkeypatch, change, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SupposeError, match=cause):
        save_figure(**{"results": half_lit(), "path": "f.png"} | change)
    assert not list(tmp_path.iterdir())


def test_an_original_that_one_contrast_would_leave_black_is_shown_and_the_figure_says_so(tmp_path):
    lit = half_lit()
    gathered = replace(lit, image=100 + (lit.image - 100) / 20)
    save_figure(gathered, tmp_path / "f.png", caption=False)
    assert colours_across(tmp_path / "f.png")[[0, 2]].min() > 0.5
    save_figure(gathered, tmp_path / "f.svg")
    assert "Deconvolved, brightness ÷ 10" in (tmp_path / "f.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("count", [1, 5])
def test_the_names_of_channels_cover_no_picture_and_fit_on_the_page(count):
    names = [f"_{k} and a name that is far too long to be printed whole" for k in range(count)]
    channels = module._channels([half_lit()] * count, ["blue"] * count, names, None)
    figure = module._compose(channels, module._composites(channels, True)[0], 65, ["A caption."])
    figure.draw_without_rendering()
    (key,) = figure.legends
    assert [text.get_text()[:2] for text in key.get_texts()] == [name[:2] for name in names]
    box = key.get_window_extent()
    assert 0 < box.x0 < box.x1 < figure.bbox.x1
    assert not any(box.overlaps(part.get_window_extent()) for part in (*figure.axes, *figure.texts))
