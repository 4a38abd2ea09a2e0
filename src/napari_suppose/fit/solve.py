"""The fit of a region that is small enough for one search."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from napari_suppose.fit.controls import Controls
from napari_suppose.fit.patch import Cutout, prepare
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.readout import Readout
from napari_suppose.fit.result import Result, StopReason
from napari_suppose.fit.search import SMOOTHER_STATES, GeneticCourse, HybridCourse
from napari_suppose.fit.settings import Search, Settings
from napari_suppose.fit.verdict import HOLLOW_BODY, judge
from napari_suppose.psf.model import PSF


def solve(
    cutout: Cutout,
    psf: PSF,
    settings: Settings,
    controls: Controls,
    intensity: float | None = None,
    stream: int = 0,
) -> Result:
    """`intensity` fixes α, in counts, in place of N. Each `stream` has its own random numbers."""
    began = time.perf_counter()
    patch = prepare(cutout, psf, settings)
    problem = Problem(patch, settings)
    readout = Readout(problem)
    alpha = None if intensity is None else intensity / patch.scale
    reason: StopReason = "no signal"
    history, others = [], []
    if problem.has_signal:
        kind = HybridCourse if settings.method == "hybrid" else GeneticCourse
        rng = np.random.default_rng([settings.seed, stream])
        course = kind(readout, settings, controls, alpha, rng)
        reason, history = course.run(), course.history
        cloud = course.cloud()
        state, model = readout.state(cloud, settings.n_sources, alpha)
        # The signal may all lie in the margin. A tile keeps the little that falls to it.
        if not len(state.positions) or (alpha is None and not readout.stands_out(state)):
            reason = "stopped" if reason == "stopped" else "no signal"
            state, model = readout.state(readout.outside(cloud), None, alpha)
        elif controls.explore:
            others = [readout.state(c, settings.n_sources, alpha)[0] for c in course.other_clouds()]
    else:
        state, model = readout.state(np.empty((0, 2), np.float32), None, alpha or 0.0)
    automatic = SMOOTHER_STATES if others else 0
    inner, pixels = cutout.inner, cutout.region.pixels
    result = Result(
        region=cutout.region,
        psf=psf,
        settings=settings,
        image=cutout.counts[inner].copy(),
        used=readout.used,
        noise=patch.noise,
        background_kind=problem.background,
        states=(*others[:automatic], state, *others[automatic:]),
        automatic_detail=automatic,
        detail=automatic,
        stop_reason=reason,
        chi2_history=np.array(history or [state.chi2]),
        chi2_floor=readout.chi2_floor,
        n_hot=int(np.count_nonzero(patch.hot[inner] & pixels)),
        n_saturated=int(np.count_nonzero(patch.saturated[inner] & pixels)),
        findings={},
        seconds=0.0,
    )
    findings = judge(result, model)
    if problem.background == "smooth" and problem.ground == "body":
        findings["hollow body"] = HOLLOW_BODY
    if settings.method == "genetic" and "psf too wide" in findings:
        # That search stops short of the sharpest fit, which looks the same. A quick one can tell.
        second = replace(settings, method="hybrid", n_sources=None, search=Search())
        if "psf too wide" not in solve(cutout, psf, second, Controls()).findings:
            del findings["psf too wide"]
    return replace(result, findings=findings, seconds=time.perf_counter() - began)
