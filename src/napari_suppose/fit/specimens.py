"""What the default fit expects of each kind of specimen.

Lengths are in FWHM of the PSF and light is in units of the local noise, so one set of constants
serves any microscope. `docs/method.md` says what they were tuned on.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

NEAR, FAR, AROUND = 0.3, 2, 3
"""The sigma of a mean over one place, and those of means over its surroundings."""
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
    sparsity: float = 1.5
    broad: float = 0
    """What is broader than this sigma costs next to nothing."""
    grain: float = 0
    """The prior sees the specimen through a blur of this sigma, so finer detail costs nothing."""
    finer: bool = False
    """Whether its unknowns lie on the `finer` grid."""

    def spacing(self, fwhm: tuple[float, ...]) -> list[float]:
        """Of the nodes, in pixels."""
        return [max(width / self.nodes, _CLOSEST) for width in fwhm]


SOFT = Specimen(strength=0.82, nodes=3.7, rounds=5, growth=0.17, texture=0.2, broad=0.5)
STACK = replace(SOFT, strength=0.63, rounds=7, broad=0.8)
"""A stack's PSF leaves out a cone of frequencies, so less is known of each place."""
THIN = Specimen(
    strength=5.4, nodes=5.8, rounds=7, effort=4, sparsity=37, grain=NEAR / 2, finer=True
)
BODY = replace(SOFT, strength=1.4, sparsity=3, broad=0.8, grain=THIN.grain)
"""Under and beside what is thin, and on its grid. It is stiffer, so that it takes no fibres."""
