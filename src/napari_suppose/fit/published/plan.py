"""The genetic algorithm's parameters, with their defaults."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields, replace

from napari_suppose.fit.settings import Search


@dataclass(frozen=True)
class Plan:
    """A `Search` with a number in each field that the genetic algorithm uses."""

    population: int = 4
    elite: int = 1
    crossover_rate: float = 0.5
    mutation_rate: float = 1.0
    mutation_fraction: float = 0.5
    mutation_step: float = 0.2
    max_generations: int = 100_000

    @classmethod
    def of(cls, search: Search) -> Plan:
        """Fill in the defaults for the fields that a search leaves as None."""
        chosen = {field.name: getattr(search, field.name) for field in fields(cls)}
        plan = cls(**{name: value for name, value in chosen.items() if value is not None})
        return replace(plan, elite=min(plan.elite, plan.population - 1))


GENETIC_DEFAULTS = Search(**asdict(Plan()))
"""The number that the genetic algorithm takes for each field of `Search` that is left as None."""
