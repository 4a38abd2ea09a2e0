"""The genetic loop in which offspring also have stranded sources moved, and take gradient steps."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.fit.controls import Controls
from napari_suppose.fit.kernels import breeding, descent
from napari_suppose.fit.kernels.objective import find_potential, score
from napari_suppose.fit.kernels.relocation import relocate
from napari_suppose.fit.plan import Plan
from napari_suppose.fit.prior import Prior
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.published.genetic import Evolution

_STEPS_AT_A_TIME = 10  # between looks at whether the search has been cancelled


class HybridEvolution(Evolution):
    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        clouds: list[Floats],
        rng: np.random.Generator,
        controls: Controls,
    ) -> None:
        self.controls = controls
        self.caution = 1.0
        """Scales the repulsion. Below 1, the search goes past what the data support."""
        self.relocating = False
        """Whether the offspring of the next generation have their stranded sources moved."""
        self._prior = Prior(problem)
        self._scratches = [problem.scratch]
        self._scratches += [problem.new_scratch() for _ in range(plan.population - plan.elite - 1)]
        super().__init__(problem, plan, clouds, rng)

    def advance(self, generations: int) -> float:
        return sum(self._one_generation() for _ in range(generations))

    def _settle(self, clouds: list[Floats]) -> None:
        super()._settle(clouds)
        length = self.parents.clouds.shape[1]
        self._memories = [
            descent.Memory(
                mobility=np.zeros(length, np.float32),
                gradient=np.zeros(length, np.float32),
                direction=np.zeros(length, np.float32),
                trial=np.zeros(length, np.float32),
                steps=np.zeros((descent.REMEMBERED, length), np.float32),
                changes=np.zeros((descent.REMEMBERED, length), np.float32),
                numbers=np.zeros((2, descent.REMEMBERED)),
            )
            for _ in self._scratches
        ]

    def _one_generation(self) -> float:
        problem, plan, best = self.problem, self.plan, self.best
        mesh, alpha = self.parents.meshes[best], float(self.parents.alphas[best])
        crowd = problem.mesh.gather(problem.target.weights * problem.mesh.blur(mesh))
        self._prior.follow(mesh, alpha, crowd, plan.repulsion * self.caution)
        self._rescore()
        before, limits = self.cost, problem.mesh.limits
        breeding.breed(
            self.parents, self.children, self.n, self.rules, limits, self.order, self.random[-1]
        )
        self.parents, self.children = self.children, self.parents
        # Sources in a crowd push on the same pixels, so each may take only a short step. Taking
        # the root of that works better than the full correction, or none.
        stiffness = np.maximum(crowd, 0) + problem.single + 0.05 * problem.energy
        improve = partial(self._improve, crowd, np.sqrt(stiffness * stiffness.max()))
        offspring = range(plan.elite, plan.population)
        if min(self.controls.workers, len(offspring)) > 1:
            with ThreadPoolExecutor(self.controls.workers, "suppose-offspring") as pool:
                list(pool.map(improve, offspring))
        else:
            list(map(improve, offspring))
        self.generation += 1
        return before - self.cost

    def _improve(self, crowd: Floats, stiffness: Floats, i: int) -> None:
        problem, population, n = self.problem, self.parents, self.n
        target, cloud, mesh = problem.target, population.clouds[i], population.meshes[i]
        scratch, memory = self._scratches[i - self.plan.elite], self._memories[i - self.plan.elite]
        population.costs[i], alpha = score(target, scratch, mesh)
        population.alphas[i] = alpha
        if self.controls.cancelled:
            return
        if self.relocating:
            find_potential(target, scratch, alpha)
            relocate(
                cloud,
                n,
                scratch.potential,
                problem.single,
                crowd,
                alpha,
                target.limits,
                np.empty(n, np.int64),
                memory.trial,
                self.random[i],
            )
        descent.set_mobility(memory.mobility, cloud, n, stiffness, alpha, target.limits)
        for left in range(self.plan.gradient_steps, 0, -_STEPS_AT_A_TIME) or [0]:
            population.costs[i], population.alphas[i] = descent.descend(
                target, scratch, memory, cloud, n, mesh, min(left, _STEPS_AT_A_TIME)
            )
            if self.controls.cancelled:
                break
