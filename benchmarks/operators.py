"""What the population and each operator buy, on the scenes of `fidelity`."""

import numpy as np
from scipy import stats

from benchmarks import fidelity, specimens
from napari_suppose import Search, deconvolve

VARIANTS = {
    "The default: 2 individuals, 10 gradient steps": Search(),
    "4 individuals, no crossover": Search(population=4, crossover_rate=0),
    "4 individuals, with crossover": Search(population=4),
    "8 individuals, with crossover": Search(population=8),
    "With random mutation": Search(mutation_rate=1),
    "No gradient steps": Search(gradient_steps=0, mutation_rate=1),
    "5 gradient steps": Search(gradient_steps=5),
    "20 gradient steps": Search(gradient_steps=20),
    "No relocation": Search(relocation=False),
    "No repulsion": Search(repulsion=0),
    "Half the repulsion": Search(repulsion=0.5),
    "Twice the repulsion": Search(repulsion=2),
}


def _pooled_error(shot, count):
    psf = fidelity.psf_of(shot)
    clouds = [deconvolve(shot.image, psf, seed=seed).positions for seed in range(count)]
    return specimens.cloud_error(np.concatenate(clouds), shot)


def tables():
    shots = [shot for *_, shot in fidelity.scenes()]
    costs = {name: [] for name in VARIANTS}
    for shot in shots:
        for name, search in VARIANTS.items():
            result = fidelity.fit(shot, search=search)
            costs[name].append((specimens.cloud_error(result.positions, shot), result.seconds))
    means = {name: stats.gmean(cases) for name, cases in costs.items()}
    default = next(iter(means.values()))
    means["4 clouds pooled"] = (stats.gmean([_pooled_error(s, 4) for s in shots]), 4 * default[1])
    rows = [[name, *(f"{r:.2f}" for r in mean / default)] for name, mean in means.items()]
    yield "What each part buys", ["Hybrid search", "Error", "Time"], rows
