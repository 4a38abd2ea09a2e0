"""The figures in docs/spectra.md: the published cases, and how often the table is wrong.

python -m benchmarks.spectra
"""

import numpy as np

from napari_suppose.samples.spectra import expose, krypton, sodium
from napari_suppose.spectra.analysis import prepare, resolve
from napari_suppose.spectra.measurement import Measurement

DRAWS = 20
MATCH_NM = 0.22


def run(sample, n_sources=None, method="hybrid", spectrum=None):
    measurement = Measurement((spectrum or sample.spectrum,), (sample.dark,))
    setup = prepare(measurement, sample.range_nm, references=[sample.reference])
    return resolve(setup, n_sources, method=method)


def score(resolved, truth):
    """Per true line its errors in nm and in share (NaN if missed), and the false lines."""
    errors, left = [], list(resolved.lines)
    for nm, share in truth.items():
        line = min(left, key=lambda line: abs(line.wavelength_nm - nm), default=None)
        if line is None or abs(line.wavelength_nm - nm) > MATCH_NM:
            errors.append((np.nan, np.nan))
        else:
            errors.append((abs(line.wavelength_nm - nm), abs(line.share - share)))
            left.remove(line)
    return errors, len(left)


def report(label, scores):
    errors = np.array([errors for errors, _ in scores])
    found = ", ".join(map(str, np.isfinite(errors[..., 0]).sum(axis=0)))
    nm, share = np.nan_to_num(errors).max(axis=(0, 1))
    print(f"| {label} | {found} | {sum(n for _, n in scores)} | {nm:.3f} nm | {share:.1%} |")


def heading(first):
    print(f"\n| {first} | Each line found, of {DRAWS} | False lines | Worst error | In share |")
    print("|---|---|---|---|---|")


def published():
    heading("Case")
    for case, counts in ((sodium, (5, 100, None)), (krypton, (100, None))):
        samples = [case(seed) for seed in range(DRAWS)]
        for method in ("hybrid", "genetic"):
            for n in counts:
                label = f"{case.__name__}, N = {n or 'automatic'}, {method}"
                report(label, [score(run(sample, n, method), sample.truth) for sample in samples])
    fits = [run(sodium(seed)) for seed in range(DRAWS)]
    n_optimal = np.median([fit.estimate.n_optimal for fit in fits])
    sigma = np.median([fit.estimate.sigma_optimal * fit.setup.step_nm for fit in fits])
    print(f"\nSodium: median N_op {n_optimal:.0f}, σ_op {sigma:.2f} nm")


def blends():
    heading("Lines")
    cases = {"one line": {589: 1}}
    cases |= {f"2:1, {gap} nm apart": {589: 1, 589 + gap: 0.5} for gap in (0.3, 0.45, 1.0)}
    cases["20:1, 1.5 nm apart"] = {589: 1, 590.5: 0.05}
    for peak, light in ((1, "30,000"), (1 / 30, "1,000")):
        for name, lines in cases.items():
            scores = []
            for seed in range(DRAWS):
                rng = np.random.default_rng(1000 + seed)
                shift = rng.uniform(-1, 1)
                taken = expose({nm + shift: peak * height for nm, height in lines.items()}, rng)
                truth = {nm + shift: height / sum(lines.values()) for nm, height in lines.items()}
                scores.append(score(run(sodium(seed), spectrum=taken), truth))
            report(f"{name}, {light} counts", scores)


if __name__ == "__main__":
    published()
    blends()
