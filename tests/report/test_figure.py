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


def colours_across(path, row=0.55, columns=2):
    """At the middle of each half of each panel in a row."""
    drawn = imread(path)[..., :3]
    places = (np.arange(2 * columns) + 0.5) / (2 * columns)
    return drawn[int(row * len(drawn)), (places * drawn.shape[1]).astype(int)]


def composed(results, inset=False, inches=7.0, names=None):
    return module._compose(module._channels(results, None, names, None), 50, True, inset, inches)[0]


@pytest.mark.parametrize(("haze", "limits"), [(True, None), (False, None), (True, (100, 900))])
def test_each_channel_and_the_merge_show_the_same_light_alike(tmp_path, haze, limits):
    path, fits = tmp_path / "f.png", [half_lit(), half_lit(left=False)]
    looks = {"colours": ["#ff0000", (0, 1, 1)], "limits": [limits] * 2}
    save_figure(fits, path, haze=haze, width_mm=127, **looks)
    assert imread(path).shape[1] == 5 * 300
    white, black = (1, 1, 1), (0, 0, 0)
    expected = np.array([white, black, black, white, (1, 0, 0), (0, 1, 1)]) * (0.5 if limits else 1)
    for row in (0.3, 0.75):
        np.testing.assert_allclose(colours_across(path, row, 3), expected, atol=0.1)


def test_an_ellipse_is_shown_in_its_box_with_the_image_around_it():
    mask = np.hypot(*(np.indices((24, 24)) - 11.5)) < 12
    fit = result_of(np.empty((0, 2)), Region((0, 0), (24, 24), mask), background=100)
    fit = replace(fit, image=np.full((24, 24), 150.0))
    channels = module._channels(fit, None, None, [(100, 200)])
    figure, legend = module._compose(channels, 65, True, False, 4)
    shown = figure.axes[1].images[0].get_array()[..., 0]
    assert (shown[0, 0], shown[len(shown) // 2, len(shown) // 2]) == (0.5, 0)
    (outline,) = figure.axes[1].lines[:1]
    np.testing.assert_allclose(np.hypot(*(outline.get_xydata() - 11.5).T), 12, atol=0.5)
    assert "outside it, the image is as taken" in legend
    hazy = replace(fit, states=(replace(fit.state, background=fit.image),))
    figure, _ = module._compose([replace(channels[0], result=hazy)], 65, False, False, 4)
    assert figure.axes[1].images[0].get_array().max() == 0


@pytest.mark.parametrize("inset", [True, np.s_[24:30, 38:44]])
def test_an_inset_enlarges_the_chosen_or_the_brightest_place(inset):
    spot = result_of(np.full((9, 2), (27, 41)), REGION, 50)
    for axes in composed([spot, spot], inset).axes:
        left, right, bottom, top = axes.child_axes[0].images[0].get_extent()
        assert left < 41 < right <= left + 6
        assert top < 27 < bottom <= top + 6


def test_an_svg_holds_its_words_as_text(tmp_path):
    doubtful = replace(half_lit(), findings={"saturated": "Much is clipped."})
    methods = save_figure([doubtful, half_lit()], tmp_path / "f.SVG", 65, names=[NAME, "DAPI"])
    tree = ElementTree.parse(tmp_path / "f.SVG")
    texts = [node.text for node in tree.iter("{http://www.w3.org/2000/svg}text")]
    assert {"As taken", "Deconvolved", "500 nm", "DAPI"} <= set(texts)
    assert any(text.strip() == NAME[:-1] for text in texts)
    assert "clipped" not in " ".join(texts)
    beside = (tmp_path / "f.SVG.txt").read_text(encoding="utf-8")
    assert beside.startswith(methods)
    assert "Much is clipped." in beside
    assert methods.count("65 nm pixels") == 1


def test_a_pdf_is_written_and_never_over_another(tmp_path):
    save_figure(half_lit(), tmp_path / "f.pdf")
    assert (tmp_path / "f.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(SupposeError, match="exists already"):
        save_figure(half_lit(), tmp_path / "f.pdf")
    (tmp_path / "f.pdf").unlink()
    with pytest.raises(SupposeError, match=r"f\.pdf\.txt exists already"):
        save_figure(half_lit(), tmp_path / "f.pdf")
    assert not (tmp_path / "f.pdf").exists()


def test_a_volume_has_an_xz_section_in_true_proportion():
    psf = PSF.gaussian(3.4, 3, pixel_size_nm=50, z_step_nm=150)
    volume = replace(half_lit(Region((2, 0, 0), (5, 12, 20))), psf=psf)
    figure = composed(volume)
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
        ({"width_mm": 3}, "width_mm"),
        ({"inset": np.s_[0:4, 0:4]}, "inset"),
        ({"inset": 3}, "inset"),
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
    figure = composed([half_lit()] * count, names=names)
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.texts]
    assert {text.get_text()[:2] for text in figure.texts} >= {name[:2] for name in names}
    for box in boxes:
        assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
        others = [axes.get_window_extent() for axes in figure.axes]
        assert not any(box.overlaps(other) for other in others + boxes if other is not box)
