"""Bandit convex optimisation with memory: Algorithms 2 and 3 of the paper, without any control."""

from jbandit.bco.adversary import Adversary
from jbandit.bco.bounds import BaseBound, base_bound, reduction_bound
from jbandit.bco.domains import Ball, Box, SpectralBalls
from jbandit.bco.learner import Learner, OnePoint
from jbandit.bco.reduction import Reduction
from jbandit.bco.regret import best_fixed_point, policy_regret
from jbandit.bco.schedule import PeriodicSchedule, RandomSchedule
from jbandit.bco.simulation import simulate

__all__ = [
    "Adversary",
    "Ball",
    "BaseBound",
    "Box",
    "Learner",
    "OnePoint",
    "PeriodicSchedule",
    "RandomSchedule",
    "Reduction",
    "SpectralBalls",
    "base_bound",
    "best_fixed_point",
    "policy_regret",
    "reduction_bound",
    "simulate",
]
