"""Both rollouts against the paper's box, fed the same draws."""

import jax
import numpy as np
import pytest
import scipy.linalg
from paper_algorithms import algorithm_1, draws_of

from jbandit import Feedback, Plant, Problem, simulate
from jbandit.controllers import BLC, FixedPolicy, Linear
from jbandit.numerics.streams import Stream
from jbandit.problem import Quadratic, Uniform, lqr

pytestmark = pytest.mark.usefixtures("unoptimised")

SEEDS = np.array([3, 2**31 + 5])
RADII, STEP, CURVATURE, REGULARISER = np.array([0.3, 0.15]), 0.9, 0.2, 1.5


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def random_problem(d, k):
    rng = np.random.default_rng(10 * d + k)
    A, B, root = rng.normal(size=(d, d)) / np.sqrt(d), rng.normal(size=(d, k)), rng.normal(size=(d, d))
    Q, R, K0 = root @ root.T, rng.uniform(0.5, 2, k), lqr(A, B)
    # Costs of about 1 / dkH make steps of about one radius, so that some updates are projected and some are not.
    covariance = scipy.linalg.solve_discrete_lyapunov(A - B @ K0, np.eye(d) / 3)
    scale = d * k * len(RADII) * np.trace((Q + K0.T * R @ K0) @ covariance)
    return Problem(Plant(A, B, K0), Uniform(1.0), Quadratic(Q / scale, R / scale))


def paper_run(problem, seed, noise, coins=None, **variants):
    plant, Q, R = problem.plant, problem.cost.Q, problem.cost.R
    tossed, directions = draws_of(seed, 2 * len(RADII) + 2, len(noise), len(RADII) * plant.B.size)
    coins = tossed if coins is None else coins
    return algorithm_1(
        *(plant.A, plant.B, plant.K0, lambda x, u: x @ Q @ x + u @ (R * u), noise, coins, directions),
        *(RADII, STEP, CURVATURE, REGULARISER),
        **variants,
    )


def assert_follows_the_paper(problem, horizon, fast, schedule="random", coins=None, **variants):
    controller = BLC(RADII, STEP, CURVATURE, REGULARISER, schedule=schedule, **variants)
    outcome = jax.device_get(simulate(problem, controller, SEEDS, horizon, record=True, fast=fast))
    for lane, seed in enumerate(SEEDS):
        expected, clipped = paper_run(problem, seed, outcome.rounds.w[lane], coins, **variants)
        assert 0 < clipped < len(RADII) * expected["updated"].sum()
        for name, values in expected.items():
            np.testing.assert_allclose(getattr(outcome.rounds, name)[lane], values, rtol=1e-8, atol=1e-9, err_msg=name)
        assert outcome.cost[lane] == pytest.approx(expected["c"].sum(), rel=1e-10)
        assert outcome.updates[lane] == expected["updated"].sum()
    return outcome.rounds


@pytest.mark.parametrize(("d", "k"), [(3, 2), (1, 2), (2, 2), (5, 3)])
def test_both_rollouts_follow_algorithm_1(d, k):
    fast, plain = (assert_follows_the_paper(random_problem(d, k), 401, fast) for fast in (True, False))
    np.testing.assert_allclose(fast.w, plain.w, atol=1e-15)


@pytest.mark.parametrize(
    ("fast", "baseline", "average"), [(True, True, False), (True, False, True), (False, True, True)]
)
def test_variance_reductions(fast, baseline, average):
    # Long enough for the baseline to start forgetting.
    assert_follows_the_paper(random_problem(1, 1), 2001, fast, baseline=baseline, average=average)


def test_periodic_schedule():
    coins = (np.arange(1, 402) % 6 == 0).astype(int)
    assert_follows_the_paper(random_problem(1, 2), 401, True, "periodic", coins)


def test_stepping_by_hand_recovers_the_noise_and_follows_algorithm_1():
    problem, controller = random_problem(2, 2), BLC(RADII, STEP, CURVATURE, REGULARISER)
    plant, noise = problem.plant, np.random.default_rng(0).normal(size=(401, 2))
    expected, _ = paper_run(problem, 3, noise)
    act, update = jax.jit(BLC.act), jax.jit(BLC.update)
    state, x = jax.jit(BLC.init)(controller, plant, Stream.of_seed(3, 2).key()), np.zeros(2)
    for t, w in enumerate(noise, 1):
        u = np.asarray(act(controller, plant, state, x))
        np.testing.assert_allclose(u, expected["u"][t - 1], rtol=1e-8, atol=1e-9)
        cost, x_next = x @ problem.cost.Q @ x + u @ (problem.cost.R * u), plant.A @ x + plant.B @ u + w
        state, x = update(controller, plant, state, Feedback.observed(plant, t, x, u, cost, x_next)), x_next
    assert controller.updates(state) == expected["updated"].sum() > 10


def test_a_long_policy_that_imitates_a_gain_plays_like_it():
    # H d is large enough for the fast rollout's looped convolution.
    plant = Plant([[0.5, 0.2], [0, 0.4]], [[0.3], [1]], [[0.1, 0.1]])
    problem, K = Problem(plant, Uniform(), Quadratic()), np.array([[0.2, 0.3]])
    M = [(plant.K0 - K) @ np.linalg.matrix_power(plant.closed_loop(K), i) for i in range(33)]
    policy, gain = (simulate(problem, c, SEEDS, 100, record=True).rounds for c in (FixedPolicy(M), Linear(K)))
    np.testing.assert_allclose(policy.u, gain.u, atol=1e-11)
    np.testing.assert_allclose(gain.u, -np.asarray(gain.x) @ K.T, atol=1e-14)
