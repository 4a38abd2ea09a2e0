"""The report on one result: a single HTML file that needs nothing else."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterable, Sequence
from dataclasses import asdict

from napari_suppose import checks
from napari_suppose.fit.published.optimal_n import bound_of
from napari_suppose.fit.published.plan import Plan
from napari_suppose.fit.result import Result
from napari_suppose.io.saved.documents import program
from napari_suppose.quality.agreement import RELIABLE
from napari_suppose.quality.profile import LineProfile
from napari_suppose.quality.resolution import Resolution
from napari_suppose.render import Picture
from napari_suppose.render.cloud import slice_depth_nm
from napari_suppose.report import plots, wording
from napari_suppose.report.figure import before_and_after

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccc; }
figure { margin: 1rem 0; break-inside: avoid; }
img { max-width: 100%; }
figcaption, .note { color: #555; font-size: 0.9rem; }
table { border-collapse: collapse; }
th, td { text-align: left; padding: 0.15rem 1.5rem 0.15rem 0; vertical-align: top; }
.sound, .doubt { padding: 0.5rem 0.8rem; border-left: 4px solid #2e7d32; background: #eef7ee; }
.doubt { border-color: #b26a00; background: #fff5e0; }
.lead { font-size: 1.25rem; font-weight: 600; margin-bottom: 0; }
"""


def report_html(
    result: Result,
    *,
    name: str = "Region",
    source_name: str = "",
    pixel_size_nm: float | None = None,
    resolution: Resolution | None = None,
    agreement: Picture | None = None,
    profile: LineProfile | None = None,
    channel: str = "",
    plane: str = "",
    haze: bool = True,
) -> str:
    """Write the report on a result: its pictures, verdict, PSF, settings and methods text.

    Parameters
    ----------
    result : Result
        Of a spectrum, a plane or a volume.
    name, source_name : str
        The region's name and the image's, for the title.
    pixel_size_nm : float, optional
        Without it, lengths are in pixels.
    resolution, agreement, profile : optional
        What `resolution_of`, `agreement_map` and `line_profile` gave. Each adds a section.
    channel, plane : str
        What was fitted, in words, such as "GFP" and "z 9".
    haze : bool
        Show the fitted background too.

    Returns
    -------
    str
        An HTML page that needs no other file.

    Examples
    --------
    >>> Path("report.html").write_text(report_html(result, name="Cell 1"), encoding="utf-8")
    """
    if pixel_size_nm is not None:
        pixel_size_nm = checks.pixel_size(pixel_size_nm)
    title = f"{name} of {source_name}" if source_name else name
    where = [("Channel", channel), ("Plane", plane)]
    body = [
        _tag("h1", ", ".join(filter(None, (title, channel, plane)))),
        _tag("p", f"SUPPOSe report, by {program()}", "note"),
        _figure(
            before_and_after(result, pixel_size_nm, haze=haze),
            f"The region as taken and deconvolved{'' if haze else ', without its background'}, "
            f"with a linear contrast. {wording.sharpness_sentence(result, pixel_size_nm)}",
        ),
        _tag("h2", "Verdict"),
        *([_tag("p", w, "doubt") for w in result.warnings] or [_tag("p", wording.SOUND, "sound")]),
        *_resolution(result, resolution, pixel_size_nm),
        *_agreement(agreement, result, pixel_size_nm),
        *_profile(profile),
        _tag("h2", "Fit"),
        _figure(
            plots.fit_figure(result, pixel_size_nm),
            "The sources blurred by the PSF again, the fitted background on the same scale, and "
            "the image less the model in units of the noise. Grey pixels were not fitted.",
        ),
        _tag("h2", "PSF"),
        _figure(plots.psf_figure(result, pixel_size_nm), f"The PSF was {result.psf.origin}."),
        *(_tag("p", warning, "doubt") for warning in result.psf.warnings),
        _tag("h2", "Settings and figures"),
        _table([*(row for row in where if row[1]), *_facts(result, pixel_size_nm)]),
        _tag("p", f"{wording.MEANINGS['N']} {wording.MEANINGS['g']}", "note"),
        _tag("h2", "Methods"),
        _tag("p", wording.methods_paragraph(result, pixel_size_nm, resolution, haze)),
    ]
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _tag("title", title),
        f"<style>{_STYLE}</style>",
    ]
    page = ['<!DOCTYPE html>\n<html lang="en">\n<head>', *head, "</head>\n<body>", *body]
    return "\n".join([*page, "</body>\n</html>\n"])


