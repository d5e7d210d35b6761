"""What every controller promises."""

import pickle

import jax
import numpy as np
import pytest
from examples import CONTROLLERS, PLANT, PROBLEM

from jbandit import Feedback, simulate
from jbandit.controllers.protocol import FullFeedback
from jbandit.numerics.streams import Stream
from jbandit.simulation.rollout import CONTROLLER

SEEDS, T = np.array([3, 7, 11], np.uint32), 40
each_controller = pytest.mark.parametrize("controller", CONTROLLERS, ids=lambda c: type(c).__name__)


@each_controller
def test_stepping_one_seed_by_hand_repeats_its_lane(controller):
    """Here w is recovered from the states, so pairing a state with another round's action would show."""
    with jax.enable_x64():
        outcome = simulate(PROBLEM, pickle.loads(pickle.dumps(controller)), SEEDS, T, record=True)
        rounds = jax.tree.map(lambda a: np.asarray(a[1]), outcome.rounds)

        @jax.jit
        def step(controller, state, t, x, w):
            u = controller.act(PLANT, state, x)
            after = PLANT.A @ x + PLANT.B @ u + w
            feedback = Feedback.observed(PLANT, t, x, u, x @ x + u @ u, after)
            if controller.full_information:
                feedback = FullFeedback(*feedback, lambda x, u: x @ x + u @ u)
            return controller.update(PLANT, state, feedback), after, u, controller.policy(PLANT, state)

        key = Stream.of_seed(SEEDS[1], CONTROLLER).key()
        state, x = jax.jit(lambda controller: controller.init(PLANT, key))(controller), jax.numpy.zeros(2)
        for t in range(T):
            state, x, u, M = step(controller, state, np.int32(t + 1), x, rounds.w[t])
            np.testing.assert_allclose(u, rounds.u[t], atol=1e-6)
            if M is not None:
                np.testing.assert_allclose(M, rounds.M[t], atol=1e-6)
        updates = controller.updates(state)
        assert rounds.updated.sum() == outcome.updates[1] == (0 if updates is None else updates)
        assert updates is None or updates > 0
        assert np.isfinite(rounds.c).all() and rounds.c.sum() == pytest.approx(float(outcome.cost[1]))


@each_controller
def test_the_rollout_lowers_for_accelerators(controller):
    rollout = jax.jit(lambda problem, controller, seeds: simulate(problem, controller, seeds, T).cost)
    leaves, structure = jax.tree.flatten((PROBLEM, controller))
    flat = jax.jit(lambda leaves, seeds: rollout(*jax.tree.unflatten(structure, leaves), seeds))
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(leaves, SEEDS)
    assert [(out.shape, out.dtype) for out in exported.out_avals] == [((3,), np.float32)]
    module = exported.mlir_module()
    assert "callback" not in module
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)
