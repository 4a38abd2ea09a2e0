"""What the gradient fit expects of each kind of specimen, and the rounds in which it is fitted.

Lengths are in FWHM of the PSF and light is in units of the local noise, so one set of constants
serves any microscope. `docs/method.md` lists them all, and says what they were tuned on.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

NEAR, AROUND = 0.3, 3
"""The sigma of a mean over one place, and that of a mean over its surroundings."""
STEPS = 5
"""The default of `Search.gradient_steps`."""
_CLOSEST = 0.55  # in pixels: closer nodes are not worth their cost


@dataclass(frozen=True)
class Round:
    """A run of gradient steps, during which the noise, the background and the prior are held."""

    effort: float = 1
    """Its steps, as a multiple of `Search.gradient_steps`."""
    knee: float = 0.09
    """The whitening's knee. A lower one moves fine detail faster, and leaves the coarse to lag."""
    momentum: float | None = None
    """None lets the momentum grow from step to step, by Nesterov's rule."""


@dataclass(frozen=True)
class PriorParameters:
    """The prior of one kind of specimen, and the grid and the rounds that it is fitted with."""

    strength: float
    """The weight of the smoothing."""
    nodes: tuple[float, ...]
    """The grid's nodes for each FWHM, along each axis that it may have."""
    rounds: tuple[Round, ...]
    further: Round
    """The round that takes a finished fit on, as to another Detail."""
    growth: float = 0
    """The strength grows with this power of the gradients' energy over the noise."""
    sparsity: float = 3
    broad: float = 0
    """What is broader than this sigma costs nothing."""
    grain: float = 0
    """The prior sees the specimen through a blur of this sigma, so finer detail costs nothing."""
    finer: bool = False
    """Whether the unknowns lie on the `finer` grid."""
    solid: bool = False
    """Whether hollows that a wrong PSF would explain are smoothed away."""
    yields: bool = False
    """Whether the prior gives way where the pixels hold a spot, and is firmer where blank."""

    def spacing(self, fwhm: tuple[float, ...]) -> list[float]:
        """Return the spacing of the nodes along each axis, in pixels."""
        return [max(width / n, _CLOSEST) for width, n in zip(fwhm, self.nodes, strict=False)]


SOFT = PriorParameters(
    strength=0.8,
    nodes=(3.7, 3.7),
    rounds=(Round(1.2),) * 5,
    further=Round(2),
    growth=0.2,
    broad=0.85,
    solid=True,
    yields=True,
)
STACK = replace(
    SOFT,
    strength=0.6 * SOFT.strength,
    nodes=(3.7, 3, 3),
    rounds=(Round(1.4),) * 6,
    further=Round(2.8),
)
"""In a stack, three axes share the smoothing of two, and the PSF's missing cone is slow to fill."""
THIN = PriorParameters(
    strength=4,
    nodes=(5.8, 5.8),
    rounds=(Round(3, 0.09, 0.95), Round(5, 0.03, 0.97), Round(5, 0.03, 0.97), Round(3, 0.15, 0.9)),
    further=Round(6, 0.09, 0.93),
    sparsity=37,
    grain=NEAR / 2,
    finer=True,
)
"""The first round finds the sparsity's pull, the next two sharpen, and the last one settles."""
BODY = replace(SOFT, strength=2 * SOFT.strength, grain=THIN.grain, yields=False)
"""The body lies under and beside what is thin. It is stiffer, so that it takes no fibres."""
