"""`fitted-cost` under costs that ignore the state for a while. All of these share one compilation."""

import numpy as np
import pytest

from jbandit import InputError, Plant, Problem, load_study, simulate
from jbandit.controllers import FittedCost, Linear
from jbandit.problem import Constant, Quadratic, TraceWeights, Uniform, lqr

A, B, T = [[1, 1], [0, 1]], [[0], [1]], 40_000
HUNDREDS = np.arange(T // 100)


def costs(q, r=1.0, R0=100, target=0.0):
    """Those of fitted-cost, K0 and the best gain for the mean weights."""
    weights = np.stack(np.broadcast_arrays(q, r, HUNDREDS)[:2], axis=1).astype(float)
    cost = Quadratic(target=Constant([target, 0]), weights=TraceWeights(weights, hold=100))
    problem = Problem(Plant(A, B, lqr(A, B, 1, R0)), Uniform(3**0.5), cost)
    gains = problem.plant.K0, lqr(A, B, *weights.mean(0))
    return [float(simulate(problem, one, range(2), T).cost.mean()) for one in (FittedCost(), *map(Linear, gains))]


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        ({"q": HUNDREDS // 50 % 2 == 0}, 0.1),
        ({"q": HUNDREDS // 3 % 2 == 0}, 0.15),
        ({"q": HUNDREDS >= 200}, 0.1),
        ({"q": 1, "r": 1e4, "R0": 1}, 0.08),
    ],
    ids=["slow switches", "quick switches", "idle start", "eager K0"],
)
def test_the_gap_left(keys, limit):
    ours, K0, best = costs(**keys)
    assert (ours - best) / (K0 - best) < limit


def test_ambushes_cost_at_most_twice_what_K0_pays():
    ours, K0, _ = costs(100 * (HUNDREDS % 100 == 99))
    assert ours < 2 * K0


def test_it_may_follow_a_target_far_beyond_the_leash():
    ours, K0, _ = costs(1, target=300.0)
    assert ours < 0.05 * K0


@pytest.mark.parametrize("leash", [True, 1, 0, "no"])
def test_a_leash_is_a_number_above_one_or_false(leash):
    with pytest.raises(InputError, match="leash must"):
        FittedCost(leash=leash)
    with pytest.raises(InputError, match="leash must be a number above 1, or false"):
        load_study("double-integrator", controller={"kind": "fitted-cost", "leash": leash})
