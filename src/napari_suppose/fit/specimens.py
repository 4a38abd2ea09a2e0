"""What the default fit expects of each kind of specimen.

Lengths are in FWHM of the PSF and light is in units of the local noise, so one set of constants
serves any microscope. `docs/method.md` lists them all, and says what they were tuned on.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

NEAR, AROUND = 0.3, 3
"""The sigma of a mean over one place, and that of a mean over its surroundings."""
ROUNDS, STEPS = 6, 5
"""Of every fit, and in each round of a soft plane's."""
_CLOSEST = 0.55  # in pixels: closer nodes are not worth their cost


@dataclass(frozen=True)
class Specimen:
    """Its prior, and the effort that its fit takes."""

    strength: float
    """Of the smoothing."""
    nodes: float
    """For each FWHM."""
    effort: float = 1
    """The steps in a round, as a multiple of `Search.gradient_steps`."""
    growth: float = 0
    """The strength grows with this power of the gradients' energy over the noise."""
    sparsity: float = 3
    broad: float = 0
    """What is broader than this sigma costs nothing."""
    grain: float = 0
    """The prior sees the specimen through a blur of this sigma, so finer detail costs nothing."""
    finer: bool = False
    """Whether its unknowns lie on the `finer` grid."""

    def spacing(self, fwhm: tuple[float, ...]) -> list[float]:
        """Of the nodes, in pixels."""
        return [max(width / self.nodes, _CLOSEST) for width in fwhm]


SOFT = Specimen(strength=0.7, nodes=3.7, growth=0.2, broad=0.8)
STACK = replace(SOFT, strength=SOFT.strength * 2 / 3, effort=1.4)
"""Three axes share the smoothing of two. The PSF's missing cone is slow to fill."""
THIN = Specimen(strength=5, nodes=5.8, effort=6, sparsity=45, grain=NEAR / 2, finer=True)
BODY = replace(SOFT, strength=2 * SOFT.strength, grain=THIN.grain)
"""Under and beside what is thin, and on its grid. It is stiffer, so that it takes no fibres."""
