import jax
import numpy as np
import pytest
from examples import PROBLEM
from own_controllers import SCALAR, Counting
from paper_algorithms import draws_of, updates_at

from jbandit import InputError, simulate
from jbandit.controllers import BLC

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("fast", [True, False])
def test_a_users_learner_is_fed_under_the_papers_schedule(fast):
    with jax.enable_x64():
        rounds = jax.device_get(
            simulate(SCALAR, BLC(base_learner=Counting(1e-3)), [3, 4], 200, record=True, fast=fast).rounds
        )
        coins = draws_of(4, 6, 200, 2)[0]
    due = np.array([updates_at(coins, t, 6) for t in range(1, 201)], bool)
    assert due.sum() > 5 and (rounds.updated[1] == due).all()
    expected = 1e-3 * np.stack([due, due * rounds.c[1]], axis=1).cumsum(0)
    np.testing.assert_allclose(rounds.M[1, 1:, :, 0, 0], expected[:-1], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BLC(), "needs radii and step_size, or a base_learner"),
        (lambda: BLC([0.5], base_learner=Counting(1.0)), "leave those out"),
        (lambda: BLC(curvature=1, base_learner=Counting(1.0)), "leave those out"),
        (lambda: BLC(base_learner=3), "needs the methods"),
        (lambda: BLC(base_learner=type("Plain", (Counting,), {})(1.0)), "not a pytree"),
        (lambda: simulate(PROBLEM, BLC(base_learner=Counting(1.0)), 0, 5), r"shape \(2, 1, 1\).*\(H, 1, 2\)"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
