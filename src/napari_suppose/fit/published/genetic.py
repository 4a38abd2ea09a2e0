"""The genetic loop, as published."""

from __future__ import annotations

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.kernels import breeding
from napari_suppose.fit.kernels.basics import RANDOM_MODULUS
from napari_suppose.fit.kernels.objective import score
from napari_suppose.fit.kernels.simd import padded
from napari_suppose.fit.kernels.sources import draw_all
from napari_suppose.fit.limits import MAX_POPULATION_BYTES, MAX_SOURCES_PER_SEARCH
from napari_suppose.fit.mesh import NODES_PER_FWHM
from napari_suppose.fit.plan import Plan
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.start import resized


class Evolution:
    """A population of clouds, and the published generation step."""

    parents: breeding.Population
    children: breeding.Population

    def __init__(
        self, problem: Problem, plan: Plan, clouds: list[Floats], rng: np.random.Generator
    ) -> None:
        self.problem, self.plan, self.rng = problem, plan, rng
        self.rules = breeding.Rules(
            int(plan.elite),
            float(plan.crossover_rate),
            float(plan.mutation_rate),
            float(plan.mutation_fraction),
            plan.mutation_step * NODES_PER_FWHM,
        )
        self.random = rng.integers(1, RANDOM_MODULUS, (plan.population + 1, 1))
        self.order = np.zeros((2, plan.population), np.int64)
        self.generation = 0
        self._settle(clouds)

    @property
    def best(self) -> int:
        return int(self.parents.costs.argmin())

    @property
    def cost(self) -> float:
        return float(self.parents.costs.min())

    def cloud(self, individual: int) -> Floats:
        """A view of one individual, as (n, 2) mesh coordinates."""
        return np.reshape(self.parents.clouds[individual, : 2 * self.n], (-1, 2))

    def resize(self, n: int) -> None:
        clouds = [resized(self.cloud(i), n) for i in range(self.plan.population)]
        if n > self.n:  # twins would have the same gradient for ever
            twins = np.flatnonzero((clouds[0][1:] == clouds[0][:-1]).all(axis=1))
            nudges = self.rng.uniform(-0.2, 0.2, (len(twins), 2)).astype(np.float32)
            for cloud in clouds:
                cloud[twins] = self.problem.mesh.confine(cloud[twins] + nudges)
        self._settle(clouds)

    def advance(self, generations: int) -> float:
        """Run some generations. Returns by how much the best cost fell."""
        self._redraw()  # rounding errors pile up in a mesh that is only ever patched
        self._rescore()
        before = self.cost
        breeding.evolve(
            self.problem.target,
            self.problem.scratch,
            self.parents,
            self.children,
            self.n,
            self.rules,
            self.order,
            self.random[-1],
            generations,
        )
        if generations % 2:
            self.parents, self.children = self.children, self.parents
        self.generation += generations
        return before - self.cost

    def _settle(self, clouds: list[Floats]) -> None:
        size, self.n = len(clouds), len(clouds[0])
        mesh = self.problem.mesh
        check_memory(self.plan, self.n, mesh.shape)
        self.parents, self.children = (
            breeding.Population(
                np.tile(mesh.limits[0], (size, padded(2 * self.n) // mesh.limits.shape[1])),
                np.zeros((size, *mesh.shape), np.float32),
                np.zeros(size),
                np.zeros(size),
            )
            for _ in range(2)
        )
        for i, cloud in enumerate(clouds):
            self.cloud(i)[:] = cloud
        self._redraw()
        self._rescore()

    def _redraw(self) -> None:
        for mesh, cloud in zip(self.parents.meshes, self.parents.clouds, strict=True):
            draw_all(mesh, cloud, self.n)

    def _rescore(self) -> None:
        problem, parents = self.problem, self.parents
        for i, mesh in enumerate(parents.meshes):
            parents.costs[i], parents.alphas[i] = score(problem.target, problem.scratch, mesh)


def check_memory(plan: Plan, n: int, mesh_shape: tuple[int, int]) -> None:
    if n > MAX_SOURCES_PER_SEARCH:
        raise SupposeError(
            f"n_sources asks for {n:,} sources in and around one small region, past the limit of "
            f"{MAX_SOURCES_PER_SEARCH:,}. Lower it, or have it estimated."
        )
    cloud, mesh = 8 * n, 4 * mesh_shape[0] * mesh_shape[1]
    each = 15 * cloud + 12 * mesh if plan.gradient_steps else 3 * cloud + 2 * mesh
    if plan.population * each > MAX_POPULATION_BYTES:
        raise SupposeError(
            f"A population of {plan.population} with {n:,} sources each needs more than "
            f"{MAX_POPULATION_BYTES // 2**20} MB. Lower search.population or n_sources."
        )