def _resolution(
    result: Result, resolution: Resolution | None, pixel_size_nm: float | None
) -> list[str]:
    parts, step = [], slice_depth_nm(result.psf)
    if resolution is not None:
        parts += [
            _tag("p", wording.resolution_sentence(resolution, pixel_size_nm, step), "lead"),
            _tag(
                "p",
                "The first figure is the PSF's FWHM. The second is the smallest gap at which two "
                "simulated lines come out as two, at the automatic Detail and this region's "
                f"typical brightness ({resolution.brightness:.4g} counts above the background). "
                "Fainter structures are resolved less well.",
            ),
        ]
    if result.n_sources:
        bound = wording.bound_sentence(bound_of(result), pixel_size_nm)
        parts.append(_tag("p", bound, "note"))
    return [_tag("h2", "Resolution"), *parts] if parts else []


def _agreement(agreement: Picture | None, result: Result, pixel_size_nm: float | None) -> list[str]:
    if agreement is None:
        return []
    caption = (
        "How well fits of two copies of the image with independent noise agree: 1 where they are "
        "the same, 0 where they have nothing in common, grey where the result is empty. "
        f"Below {RELIABLE}, the pattern may be noise."
    )
    picture = plots.agreement_figure(agreement, result, pixel_size_nm)
    return [_tag("h2", "Agreement"), _figure(picture, caption)]


def _profile(profile: LineProfile | None) -> list[str]:
    if profile is None:
        return []
    rows = [
        (label, *row)
        for label, trace in (("As taken", profile.original), ("Result", profile.result))
        for row in wording.peak_rows(trace, profile.unit)
    ]
    caption = (
        f"Averaged over a band {wording.amount(profile.band, profile.unit)} wide. The result's "
        "trace is read from its picture, and a width that the data cannot tell from a point's is "
        "given as an upper limit."
    )
    return [
        _tag("h2", "Line profile"),
        _figure(plots.profile_figure(profile), caption),
        _table(rows, ("Peak", "At", "FWHM", "To the next")),
    ]


def _facts(result: Result, pixel_size_nm: float | None) -> list[tuple[str, str]]:
    region, settings, noise = result.region, result.settings, result.noise
    # Planes are counted from 1, as everywhere on screen; pixels are coordinates, from 0.
    ends = [f"{start} to {stop - 1}" for start, stop in zip(region.start, region.stop, strict=True)]
    box = ", ".join(f"{axis} {end}" for axis, end in zip("xy", reversed(ends), strict=False))
    if len(ends) == 3:
        box += f", planes {region.start[0] + 1} to {region.stop[0]}"
    variance = f"{noise.floor:.4g} + {noise.gain:.4g} × (counts above {noise.level:.5g})"
    saturation = "looked for" if settings.saturation is None else f"from {settings.saturation:g}"
    published = settings.method == "genetic"
    plan = Plan.of(settings.search) if published else settings.search
    search = {key: value for key, value in asdict(plan).items() if value is not None}
    step = [("Z step", f"{result.psf.z_step_nm:.5g} nm")] if result.psf.z_step_nm else []
    return [
        ("Region", f"{int(region.pixels.sum()):,} pixels at {box}"),
        ("Pixel size", f"{pixel_size_nm:.5g} nm" if pixel_size_nm else "unknown"),
        *step,
        ("PSF from", result.psf.origin),
        ("PSF model", result.psf.profile.kind),
        ("PSF FWHM", wording.psf_width(result, pixel_size_nm)),
        ("PSF error, g", f"{result.psf.error:.1%}"),
        ("Method", f"{'published' if published else 'default'} (engine {result.engine})"),
        ("Sources, N", f"{result.n_sources:,} ({_chosen(settings.n_sources)})"),
        ("Light of one source, α", f"{result.intensity * result.psf.focus_share:.5g} counts"),
        ("Background", f"{result.background_kind} (asked for: {settings.background})"),
        ("Variance of the noise", f"{variance} ({_chosen(settings.noise)})"),
        ("Saturation", f"{saturation}: {result.n_saturated:,} pixels, taken as lower bounds"),
        ("Hot pixels", f"{result.n_hot:,} left out"),
        ("Seed", str(settings.seed)),
        *((key.replace("_", " ").capitalize(), f"{value:g}") for key, value in search.items()),
        (
            "Detail",
            f"{result.detail_step:+d} from automatic" if result.detail_step else "automatic",
        ),
        ("The fit ended", wording.ending(result)),
        ("χ² per pixel", f"{result.chi2:.3g} (noise and PSF error: {result.chi2_floor:.3g})"),
        ("Time", f"{result.seconds:.2g} s"),
    ]


def _chosen(setting: object) -> str:
    return "automatic" if setting is None else "given"


def _tag(name: str, text: str, style: str = "") -> str:
    """Wrap text in a tag. All text enters the page this way, so all of it is escaped."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{html.escape(text)}</{name}>"


def _figure(png: bytes, caption: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<figure><img alt="" src="{source}">{_tag("figcaption", caption)}</figure>'


def _table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    lines = ["".join(_tag("th", cell) for cell in header)] if header else []
    lines += [_tag("th", row[0]) + "".join(_tag("td", cell) for cell in row[1:]) for row in rows]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"
