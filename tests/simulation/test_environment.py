import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import PLANT

from jbandit import Environment, InputError, Plant, Problem, simulate, theory
from jbandit.controllers import BLC, Linear
from jbandit.problem import (
    AdaptiveDisturbance,
    Constant,
    CustomDisturbance,
    Quadratic,
    RandomWalk,
    RandomWeights,
    Sum,
    Trace,
    Uniform,
)
from jbandit.regret import best_dap, best_linear

pytestmark = pytest.mark.usefixtures("unoptimised")

RICH = Problem(PLANT, Sum([Uniform(), RandomWalk(0.5)]), Quadratic(weights=RandomWeights()), x0=[3, -1])
SCALAR = Plant(0.5, 1, K0=0.25)


def rolled(problem, seed, K, T=20):
    env = Environment(problem)
    return jax.lax.scan(lambda state, _: env.step(state, -K @ state.x), env.init(seed), length=T)[1]


def test_it_draws_what_simulate_draws():
    seeds = np.array([3, 2**31 + 5], np.int64)
    rounds = simulate(RICH, Linear(), seeds, 20, record=True).rounds
    seen = jax.jit(jax.vmap(lambda seed: rolled(RICH, seed, PLANT.K0)))(seeds.astype(np.uint32))
    np.testing.assert_array_equal(seen.t, [np.arange(1, 21)] * 2)
    for ours, theirs in zip(seen[1:], rounds[:4], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)


def test_a_round_and_its_gradient_by_hand():
    env = Environment(Problem(SCALAR, Constant(1.0), Quadratic(2, 3)))
    first = env.init(0, x0=4)
    state, feedback = env.step(first, 1)
    assert (int(state.t), state.x.item(), feedback.cost, env.cost(first, 1, 2)) == (2, 4, 35, 14)
    # The next state is 3 + u.
    assert jax.grad(lambda u: env.step(env.step(first, u)[0], 0)[1].cost)(1.0) == 16


def test_mistakes_are_named():
    env = Environment(Problem(SCALAR, Trace([1.0]), Quadratic()))
    spent = env.step(env.init(0), 0.0)[0]
    for call, message in [
        (lambda: env.step(spent, 0.0), "The trace lasts 1 rounds"),
        (lambda: env.init([1, 2]), "one seed"),
        (lambda: env.init(0, x0=[1, 2]), r"x0 has shape \(2,\)"),
        (lambda: env.step(env.init(0), [1, 2]), r"u has shape \(2,\)"),
        (lambda: Environment(SCALAR), "problem is a Plant"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert np.isnan(jax.jit(env.step)(spent, 0.0)[1].cost)


def push(t, x, u, key):
    return jnp.where(0.5 * x + u >= 0, 1.0, -1.0) + 0.01 * t


def test_an_adaptive_disturbance_against_a_numpy_loop():
    problem = Problem(SCALAR, Sum([Uniform(2.0), Sum([Constant(0.5), AdaptiveDisturbance(push)])]), Quadratic())
    drawn = simulate(Problem(SCALAR, Uniform(2.0), Quadratic()), Linear(), [4, 5], 20, record=True).rounds.w
    rounds = jax.device_get(simulate(problem, BLC([0.5], 0.01), [4, 5], 20, record=True).rounds)
    calm = 0.5 * rounds.x + rounds.u
    expected = drawn + 0.5 + np.where(calm >= 0, 1, -1) + 0.01 * np.arange(1, 21)[:, None]
    np.testing.assert_allclose(rounds.w, expected, atol=1e-6)
    np.testing.assert_allclose(rounds.x[:, 1:], (calm + expected)[:, :-1], atol=1e-5)
    # The controller is told the whole disturbance.
    np.testing.assert_allclose(
        rounds.u[:, 1:], -0.25 * rounds.x[:, 1:] + rounds.M[:, 1:, 0, 0] * expected[:, :-1], atol=1e-5
    )
    assert (calm < 0).any() and (calm > 0).any()


def test_its_keys_are_those_of_a_custom_disturbance():
    pair = (
        AdaptiveDisturbance(lambda t, x, u, key: jax.random.normal(key, (1,))),
        CustomDisturbance(lambda t, key: jax.random.normal(key, (1,))),
    )
    w = [rolled(Problem(SCALAR, Sum([Constant(0), noise]), Quadratic()), 1, SCALAR.K0).w for noise in pair]
    np.testing.assert_allclose(*w, atol=1e-6)
    assert len(np.unique(w[0])) == 20


def test_what_needs_an_oblivious_adversary_or_a_start_at_rest_refuses():
    problem = Problem(SCALAR, Sum([Uniform(), AdaptiveDisturbance(push, bound=2)]), Quadratic())
    for call, message in [
        (lambda: best_linear(problem, 100), "adaptive"),
        (lambda: best_dap(problem, 100, 2), "adaptive"),
        (lambda: theory.tune(problem, 100, "convex"), "adaptive, so the paper's theorems do not cover it"),
        (lambda: theory.expected_surrogate_cost(problem, np.zeros((1, 1, 1)), 5, [0]), "depends on the actions"),
        (lambda: theory.tune(RICH, 100, "convex"), "x0 is not zero"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_one_problem_is_scanned_in_both_precisions():
    problem = Problem(Plant(0.5, 1, K0=0), Constant(1.0), Quadratic())
    for wide in (False, True):
        with jax.enable_x64(wide):
            x = rolled(problem, 0, np.zeros((1, 1)), 3).x
        assert x.ravel().tolist() == [0, 1, 1.5] and x.dtype.itemsize == (8 if wide else 4)
