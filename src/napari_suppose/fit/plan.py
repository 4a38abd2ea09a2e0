"""The optimiser's parameters, with each method's defaults filled in."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

from napari_suppose.fit.settings import Method, Search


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


DEFAULTS: dict[Method, Plan] = {
    "genetic": Plan(
        population=8,
        elite=1,
        crossover_rate=0.5,
        mutation_rate=1.0,
        mutation_fraction=0.005,
        mutation_step=0.15,
        max_generations=100_000,
        gradient_steps=0,
        relocation=False,
        repulsion=0.0,
    ),
    # The default keeps one solution, so only its rounds, their steps and the prior's strength act.
    "hybrid": Plan(
        population=2,
        elite=1,
        crossover_rate=0.5,
        mutation_rate=0.0,
        mutation_fraction=0.005,
        mutation_step=0.15,
        max_generations=60,
        gradient_steps=6,
        relocation=False,
        repulsion=1.0,
    ),
}
