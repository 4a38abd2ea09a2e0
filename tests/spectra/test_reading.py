import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_suppose import SupposeError, read_spectrum
from napari_suppose.spectra.reading.spectrum import MAX_BYTES, Spectrum
from napari_suppose.spectra.reading.text import MAX_LINES

NM = np.round(585 + 0.22 * np.arange(12), 2)
COUNTS = np.array([12.5, -3.25, 40, 310.5, 2500.75, 30000.5, 9000, 800.5, 90, 11, 7.5, 9.25])


def rows(form, nm=NM, counts=COUNTS):
    return "".join(
        form.format(w=w, c=c, i=i) + "\n" for i, (w, c) in enumerate(zip(nm, counts, strict=True))
    )


def commas(text):
    return text.translate(str.maketrans(".,", ",."))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "lámpara 1.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_spectrum(path, **options)

    return read


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    separator=st.sampled_from(["\t", ";", " ", "   ", ",", ", ", "; ", "|", " | "]),
    decimal_comma=st.booleans(),
    quote=st.sampled_from(["", '"']),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    header=st.sampled_from(["", "# Nátrium\n", "Integration: 20 ms, 5 scans\n12\n\nBegin\n"]),
    footer=st.sampled_from(["", "\n\n", ">>>>>End<<<<<\n", "Total\t42000\n"]),
    falling=st.booleans(),
    pixels=st.booleans(),
    form=st.sampled_from(["{:g}", "{:.3f}", "{:.6E}"]),
)
def test_any_way_of_saving_gives_the_same_spectrum(
    tmp_path_factory,
    separator,
    decimal_comma,
    quote,
    encoding,
    newline,
    header,
    footer,
    falling,
    pixels,
    form,
):
    def cell(value):
        text = form.format(value)
        return (
            quote
            + (commas(text) if decimal_comma and (quote or "," not in separator) else text)
            + quote
        )

    table = list(zip(NM, COUNTS, strict=True))[:: -1 if falling else 1]
    body = "".join(
        separator.join([str(i)] * pixels + [cell(w), cell(c)]) + "\n"
        for i, (w, c) in enumerate(table)
    )
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_bytes((header + body + footer).replace("\n", newline).encode(encoding))
    spectrum = read_spectrum(path)
    np.testing.assert_allclose(spectrum.wavelength_nm, NM)
    np.testing.assert_allclose(spectrum.counts, COUNTS, rtol=1e-5)


