"""The fit of a region that is small enough for one search."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from napari_suppose.fit.patch import Cutout, prepare
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.result import Result
from napari_suppose.fit.settings import Settings
from napari_suppose.fit.solve import Controls, solve
from napari_suppose.fit.verdict import judge
from napari_suppose.psf.model import PSF


def fit_cutout(cutout: Cutout, psf: PSF, settings: Settings, controls: Controls) -> Result:
    began = time.perf_counter()
    patch = prepare(cutout, psf, settings)
    problem = Problem(patch, settings)
    solution = solve(problem, settings, controls)
    inner, pixels = cutout.inner, cutout.region.pixels
    result = Result(
        region=cutout.region,
        psf=psf,
        settings=settings,
        image=cutout.counts[inner].copy(),
        used=patch.fitted[inner] & pixels,
        noise=patch.noise,
        background_kind=problem.background,
        states=solution.states,
        automatic_detail=solution.automatic,
        detail=solution.automatic,
        stop_reason=solution.stop_reason,
        chi2_history=solution.chi2_history,
        chi2_floor=solution.chi2_floor,
        n_hot=int(np.count_nonzero(patch.hot[inner] & pixels)),
        n_saturated=int(np.count_nonzero(patch.saturated[inner] & pixels)),
        findings={},
        seconds=0.0,
    )
    return replace(
        result, findings=judge(result, solution.model), seconds=time.perf_counter() - began
    )
