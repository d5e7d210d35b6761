import gymnasium
import numpy as np
import pytest
from examples import PLANT, PROBLEM
from gymnasium.utils.env_checker import check_env

from jbandit import InputError, simulate
from jbandit.controllers import Linear
from jbandit.gym import ControlEnv

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized)")
def test_gymnasiums_own_check():
    check_env(ControlEnv(PROBLEM, 20), skip_render_check=True)


def test_an_episode_is_a_run_of_that_seed():
    env, rounds = ControlEnv(PROBLEM, 5), simulate(PROBLEM, Linear(), 7, 5, x0=[1, 2], record=True).rounds
    x, _ = env.reset(seed=7, options={"x0": [1, 2]})
    for t in range(5):
        np.testing.assert_allclose(x, rounds.x[t], atol=1e-6)
        x, reward, terminated, truncated, _ = env.step(-PLANT.K0 @ x)
        assert (reward, terminated, truncated) == (pytest.approx(-float(rounds.c[t]), rel=1e-5), False, t == 4)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros(1))
    assert env.reset()[1] != env.reset()[1]


def test_overflow_ends_the_episode_and_a_wrong_action_is_named():
    env = ControlEnv(PROBLEM, 5)
    env.reset(seed=0)
    with pytest.raises(InputError, match="u has shape"):
        env.step(np.zeros(2))
    assert env.step(np.float32([1e30]))[1:3] == (-np.inf, True)
