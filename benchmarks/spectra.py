"""The figures in docs/spectra.md: the published cases, how often the table is wrong, and time."""

import resource
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import methods
from benchmarks.published import cpu_seconds
from napari_suppose import read_spectrum
from napari_suppose.samples.spectra import RESPONSE, expose, krypton, sodium
from napari_suppose.spectra.analysis import prepare, resolve
from napari_suppose.spectra.exposures import Exposures

DRAWS = 10
MATCH_NM = 0.22
LIGHTS = {"30,000": 1, "3,000": 0.1, "300": 0.01}


def run(sample, n_sources=None, method="hybrid", **options):
    exposures = Exposures((sample.spectrum,), (sample.dark,))
    setup = prepare(exposures, sample.range_nm, references=[sample.reference], **options)
    return resolve(setup, n_sources, method=method)


def score(resolved, truth):
    """Per true line its errors in nm and in share (NaN if missed); the false and the broad rows.

    A row is false if no true line is left for it within MATCH_NM. One that lies between two true
    lines at most 1 nm apart, and stands for both, is a miss instead.
    """
    errors, left = {}, list(resolved.lines)
    for nm, share in sorted(truth.items(), key=lambda line: -line[1]):
        line = min(left, key=lambda line: abs(line.wavelength_nm - nm), default=None)
        if line is not None and abs(line.wavelength_nm - nm) <= MATCH_NM:
            errors[nm] = abs(line.wavelength_nm - nm), abs(line.share - share)
            left.remove(line)
    missed = [nm for nm in truth if nm not in errors]
    false = [
        line
        for line in left
        if not any(a < line.wavelength_nm < b < a + 1.01 for a in missed for b in missed)
    ]
    broad = any(line.broad for line in resolved.lines)
    return [errors.get(nm, (np.nan, np.nan)) for nm in truth], len(false), broad


def cell(scores):
    """In how many draws every line was found, and in how many others a row was marked broad."""
    whole = np.array([np.isfinite(errors).all() for errors, _, _ in scores])
    broad = sum(broad for (_, _, broad), found in zip(scores, whole, strict=True) if not found)
    return f"{whole.sum()}" + (f" ({broad})" if broad else "")


def published():
    for case, counts in ((sodium, (5, None)), (krypton, (100, None))):
        samples = [case(seed) for seed in range(DRAWS)]
        for label, method in (("gradient", "hybrid"), ("genetic", "genetic")):
            for n in counts:
                scores = [score(run(sample, n, method), sample.truth) for sample in samples]
                errors = np.array([errors for errors, _, _ in scores])
                found = ", ".join(map(str, np.isfinite(errors[..., 0]).sum(axis=0)))
                nm, share = np.nan_to_num(errors).max(axis=(0, 1))
                name = f"{case.__name__}, N = {n or 'automatic'}, {label}"
                false = sum(false for _, false, _ in scores)
                yield name, found, false, f"{nm:.3f} nm", f"{share:.1%}"


def sodium_bound():
    fits = [run(sodium(seed)) for seed in range(DRAWS)]
    n_optimal = np.median([fit.estimate.n_optimal for fit in fits])
    sigma = np.median([fit.estimate.sigma_optimal * fit.setup.step_nm for fit in fits])
    yield f"{n_optimal:.0f}", f"{sigma:.2f} nm"


def trials(lines, peak, truth=None, extra=None, **options):
    """Scores of these lines {nm from 589: height}, with `extra(nm, rng)` counts added."""
    scores = []
    for seed in range(DRAWS):
        rng = np.random.default_rng(1000 + seed)
        origin = 589 + rng.uniform(-0.5, 0.5)
        taken = expose({origin + nm: peak * height for nm, height in lines.items()}, rng)
        if extra is not None:
            light = rng.poisson(30_000 * peak * extra(taken.wavelength_nm - origin, rng))
            taken = replace(taken, counts=taken.counts + light)
        wanted = lines if truth is None else truth
        shares = {origin + nm: height / sum(wanted.values()) for nm, height in wanted.items()}
        scores.append(score(run(replace(sodium(seed), spectrum=taken), **options), shares))
    return scores


def counted(cases):
    for name, (lines, options) in cases.items():
        rows = [trials(lines, peak, **options) for peak in LIGHTS.values()]
        false = sum(false for scores in rows for _, false, _ in scores)
        yield name, *map(cell, rows), false


