"""The genetic loop, as published and as the hybrid whose offspring also take gradient steps."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np

from napari_suppose.arrays import Floats
from napari_suppose.errors import SupposeError
from napari_suppose.fit.kernels import breeding, descent, repulsion
from napari_suppose.fit.kernels.basics import RANDOM_MODULUS
from napari_suppose.fit.kernels.objective import Scratch, find_potential, score
from napari_suppose.fit.kernels.relocation import relocate
from napari_suppose.fit.kernels.simd import padded
from napari_suppose.fit.kernels.sources import draw_all
from napari_suppose.fit.limits import MAX_POPULATION_BYTES
from napari_suppose.fit.mesh import NODES_PER_FWHM
from napari_suppose.fit.problem import Problem
from napari_suppose.fit.settings import Search
from napari_suppose.fit.start import resized
from napari_suppose.fit.tune import T

Mapper: TypeAlias = Callable[[Callable[[int], None], Iterable[int]], Iterable[None]]


@dataclass(frozen=True)
class Plan:
    """A `Search` with every field filled in."""

    population: int
    elite: int
    crossover_rate: float
    mutation_rate: float
    mutation_fraction: float
    mutation_step: float
    max_generations: int
    gradient_steps: int
    relocation: bool
    repulsion: float

    def with_choices(self, search: Search) -> Plan:
        chosen: dict[str, Any] = {
            field.name: getattr(search, field.name) for field in fields(search)
        }
        plan = replace(self, **{name: value for name, value in chosen.items() if value is not None})
        return replace(plan, elite=min(plan.elite, plan.population - 1))


DEFAULTS = {
    "genetic": Plan(8, 1, 0.5, 1.0, 0.005, 0.15, 100_000, 0, False, 0.0),
    "hybrid": Plan(2, 1, 0.5, 0.0, 0.005, 0.15, 30, 10, True, 1.0),
}


class Evolution:
    """A population of clouds, and the published generation step."""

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
        return self.parents.clouds[individual, : 2 * self.n].reshape(-1, 2)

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
        check_memory(size, self.n, mesh.shape)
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


def check_memory(population: int, n: int, mesh_shape: tuple[int, int]) -> None:
    if population * (16 * n + 8 * mesh_shape[0] * mesh_shape[1]) > MAX_POPULATION_BYTES:
        raise SupposeError(
            f"A population of {population} with {n:,} sources each needs more than "
            f"{MAX_POPULATION_BYTES // 2**20} MB. Lower search.population or n_sources."
        )


class HybridEvolution(Evolution):
    """Offspring also have stranded sources relocated, and then take gradient steps."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        clouds: list[Floats],
        rng: np.random.Generator,
        mapper: Mapper = map,
    ) -> None:
        self.mapper = mapper
        self._relocating = False
        self.caution = 1.0
        """Scales the repulsion. Below 1, the search goes past what the data support."""
        self._faked = T.faked**2 * problem.uncertainty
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
                *np.zeros((4, length), np.float32),
                *np.zeros((2, descent.REMEMBERED, length), np.float32),
                np.zeros((2, descent.REMEMBERED)),
            )
            for _ in self._scratches
        ]

    def _one_generation(self) -> float:
        problem, best = self.problem, self.best
        strength = self.plan.repulsion * self.caution
        repulsion.adapt(
            problem.target.tensor,
            self.parents.meshes[best],
            self.parents.alphas[best],
            self._faked,
            (strength * T.along * (T.pmin + (1 - T.pmin) / (1 + (problem.punctate / T.p0) ** T.pe))).astype(np.float32),
            T.across,
            strength * T.stiff,
            T.gentle,
            problem.mesh.ndim == 1,
            problem.scratch.potential,
        )
        crowd = problem.mesh.gather(problem.target.weights * problem.mesh.blur(self.parents.meshes[best]))
        z = self.parents.alphas[best] * crowd / np.sqrt(problem.single + 1e-3 * problem.energy)
        problem.target.toll[:] = (T.toll + T.toll1 / (1 + (z / T.z0) ** 2) ** T.ze) / np.sqrt(problem.uncertainty)
        self._rescore()
        before = self.cost
        limits = problem.mesh.limits
        breeding.breed(
            self.parents, self.children, self.n, self.rules, limits, self.order, self.random[-1]
        )
        self.parents, self.children = self.children, self.parents
        list(self.mapper(self._improve, range(self.plan.elite, self.plan.population)))
        self.generation += 1
        gain = before - self.cost
        self.settled = gain < T.gain * problem.lit_spots and not self._relocating
        self._relocating = self.plan.relocation and gain > T.gain2 * problem.lit_spots
        return gain

    def _improve(self, i: int) -> None:
        problem, population = self.problem, self.parents
        target, cloud, mesh = problem.target, population.clouds[i], population.meshes[i]
        scratch: Scratch = self._scratches[i - self.plan.elite]
        memory = self._memories[i - self.plan.elite]
        crowd = problem.mesh.gather(target.weights * problem.mesh.blur(mesh))
        _, alpha = score(target, scratch, mesh)
        if self._relocating:
            find_potential(target, scratch, alpha)
            relocate(
                cloud,
                self.n,
                scratch.potential,
                problem.single,
                crowd,
                alpha,
                target.limits,
                np.empty(self.n, np.int64),
                memory.trial,
                self.random[i],
            )
        stiffness = np.maximum(crowd, 0) + problem.single + 0.05 * problem.energy
        stiffness = stiffness**T.mob * stiffness.max() ** (1 - T.mob)
        descent.set_mobility(memory.mobility, cloud, self.n, stiffness, alpha, target.limits)
        population.costs[i], population.alphas[i] = descent.descend(
            target, scratch, memory, cloud, self.n, mesh, self.plan.gradient_steps
        )
