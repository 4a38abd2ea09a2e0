"""What the default fit expects of each kind of specimen.

Lengths are in FWHM of the PSF and light is in units of the local noise, so one set of constants
serves any microscope. `docs/method.md` says what they were tuned on.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

NEAR, FAR = 0.3, 2
"""The sigma of a mean over one place, and that of a mean over its surroundings."""
_CLOSEST = 0.55  # in pixels: closer nodes are not worth their cost


@dataclass(frozen=True)
class Specimen:
    """Its prior, and the effort that its fit takes."""

    strength: float
    """Of the smoothing."""
    nodes: float
    """For each FWHM."""
    rounds: int
    effort: int = 1
    """The steps in a round, as a multiple of `Search.gradient_steps`."""
    growth: float = 0
    """The strength grows with this power of the gradients' energy over the noise."""
    texture: float = 0
    """The share of the gradients' energy far around that any place is taken to hold."""
    across: float = 1
    """The share of the smoothing across a ridge that is kept."""
    sparsity: float = 0
    grain: float = 0
    """The prior sees the specimen through a blur of this sigma, so finer detail costs nothing."""

    def spacing(self, fwhm: tuple[float, ...]) -> list[float]:
        """Of the nodes, in pixels."""
        return [max(width / self.nodes, _CLOSEST) for width in fwhm]


SOFT = Specimen(
    strength=1.1,
    nodes=3.7,
    rounds=5,
    growth=0.135,
    texture=0.3,
)
STACK = replace(SOFT, rounds=7, sparsity=1.5)
"""A stack's PSF leaves out a cone of frequencies, so less is known of each place."""
THIN = Specimen(
    strength=5.8,
    nodes=5.8,
    rounds=7,
    effort=4,
    across=0.33,
    sparsity=42,
    grain=NEAR / 2,
)
