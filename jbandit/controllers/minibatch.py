"""The mini-batching of Arora, Dekel and Tewari (2012), around the paper's base learner."""

import dataclasses

from jbandit.bco.reduction import Reduction
from jbandit.bco.schedule import PeriodicSchedule
from jbandit.controllers.blc import OnePointPolicy
from jbandit.numerics import checks
from jbandit.numerics.pytree import Numeric, assign, is_traced, pytree, static
from jbandit.problem.plant import Plant

# The fast rollout takes this many rounds at a time, so all blocks at least this long share one compilation.
FRAME = 8


@pytree
class Minibatch(OnePointPolicy):
    """Algorithm 3, updated at the end of every `block` rounds with their mean cost.

    Args:
        radii, step_size, curvature, regulariser, baseline: As for `BLC`.
        block: A whole number of rounds. It may be traced.
    """

    _: dataclasses.KW_ONLY
    block: Numeric
    baseline: bool = static(default=False)
    frame: int = static(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_traced(self.block):
            assign(self, block=checks.shaped("block", self.block), frame=1)
        else:
            block = checks.count("block", self.block)
            assign(self, block=block, frame=min(block, FRAME))

    def reduction(self, plant: Plant) -> Reduction:
        return Reduction(self.learner(plant), PeriodicSchedule(self.block, self.frame), self.baseline, average=True)
