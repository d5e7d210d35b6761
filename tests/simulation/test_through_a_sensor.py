import dataclasses

import jax
import numpy as np
import pytest
from sensed import PLANT, A, B, C, seen

from jbandit import Environment, Feedback, InputError, Plant, Problem, Sensor, simulate
from jbandit.controllers import BLC, GPC, FittedCost, Linear, WithModel
from jbandit.gym import ControlEnv
from jbandit.problem import AdaptiveDisturbance, Autoregressive, Gaussian, Quadratic, Sum, Trace, lqr

pytestmark = pytest.mark.usefixtures("unoptimised")

PROBLEM, T, SEEDS = seen(Autoregressive(0.5), x0=[3, -1]), 75, np.arange(2)
LEARNER = BLC(radii=[0.5], step_size=0.01, curvature=50)
OTHERS = [GPC([1.0], 1e-4), FittedCost(2, 32, leash=False), BLC(basis="filters")]


def recorded(problem, controller, **options):
    with jax.enable_x64():
        return jax.device_get(simulate(problem, controller, SEEDS, T, record=True, **options))


def assert_same(a, b, tolerance=1e-9):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, tolerance, tolerance), a, b)


def observed(rounds, seed, A, B, L):
    """The observer of the manual, on a seed's readings and actions."""
    prediction, estimates = np.zeros(2), []
    for y, u in zip(rounds.y[seed], rounds.u[seed], strict=True):
        estimates.append(prediction + L @ (y - C @ prediction))
        prediction = A @ estimates[-1] + B @ u
    return np.array(estimates)


def test_the_record_is_the_true_plant_and_its_observer():
    v = np.random.default_rng(0).normal(size=(T, 1))
    rounds = recorded(problem := seen(Trace(v), x0=[3, -1]), Linear()).rounds
    assert_same(rounds.x[:, 1:], (rounds.x @ A.T + rounds.u @ B.T + rounds.w)[:, :-1])
    assert_same(rounds.y, rounds.x @ C.T + v)
    assert_same(rounds.estimate[1], observed(rounds, 1, A, B, problem.observer.L))
    assert_same(rounds.u, -rounds.estimate @ PLANT.K0.T)
    assert_same(rounds.c, (rounds.x**2).sum(2) + (rounds.u**2).sum(2))


def test_the_lqg_controller_pays_23_63():
    costs = np.asarray(simulate(seen(), Linear(lqr(A, B)), range(64), 10_000).cost) / 10_000
    assert abs(costs.mean() - 23.63) < 3 * costs.std() / 8 < 0.3


@pytest.mark.parametrize("controller", [LEARNER, *(pytest.param(each, marks=pytest.mark.slow) for each in OTHERS[:2])])
def test_the_fast_rollout_plays_the_plain_one(controller):
    fast, plain = recorded(PROBLEM, controller), recorded(PROBLEM, controller, fast=False)
    assert fast.updates.min() > 0
    assert_same(fast, plain, 1e-6)


def test_a_perfect_sensor_gives_the_numbers_of_none():
    plain = dataclasses.replace(PROBLEM, sensor=None)
    perfect, none = recorded(dataclasses.replace(plain, sensor=Sensor(np.eye(2))), LEARNER), recorded(plain, LEARNER)
    assert_same(perfect.rounds[:6], tuple(none.rounds), 1e-12)
    assert_same(recorded(PROBLEM, LEARNER).rounds.w, none.rounds.w, 0)


@pytest.mark.parametrize("controller", [LEARNER, OTHERS[0]])
def test_no_controller_can_reach_what_the_sensor_hides(controller):
    """The second state is stable, unseen and free of cost. gpc is given the cost function too."""

    def played(hidden):
        plant, sensor = Plant(np.diag([0.9, 0.5]), [1, 1], [0.1, 0.05]), Sensor(C, Gaussian(0.5), [0.7, 0.2])
        problem = Problem(plant, Gaussian([1, hidden]), Quadratic([1, 0]), x0=[0, hidden], sensor=sensor)
        return recorded(problem, controller).rounds

    calm, wild = played(0), played(100)
    assert np.abs(wild.x - calm.x).max() > 100
    assert_same((wild.u, wild.M, wild.estimate), (calm.u, calm.M, calm.estimate), 1e-12)


def test_stepping_by_hand_and_gymnasium_play_the_simulation():
    rounds = recorded(PROBLEM, LEARNER).rounds
    with jax.enable_x64():
        env, episode = Environment(PROBLEM), ControlEnv(PROBLEM, T)
        world, state = env.init(1), LEARNER.init(PLANT, env.controller_key(1))
        (observation, info), estimate = episode.reset(seed=1), PROBLEM.estimate(world.y)
        for t in range(20):
            assert_same((world.x, observation, estimate), (rounds.estimate[1, t],) * 3)
            assert_same((world.true_x, info["y"]), (rounds.x[1, t], rounds.y[1, t]))
            world, feedback = env.step(world, u := LEARNER.act(PLANT, state, estimate))
            observation, reward, *_, info = episode.step(np.asarray(u))
            before, estimate = estimate, PROBLEM.estimate(world.y, estimate, u)
            told = Feedback.observed(PLANT, t + 1, before, u, -reward, estimate)
            assert_same((told, info["w"]), (feedback, feedback.w))
            state = LEARNER.update(PLANT, state, told)


def test_a_run_carries_on():
    whole = recorded(PROBLEM, LEARNER)
    with jax.enable_x64():
        first = simulate(PROBLEM, LEARNER, SEEDS, 30, max_horizon=T, record=True).final
        assert_same(simulate(PROBLEM, LEARNER, SEEDS, T, start=first).final, whole.final)
        with pytest.raises(InputError, match="start has no estimate"):
            simulate(PROBLEM, LEARNER, SEEDS, T, start=first._replace(estimate=None))


def test_an_adaptive_noise_answers_the_true_state():
    rounds = recorded(
        seen(Sum([AdaptiveDisturbance(lambda t, x, u, key: 0.1 * x[1:] + u)]), [0.9, 0.4]), Linear()
    ).rounds
    assert_same((rounds.y - rounds.x @ C.T)[:, 1:], 0.1 * rounds.x[:, 1:, 1:] + rounds.u[:, :-1])


def test_with_a_model_the_observer_uses_it():
    wrong = Plant(A * [1, 0.9], 1.2 * B, PLANT.K0)
    L = dataclasses.replace(seen(), plant=wrong).observer.L
    rounds = recorded(seen(), WithModel(Linear(), wrong.A, wrong.B)).rounds
    assert np.abs(L - seen().observer.L).max() > 0.01
    assert_same(rounds.estimate[0], observed(rounds, 0, wrong.A, wrong.B, L))
    with jax.enable_x64():
        env = Environment(seen(), model=wrong)
        assert_same(env.step(env.init(0), rounds.u[0, 0])[0].x, rounds.estimate[0, 1])
