import numpy as np
import pytest

from napari_suppose import SupposeError
from napari_suppose.samples.spectra import expose
from napari_suppose.spectra.line_shape import fit_lines
from napari_suppose.spectra.reading.spectrum import Spectrum
from napari_suppose.spectra.wavelength import calibrate_axis, parse_lines

KNOWN = [540.06, 546.07, 576.96, 585.25, 603.0, 614.31]
LAMP = expose(dict.fromkeys(KNOWN, 1.0), np.random.default_rng(0))
FOUND = fit_lines([LAMP.counts])
NM = LAMP.wavelength_nm


@pytest.mark.parametrize(
    ("axis", "known"),
    [
        (NM + 0.8, KNOWN[2:3]),
        (NM + 3.5, KNOWN[:2] + KNOWN[-1:]),
        (NM + 0.01 * (NM - 560), [KNOWN[0], KNOWN[-1]]),
        (NM + 3e-4 * (NM - 570) ** 2, KNOWN),
        (np.arange(400.0), [(50, 546.07), (361, 614.31)]),
    ],
    ids=["shifted", "shifted towards the wrong line", "stretched", "bent", "pixels"],
)
def test_known_lines_restore_the_axis(axis, known):
    wrong = Spectrum(axis, LAMP.counts)
    restored = calibrate_axis(wrong, FOUND, known).apply(wrong)
    np.testing.assert_allclose(restored.wavelength_nm, NM, atol=0.03)


@pytest.mark.parametrize(
    ("known", "cause"),
    [
        ([560.0], "No line was found within.*seen=true"),
        ([546.07, 546.5], "same peak"),
        ([546.07, 579.07, 614.31], "579.07 nm is left"),
        ([(546, 614.31), (614, 546.07)], "would not rise"),
        ([], "at least one"),
    ],
)
def test_wrong_known_lines_are_refused(known, cause):
    with pytest.raises(SupposeError, match=cause):
        calibrate_axis(LAMP, FOUND, known).apply(LAMP)


@pytest.mark.parametrize(
    "text", ["435.8 12=546.1", "435,8; 12 = 546,1 nm", "435.8,12=546.1,", "435,8, 12=546,1"]
)
def test_lines_as_users_type_them(text):
    assert parse_lines(text) == (435.8, (12, 546.1))


@pytest.mark.parametrize("text", ["green", "nan", "1=2=3", "5="])
def test_what_is_no_wavelength_is_quoted(text):
    with pytest.raises(SupposeError, match=f"'{text}' is not a wavelength"):
        parse_lines(text)
