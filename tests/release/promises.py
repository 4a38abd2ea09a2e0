"""What a program or a file can rely on, described through the public names alone.

The same code describes the release, in `record.py`, and today's source, in the tests.
"""

import hashlib
import inspect
import tempfile
from dataclasses import fields, is_dataclass
from importlib.resources import files
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
import typer.main
from npe2 import PluginManifest

import napari_suppose as suppose
from napari_suppose.cli.main import app
from napari_suppose.samples import images, spectra

HERE = Path(__file__).parent
SAVED = HERE / "saved"


def signature(function):
    return [
        {"name": name, "place": place, "kind": one.kind.name}
        | ({} if one.default is one.empty else {"default": repr(one.default)})
        for place, (name, one) in enumerate(inspect.signature(function).parameters.items())
    ]


def names():
    """The signature of each public function and class, and None for each constant."""
    public = {name: getattr(suppose, name) for name in suppose.__all__}
    for module in (images, spectra):
        prefix = module.__name__.removeprefix("napari_suppose.")
        for name, value in vars(module).items():
            own = getattr(value, "__module__", None) == module.__name__
            if not name.startswith("_") and (own or _is_constant_of(module, name)):
                public[f"{prefix}.{name}"] = value
    return {
        name: signature(value) if inspect.isfunction(value) or is_class(value) else None
        for name, value in public.items()
    }


def is_class(value):
    return inspect.isclass(value) and is_dataclass(value)


def _is_constant_of(module, name):
    return name.isupper() and any(
        line.startswith((f"{name} =", f"{name}:"))
        for line in inspect.getsource(module).splitlines()
    )


def tour():
    """One of each kind of object that the manual hands to a program."""
    lines, beads, sodium, seen = images.two_lines(), images.beads().image, spectra.sodium(), []
    result = suppose.deconvolve(lines.image.data, lines.psf, progress=seen.append)
    calibration = suppose.fit_psf(beads.data[192:448, 128:384])
    profile = suppose.line_profile(result, (8, 16), (16, 8))
    spectrum = suppose.correct_spectrum(sodium.spectrum, dark=sodium.dark)
    response = suppose.fit_psf(sodium.reference.counts).psf
    fitted = suppose.deconvolve(spectrum.counts, response, roi=spectrum.between(584, 595))
    analysis = suppose.load_analysis(SAVED / "library.suppose")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "lamp.csv").write_text(
            "".join(f"{500 + n},{n % 7}\n" for n in range(40))
        )
        read = suppose.read_spectrum(path)
    return {
        "sample": lines,
        "spectrum sample": sodium,
        "read_image": suppose.read_image(SAVED / "stack.tif"),
        "PSF": lines.psf,
        "fit_psf": calibration,
        "fit_psf bead": calibration.beads[0],
        "deconvolve": result,
        "deconvolve progress": seen[-1],
        "deconvolve region": result.region,
        "Noise": result.noise,
        "Search": suppose.Search(),
        "estimate_n": suppose.estimate_n(lines.image.data, lines.psf),
        "histogram": suppose.histogram(result),
        "resolution_of": suppose.resolution_of(result),
        "line_profile": profile,
        "line_profile trace": profile.result,
        "read_spectrum": read,
        "correct_spectrum": spectrum,
        "line_table row": suppose.line_table(fitted, spectrum)[0],
        "load_analysis": analysis,
        "load_analysis source": analysis.source,
        "load_analysis display": analysis.display,
        "load_analysis record": analysis.records[0],
    }


def members():
    """For each object of the tour, its methods' signatures, and None for its attributes."""
    return {
        title: {
            name: signature(getattr(value, name))
            if inspect.ismethod(getattr(type(value), name, None))
            or inspect.isfunction(getattr(type(value), name, None))
            else None
            for name in dir(value)
            if not name.startswith("_")
        }
        for title, value in tour().items()
    }


def flags():
    """For each command, what each of its flags and arguments takes."""
    group = typer.main.get_command(app)
    return {
        title: {
            flag if flag.startswith("-") else f"argument {place + 1}": {
                "takes a value": not getattr(option, "is_flag", False),
                "repeats": bool(option.multiple or option.nargs == -1),
                "required": option.required,
                "choices": _choices(
                    get_type_hints(inspect.unwrap(command.callback)).get(option.name)
                ),
            }
            for place, option in enumerate(command.params)
            for flag in (*option.opts, *option.secondary_opts)
        }
        for title, command in {"": group, **group.commands}.items()
    }


def _choices(hint):
    return [hint] if isinstance(hint, str) else [c for a in get_args(hint) for c in _choices(a)]


def manifest():
    offered = PluginManifest.from_file(files("napari_suppose") / "napari.yaml").contributions
    return [
        *(f"widget {one.display_name}" for one in offered.widgets),
        *(f"sample {one.key}" for one in offered.sample_data),
        *(f"reader {end}" for one in offered.readers for end in one.filename_patterns),
    ]


def opened(path):
    return suppose.load_psf(path) if path.suffix == ".json" else suppose.load_analysis(path)


def content(value, where=""):
    """Everything that is held, by its place. An array is its type, its shape and a digest."""
    if type(value).__name__ == "State":
        names = ("positions", "margin", "intensity", "background", "chi2")
        parts = {name: getattr(value, name) for name in names}
    elif is_dataclass(value):
        names = (field.name for field in fields(value) if field.name != "relocation")
        parts = {name: getattr(value, name) for name in names}
    elif isinstance(value, dict):
        parts = {"length": len(value), **value}
    elif isinstance(value, list | tuple):
        parts = {"length": len(value), **dict(enumerate(value))}
    elif isinstance(value, np.ndarray):
        digest = hashlib.sha256(value.tobytes()).hexdigest()[:12]
        return {where: f"{value.dtype} {value.shape} {digest}"}
    else:
        return {where: repr(value)}
    return {
        place: held
        for name, part in parts.items()
        for place, held in content(part, f"{where}/{name}").items()
    }


def meaning(value):
    """The arrays that follow from a file: if these change, it is no longer the same result."""
    if isinstance(value, suppose.PSF):
        return {"fwhm": np.array(value.fwhm), "kernel": value.kernel}
    arrays = {}
    for number, record in enumerate(value.records):
        if (result := record.result) is not None:
            arrays[f"{number}/model"] = result.model
            arrays[f"{number}/residual_in_noise"] = result.residual_in_noise
            arrays[f"{number}/histogram"] = suppose.histogram(result).data
            arrays[f"{number}/spheres"] = suppose.spheres(result, 1.5).data
    return arrays
