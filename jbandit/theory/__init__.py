"""The paper's certificates, constants, bounds and surrogate costs."""

from jbandit.problem.certificates import Certificate, certify
from jbandit.theory.hypotheses import Assumption, assumptions
from jbandit.theory.imitation import imitate
from jbandit.theory.surrogate import (
    expected_surrogate_cost,
    ideal_action,
    ideal_state,
    surrogate_cost,
    transfer_matrices,
)
from jbandit.theory.tuning import Tuning, learning_horizon, tune

__all__ = [
    "Assumption",
    "Certificate",
    "Tuning",
    "assumptions",
    "certify",
    "expected_surrogate_cost",
    "ideal_action",
    "ideal_state",
    "imitate",
    "learning_horizon",
    "surrogate_cost",
    "transfer_matrices",
    "tune",
]
