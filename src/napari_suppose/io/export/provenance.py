"""How a picture was made, as the lines of "name = value" that travel inside its TIFF."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field

from napari_suppose.fit.result import Result
from napari_suppose.io.export.tables import decimal, one_line
from napari_suppose.io.saved.documents import program
from napari_suppose.io.saved.psf_file import PSFDocument
from napari_suppose.psf.model import PSF

_LONGEST_PSF = 20_000
"""In characters. A measured table can run to megabytes, which Show Info cannot show."""


@dataclass
class Provenance:
    """The notes on one export. Results are added singly, so they need not all be in memory."""

    content: str
    """What the values are, in words."""
    _psfs: dict[tuple[str, ...], int] = field(default_factory=dict)
    _lines: list[str] = field(default_factory=list)

    def add(self, title: str, result: Result) -> None:
        settings = asdict(result.settings)
        settings |= settings.pop("search") | {"background": result.background_kind}
        light = result.intensity * result.psf.focus_share
        facts = {
            "PSF": self._psfs.setdefault(_described(result.psf), len(self._psfs) + 1),
            "engine": result.engine,
            "settings": ", ".join(f"{k} {v}" for k, v in settings.items() if v is not None),
            "detail": f"{result.detail_step:+d} from the automatic one",
            "sources": f"{result.n_sources} of {decimal(light)} counts each",
            "warnings": " ".join(result.warnings) or "none",
        }
        self._lines += [f"{title}: {name} = {value}" for name, value in facts.items()]

    def text(self) -> str:
        psfs = [f"PSF {number} {line}" for lines, number in self._psfs.items() for line in lines]
        head = [f"Made by = {program()}", f"Values = {self.content}"]
        return "".join(f"{one_line(line)}\n" for line in (*head, *psfs, *self._lines))


def _described(psf: PSF) -> tuple[str, ...]:
    whole = PSFDocument.of(psf).model_dump_json(exclude={"residual"})
    shifted = psf.focal_shift != 1
    widths = zip("xyz", reversed(psf.fwhm), strict=False)
    return (
        f"origin = {psf.origin}",
        f"FWHM in pixels = {', '.join(f'{axis} {width:.2f}' for axis, width in widths)}",
        *[f"focal shift = {psf.focal_shift:.3f}, not applied to the z step"] * shifted,
        f"warnings = {' '.join(psf.warnings) or 'none'}",
        f"model = {whole if len(whole) <= _LONGEST_PSF else 'a table, kept in the saved analysis'}",
    )
