"""`napari-suppose spectrum`: resolve the blended lines in one range of a spectrum."""

from __future__ import annotations

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from napari_suppose.cli import console
from napari_suppose.cli.console import JsonOption, OverwriteOption
from napari_suppose.errors import SupposeError

if TYPE_CHECKING:
    from napari_suppose.spectra.analysis import Resolved


_correction = partial(console.option, "Corrections")
_response = partial(console.option, "Response and wavelength axis")
_fit = partial(console.option, "Fit")
_reading = partial(console.option, "Only if a file is ambiguous")


@console.plain_errors()
def spectrum_command(
    spectra: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="SPECTRUM",
            help="A spectrum as text. Several are repeated exposures of one source: they are "
            "averaged, and their differences give the noise.",
            show_default=False,
        ),
    ] = None,
    *,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="DIR",
            help="The folder for the table, the histogram and the plot.",
        ),
    ],
    range_nm: Annotated[
        tuple[float, float] | None,
        typer.Option(
            "--range",
            metavar="FROM TO",
            help="The wavelengths to resolve, in nm. Without it, all of them.",
        ),
    ] = None,
    sample: Annotated[
        Literal["sodium", "krypton"] | None,
        typer.Option(metavar="NAME", help="Try sodium or krypton, simulated, instead of a file."),
    ] = None,
    dark: Annotated[
        list[Path] | None,
        _correction("--dark", "FILE", "An exposure with no light, to subtract. May be repeated."),
    ] = None,
    lamp: Annotated[
        Path | None, _correction("--lamp", "FILE", "A lamp with a smooth spectrum, to divide by.")
    ] = None,
    reference: Annotated[
        list[Path] | None,
        _response(
            "--reference",
            "FILE",
            "A spectrum with single lines, to measure the response on. May be repeated. "
            "Without it, the spectrum's own isolated lines are used.",
        ),
    ] = None,
    lines: Annotated[
        list[str] | None,
        _response("--line", "NM", "Measure the response on this line. May be repeated."),
    ] = None,
    known: Annotated[
        list[str] | None,
        _response(
            "--known",
            "NM",
            "The true wavelength of a reference line, to calibrate the axis; SEEN=TRUE if the "
            "axis is far off. May be repeated.",
        ),
    ] = None,
    fwhm: Annotated[
        float | None,
        _response("--fwhm", "NM", "The width of a single line, if there is none to measure."),
    ] = None,
    n_sources: Annotated[
        int | None,
        typer.Option(
            "--n-sources",
            "-n",
            metavar="N",
            help="How many sources. More reach fainter lines. Without it, chosen automatically.",
            rich_help_panel="Fit",
        ),
    ] = None,
    method: Annotated[
        Literal["hybrid", "genetic"],
        _fit("--method", "NAME", "hybrid (the default), or genetic: the published algorithm."),
    ] = "hybrid",
    background: Annotated[
        Literal["auto", "none", "constant", "smooth"],
        _fit("--background", "KIND", "Under the lines: auto, none, constant or smooth."),
    ] = "auto",
    seed: Annotated[int, _fit("--seed", "NUMBER", "The same seed gives the same result.")] = 0,
    bin_nm: Annotated[
        float | None, _fit("--bin", "NM", "The histogram's bin. Without it, a quarter of a sample.")
    ] = None,
    column: Annotated[
        str | None,
        _reading("--column", "NAME", "The signal's column: its heading, or its place from 1."),
    ] = None,
    wavelength_column: Annotated[
        str | None, _reading("--wavelength-column", "NAME", "The wavelength's column.")
    ] = None,
    unit: Annotated[
        str | None,
        _reading("--unit", "UNIT", "The axis's unit: nm, um, angstrom, m, cm-1 or pixel."),
    ] = None,
    decimal: Annotated[
        str | None, _reading("--decimal", "MARK", "The decimal mark: . or ,")
    ] = None,
    separator: Annotated[
        str | None,
        _reading("--separator", "MARK", "What stands between columns: a character, tab or space."),
    ] = None,
    as_json: JsonOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Resolve blended lines in a spectrum, and write their table, a histogram and a plot."""
    # Imported here so that --help does not wait for numba and matplotlib.
    from napari_suppose.samples.spectra import SPECTRUM_SAMPLES
    from napari_suppose.spectra.analysis import prepare, resolve
    from napari_suppose.spectra.exports import Outputs, save_resolved
    from napari_suppose.spectra.exposures import Exposures
    from napari_suppose.spectra.reading.spectrum import read_spectrum
    from napari_suppose.spectra.wavelength import parse_lines, parse_wavelengths, require_scale

    if bool(spectra) == bool(sample):
        raise SupposeError("Give either a spectrum's file or --sample sodium.")
    known_nm = parse_lines(" ".join(known or []))
    require_scale(unit, known_nm)
    read = partial(
        read_spectrum,
        column=column,
        wavelength_column=wavelength_column,
        unit=unit,
        decimal=decimal,
        separator=separator,
    )
    exposures, darks, references = (
        tuple(map(read, paths or [])) for paths in (spectra, dark, reference)
    )
    if sample:
        case = SPECTRUM_SAMPLES[sample]()
        exposures, darks = (case.spectrum,), darks or (case.dark,)
        references, range_nm = references or (case.reference,), range_nm or case.range_nm
    outputs = Outputs.named(output, sample or exposures[0].name)
    console.refuse_to_replace(outputs.paths, overwrite)
    setup = prepare(
        Exposures(exposures, darks, read(lamp) if lamp else None),
        range_nm,
        references=references,
        lines_nm=parse_wavelengths(" ".join(lines or [])),
        known_nm=known_nm,
        fwhm_nm=fwhm,
    )
    resolved = resolve(setup, n_sources, method=method, background=background, seed=seed)
    save_resolved(resolved, outputs, bin_nm, overwrite=overwrite)
    if as_json:
        console.print_json(_figures(resolved) | {"files": asdict(outputs)})
        return
    _print(resolved)
    console.say(f"Wrote {', '.join(path.name for path in outputs.paths)} in {output}")


def _print(resolved: Resolved) -> None:
    setup = resolved.setup
    for sentence in (*setup.spectrum.notes, setup.summary):
        console.say(sentence)
    if resolved.lines:
        console.print_table(resolved.HEADINGS, resolved.rows)
    console.say(resolved.summary)
    if resolved.estimate is not None:
        console.say(setup.cost(resolved.estimate, resolved.result.n_sources))
    for warning in resolved.warnings:
        console.warn(warning)


def _figures(resolved: Resolved) -> dict[str, object]:
    setup, result, estimate = resolved.setup, resolved.result, resolved.estimate
    response = setup.response
    beads = response.calibration.beads if response.calibration else ()
    return {
        "spectrum": setup.spectrum.name,
        "range_nm": setup.range_nm,
        "lines": [asdict(line) | {"broad": line.broad} for line in resolved.lines],
        "unassigned_share": resolved.unassigned,
        "n_sources": result.n_sources,
        "n_optimal": estimate and estimate.n_optimal,
        "sigma_optimal_nm": estimate and estimate.sigma_optimal * setup.step_nm,
        "sigma_bound_nm": estimate and estimate.sigma_at(result.n_sources) * setup.step_nm,
        "chi2": result.chi2,
        "stop_reason": result.stop_reason,
        "noise": asdict(result.noise) | {"from_repeats": setup.noise_from_repeats},
        "response": {
            "fwhm_nm": setup.fwhm_nm,
            "error": response.psf.error,
            "lines": [
                {"wavelength_nm": nm, "used": bead.used, "verdict": bead.verdict}
                for nm, bead in zip(response.lines_nm, beads, strict=True)
            ],
        },
        "axis": setup.axis
        and {
            "seen_nm": setup.axis.seen_nm,
            "known_nm": setup.axis.known_nm,
            "residuals_nm": setup.axis.residuals_nm,
        },
        "notes": setup.spectrum.notes,
        "warnings": resolved.warnings,
    }