LAYOUTS = {
    "thousands marks": rows("{w}\t{c:,.2f}"),
    "thousands points": commas(rows("{w};{c:,.2f}")),
    "thousands spaces": commas(rows("{w};{c:_.2f}")).replace("_", "\u00a0"),
    "typeset minus": rows("{w};{c}").replace("-", "−"),
    "counts first": "counts,nm\n" + rows("{c},{w}"),
    "a data frame's own header": "0,1\n" + rows("{w},{c}"),
    "a data frame's index": ",wavelength,y\n" + rows("{i},{w},{c}"),
    "sizes above": "12 2\n" + rows("{w} {c}"),
    "a column of remarks": rows("{w},{c},Na line"),
    "an empty first column": rows(";{w};{c};;"),
    "lined up with tabs": rows("{w}\t{c}").replace("\t9", "\t\t9").replace("\t40", " 40"),
    "a heading repeated": "nm;I\n" + rows("{w};{c}").replace("586.1;", "nm;I\n586.1;"),
    "micrometres": "# Wavelength (µm) Intensity (a.u.)\n" + rows("{w:.5f} {c}", NM / 1000),
    "ångströms": ("λ;I\n[Å];[counts]\n" + rows("{w:.1f};{c}", NM * 10)),
    "sample, dark and reference": "Wave ;Dark ;Sample ;Reference\n" + rows("{w};{i}1;{c};3{i}"),
    "a corrected column": "Pixel;Wavelength;Wavenumber;Dark;Raw data #1;Dark Subtracted #1;\n"
    + commas(rows("{i};{w};17{i};9{i};{c}7;{c};"))
    + "12;  ;  ;90;95;5;\n",
    "NUL in the header": "Name: X1\0\0\0\0\n" + rows("{w};{c}") + "\x1a",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    spectrum = read(LAYOUTS[layout])
    np.testing.assert_allclose(spectrum.wavelength_nm, NM)
    np.testing.assert_allclose(spectrum.counts, COUNTS)


@pytest.mark.parametrize("gap", ["", "NaN", "n/a", "#DIV/0!", "inf", "-"])
def test_a_blank_cell_keeps_its_place(read, gap):
    text = rows("{w};{c}").replace(";310.5", f";{gap}").replace("586.1;", f"{gap};")
    spectrum = read(text.replace("585.0;", f"{gap};"))
    np.testing.assert_allclose(spectrum.wavelength_nm, NM[1:])
    np.testing.assert_allclose(spectrum.counts, np.where(COUNTS == 310.5, np.nan, COUNTS)[1:])
    assert len(spectrum.notes) == 3


@pytest.mark.parametrize("row", [0, 1, 5, 11])
@pytest.mark.parametrize(
    "spoiled", ["abc", "58S0", "585", "58500", "5840", "5900", "#5850", "5 850"]
)
def test_a_spoiled_wavelength_is_refused_by_its_line_or_harms_no_other(read, row, spoiled):
    cells = [f"{10 * nm:.1f}" for nm in NM]
    cells[row] = spoiled
    try:
        spectrum = read("Wavelength(Å) I\n" + rows("{w} {c}", cells))
    except SupposeError as error:
        refusal = str(error)
    else:
        samples = np.rint((spectrum.wavelength_nm - 585) / 0.22).astype(int)
        assert len(samples) >= 10
        assert (np.diff(samples) == 1).all()
        np.testing.assert_allclose(spectrum.wavelength_nm, NM[samples])
        assert ((spectrum.counts == COUNTS[samples]) | (samples == row)).all()
        return
    assert re.search(rf"line ({row + 2}|{row + 3})\b", refusal)


def test_rows_that_were_taken_out_keep_their_places_but_rounding_makes_none(read):
    kept = np.isin(range(12), [4, 5], invert=True)
    spectrum = read(rows("{w},{c}", NM[kept], COUNTS[kept]))
    np.testing.assert_allclose(spectrum.wavelength_nm, NM)
    np.testing.assert_allclose(spectrum.counts, np.where(kept, COUNTS, np.nan))
    assert not read(rows("{w:.1f},{c}", 585 + 0.11 * np.arange(12))).notes


WHOLE = np.arange(400, 412), np.abs(COUNTS).round()
AMBIGUOUS = [
    (rows("{w};{c:,.0f}", *WHOLE), "'2,501'.*option decimal", {"decimal": "."}, WHOLE),
    (commas(rows("{w};{c:,.0f}", *WHOLE)), "'2.501'.*option decimal", {"decimal": ","}, WHOLE),
    (rows("{w},{c}").replace(".", ","), "set decimal to ','", {"decimal": ","}, (NM, COUNTS)),
    (rows("{w},{c}1,{c}"), "columns 2, 3.*option column", {"column": 3}, (NM, COUNTS)),
    ("nm,a,b\n" + rows("{w},{c}1,{c}"), "'a'.*'b'.*option column", {"column": "B"}, (NM, COUNTS)),
    (rows("{w},{c}", NM / 1000), "0.585.*option unit", {"unit": "um"}, (NM, COUNTS)),
    ("cm-1,I\n" + rows("{w},{c}", 1e7 / NM), "option unit", {"unit": "cm-1"}, (NM, COUNTS)),
    (rows("{i},{c}"), "counts pixels.*option unit", {"unit": "pixel"}, (range(12), COUNTS)),
    (rows("{w}~{c}"), "option separator", {"separator": "~"}, (NM, COUNTS)),
]


@pytest.mark.parametrize(
    ("text", "cause", "options", "truth"), AMBIGUOUS, ids=range(len(AMBIGUOUS))
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, cause, options, truth):
    with pytest.raises(SupposeError, match=cause):
        read(text)
    spectrum = read(text, **options)
    np.testing.assert_allclose([spectrum.wavelength_nm, spectrum.counts], truth)


REFUSED = {
    "is empty": b" \n",
    "workbook": b"PK\x03\x04" + bytes(100),
    "no two columns": rows("{c}"),
    "line 4 holds '31O.5'": rows("{w},{c}").replace("310", "31O"),
    "line 6 holds 'five'": rows("{w},{c}").replace("586.1,", "five,"),
    "at line 13": rows("{w},{c}") * 2,
    "all axes": "pixel,wavelength\n" + rows("{i},{w}"),
    "only 2 of its rows": "500,1\n501,2\n",
    "over 8 MB": b"1,2\n" * (MAX_BYTES // 4 + 1),
    "over 100,000 lines": b"1,2\n" * (MAX_LINES + 1),
    "too long": b"1," * 100_000,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, cause):
    with pytest.raises(SupposeError, match=f"lámpara 1.txt.*{re.escape(cause)}"):
        read(REFUSED[cause])


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text('0123456789,.;\t\n -e"#a', max_size=120).map(str.encode) | st.binary())
def test_rubbish_is_read_or_refused_but_never_crashes(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "rubbish.txt"
    path.write_bytes(content)
    try:
        spectrum = read_spectrum(path)
    except SupposeError:
        return
    assert (np.diff(spectrum.wavelength_nm) > 0).all()


@pytest.mark.parametrize("option", ["unit", "decimal", "separator", "column", "wavelength_column"])
def test_a_wrong_option_is_named(read, option):
    with pytest.raises(SupposeError, match=f"{option} is 'zz'"):
        read(rows("{w},{c}"), **{option: "zz"})


def test_a_missing_file_or_a_folder(tmp_path):
    for path in (tmp_path / "none.txt", tmp_path):
        with pytest.raises(SupposeError, match="Check the path"):
            read_spectrum(path)


def test_samples_and_wavelengths_convert_both_ways():
    spectrum = Spectrum(NM, COUNTS)
    assert spectrum.wavelength_at(np.array([-0.5, 2.5])) == pytest.approx([584.89, 585.55])
    assert spectrum.sample_at(585.55) == pytest.approx(2.5)
    assert spectrum.between(586, 585.3) == (slice(2, 5),)
    with pytest.raises(SupposeError, match="runs from 585 to 587"):
        spectrum.between(600, 610)


@pytest.mark.parametrize("count", range(3, 9))
def test_a_spectrum_of_very_few_rows_is_read_as_it_is(read, count):
    spectrum = read(rows("{w},{c}", NM[:count], COUNTS[:count]))
    np.testing.assert_allclose(spectrum.counts, COUNTS[:count])
