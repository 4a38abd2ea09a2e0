"""Write down what commit 7d9de24 promised. It runs on that commit's source, and on no other:

    git worktree add ../released 7d9de24
    PYTHONPATH=../released/src python -m tests.release.record

Files in saved/ are never replaced. dock.suppose was saved by that commit's Deconvolve dock, from
an ellipse on both channels of the last slice of stack.tif.
"""

import json
from dataclasses import replace

import numpy as np
import tifffile

import napari_suppose as suppose
from napari_suppose.samples import images, spectra
from tests.release import promises
from tests.release.promises import HERE, SAVED


def write_stack():
    rows, columns = np.indices((28, 32))
    spots = sum(
        np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 4.4) for y, x in [(9, 9), (15, 21)]
    )
    data = np.random.default_rng(0).poisson(100 + 900 * spots, (3, 2, 28, 32)).astype(np.uint16)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.3}
    tifffile.imwrite(
        SAVED / "stack.tif", data, imagej=True, resolution=(12.5, 12.5), metadata=metadata
    )


def write_files():
    from napari_suppose.io.analysis import save_analysis
    from napari_suppose.io.outline import Outline
    from napari_suppose.io.records import Analysis, Display, RegionRecord, Source

    plane = suppose.read_image(SAVED / "stack.tif").data[1, 0]
    sodium = spectra.sodium()
    psfs = {
        "gaussian": suppose.PSF.from_optics(1.4, 770, 80),
        "gaussian-halo": suppose.fit_psf(images.beads().image.data, pixel_size_nm=108.33).psf,
        "sampled": suppose.PSF.from_image(plane[2:17, 2:17], pixel_size_nm=80),
        "spectral-line": suppose.fit_psf(sodium.reference.counts).psf,
    }
    for kind, psf in psfs.items():
        assert psf.profile.kind == kind
        suppose.save_psf(psf, SAVED / f"{kind}.json")

    def fitted(name, outline, pixels, psf, **options):
        result = suppose.deconvolve(pixels, psfs[psf], outline.region(plane.shape), **options)
        if options.get("explore"):
            result = result.at_detail(result.automatic_detail + 1)
        return RegionRecord(name, outline, (1,), result, {"resolution_px": np.inf}, 0, "cells")

    box = Outline.box(3, 3, 13, 13)
    oval = Outline("ellipse", Outline.box(8, 14, 14, 15).vertices)
    corner = Outline("polygon", ((2, 2), (2, 18), (18, 2)))
    search = suppose.Search(population=6, max_generations=40)
    blank = np.random.default_rng(1).normal(100, 5, plane.shape)
    line = suppose.deconvolve(sodium.spectrum.counts, psfs["spectral-line"], slice(225, 270))
    records = (
        fitted("explored", oval, plane, "gaussian-halo", explore=True, seed=3),
        fitted("genetic", box, plane, "gaussian", method="genetic", n_sources=30, search=search),
        fitted("núcleo", corner, np.minimum(plane, 700), "sampled", noise=suppose.Noise(9, 1, 90)),
        fitted("blank", box, blank, "gaussian", background="smooth", noise=5.0, saturation=4095),
        RegionRecord("spectrum", result=line),
        RegionRecord("not run", box, (2,), channel=1),
    )
    source = Source.of_file(SAVED / "stack.tif", (3, 2, 28, 32), "ZCYX", 80.0)
    analysis = Analysis(
        replace(source, path="stack.tif"),
        records,
        psfs["sampled"],
        records[1].result.settings,
        Display(0.25, 2.0),
    )
    save_analysis(analysis, SAVED / "library.suppose")


def lines_of(value, depth):
    """JSON with a line for each entry, down to this depth."""
    if not (depth and isinstance(value, dict)):
        return json.dumps(value)
    entries = (f"{json.dumps(key)}: {lines_of(part, depth - 1)}" for key, part in value.items())
    return "{\n" + ",\n".join(entries) + "\n}"


if __name__ == "__main__":
    if not (SAVED / "library.suppose").exists():
        write_stack()
        write_files()
    held = {p.name: promises.opened(p) for p in sorted(SAVED.iterdir()) if p.suffix != ".tif"}
    promised = {
        "names": promises.names(),
        "members": promises.members(),
        "flags": promises.flags(),
        "manifest": promises.manifest(),
        "files": {name: promises.content(value) for name, value in held.items()},
    }
    (HERE / "promised.json").write_text(lines_of(promised, 3) + "\n", encoding="utf-8")
    arrays = {
        f"{name}/{place}": array.astype(np.float32)
        for name, value in held.items()
        for place, array in promises.meaning(value).items()
    }
    np.savez_compressed(HERE / "promised.npz", **arrays)