def blends():
    cases = {f"2:1, {gap} nm apart": {0: 1, gap: 0.5} for gap in (0.3, 0.45, 0.6, 1.0)}
    cases |= {f"1:1, {gap} nm apart": {0: 1, gap: 1} for gap in (0.6, 1.0)}
    cases["1:5, 0.8 nm apart"] = {-0.8: 0.2, 0: 1}
    cases["20:1, 1.5 nm apart"] = {0: 1, 1.5: 0.05}
    cases["2:3:2, 0.9 nm apart"] = {-0.9: 0.67, 0: 1, 0.9: 0.67}
    return counted({name: (lines, {}) for name, lines in cases.items()})


def traps():
    """Scenes with one line or none, in which a second would be false."""
    one, offsets = {0: 1}, np.linspace(-3, 3, 61)

    def widened(profile):
        heights = profile(offsets) / profile(offsets).sum()
        return dict(zip(offsets, heights, strict=True)), {"truth": one}

    def spike(nm, rng):
        return 0.3 * (np.arange(len(nm)) == abs(nm - rng.choice([-3, -2, 2, 3])).argmin())

    return counted(
        {
            "No line": ({}, {}),
            "One line": (one, {}),
            "On a slope": (one, {"extra": lambda nm, _: 0.3 * np.clip(1 + nm / 15, 0, 2)}),
            "On a hump 8 nm wide": (one, {"extra": lambda nm, _: 0.5 / np.cosh(nm / 3 - 0.5)}),
            "With a cosmic ray": (one, {"extra": spike}),
            "With a brighter one just past the range": ({0: 0.5, 7: 1}, {"truth": one}),
            "With a typed Gaussian response": (one, {"fwhm_nm": 1.0}),
            "Gaussian, 0.6 nm wide itself": widened(lambda nm: np.exp(-8 * nm**2)),
            "Gaussian, 2 nm wide itself": widened(lambda nm: np.exp(-0.7 * nm**2)),
            "Lorentzian, 0.6 nm wide itself": widened(lambda nm: 1 / (1 + (nm / 0.3) ** 2)),
        },
    )


def lamp(samples, lines, continuum):
    """The counts of random lines, on a hump of this height."""
    rng, axis = np.random.default_rng(5), np.arange(samples)
    light = 600 + continuum * np.sin(np.pi * axis / samples) ** 2
    for place in (np.arange(lines) + rng.uniform(0.1, 0.9, lines)) * samples / lines:
        light += rng.uniform(1000, 60_000) * RESPONSE(np.clip(axis - place, -200, 200))
    return rng.poisson(light)


def lines_of(path):
    return resolve(prepare(Exposures((read_spectrum(path),))))


def command_seconds(*arguments):
    """The processor time of one run of the command, from the start of Python."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    start = "from napari_suppose.cli.main import main; main()"
    subprocess.run([sys.executable, "-c", start, *arguments], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def times():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "lamp.txt"
        for samples, lines, continuum in ((400, 3, 0), (2048, 20, 5000), (50_000, 300, 0)):
            counts = lamp(samples, lines, continuum)
            np.savetxt(path, np.column_stack([300 + 0.02 * np.arange(samples), counts]), "%.2f")
            ours, resolved = cpu_seconds(partial(lines_of, path), 2 if samples < 1000 else 1)
            psf = resolved.setup.response.psf
            peer, _ = cpu_seconds(partial(methods.richardson_lucy, counts, psf))
            command = command_seconds("spectrum", path, "-o", folder, "--overwrite")
            name = f"{samples:,} samples, {lines} lines" + " on a continuum" * bool(continuum)
            yield name, len(resolved.lines), f"{ours:.2f}", f"{ours / peer:.0f}", f"{command:.1f}"


def tables():
    head = ["Case", f"Each line found, of {DRAWS}", "False lines", "Worst error", "In share"]
    yield "The published spectra", head, published()
    yield "Sodium, medians", ["N_op", "σ_op"], sodium_bound()
    lights = [*(f"{light} counts" for light in LIGHTS), "False lines"]
    yield "Blends", ["Blend", *lights], blends()
    yield "One line or none", ["Scene", *lights], traps()
    yield "Time", ["Spectrum", "Found", "Library, s", "/ scikit-image", "Command, s"], times()
