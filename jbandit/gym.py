"""A problem as a Gymnasium environment. It needs the extra `gym`."""

from typing import Any

import jax
import numpy as np

from jbandit.errors import InputError
from jbandit.numerics.arguments import floating_type, rounds_to_play
from jbandit.problem.problem import Problem
from jbandit.simulation.environment import Environment, EnvironmentState

try:
    import gymnasium
except ImportError:
    raise ImportError(
        "jbandit.gym needs Gymnasium. Install jbandit with its extra `gym`, or run: pip install gymnasium"
    ) from None

__all__ = ["ControlEnv"]


class ControlEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """The observation is the state x, the action is u, and the reward is minus the cost.

    `reset(seed=s)` plays seed s, and `options={"x0": ...}` sets the first state. The last round sets `truncated`.
    It computes in JAX's default float as it was when it was made. A run that overflows sets `terminated`, with a
    reward of -inf. `info` holds the round `t` and its disturbance `w`.

    With a sensor, the observation is the estimate. `info` then holds the reading `y`, and `w` is the estimate's.
    """

    def __init__(self, problem: Problem, horizon: int) -> None:
        self._environment, self._horizon, self._dtype = (
            Environment(problem),
            rounds_to_play(horizon),
            floating_type(None),
        )
        problem.require_rounds(self._horizon)
        self._state: EnvironmentState | None = None
        self.observation_space, self.action_space = (
            gymnasium.spaces.Box(-np.inf, np.inf, (size,), self._dtype.type) for size in problem.plant.B.shape
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        for key in (options or {}).keys() - {"x0"}:
            raise InputError(f"options has the key {key!r}, but takes only 'x0'.")
        seed = int(self.np_random.integers(2**31)) if seed is None else seed
        with jax.enable_x64(self._dtype == np.float64):
            self._state = self._environment.init(seed, (options or {}).get("x0"))
        return np.array(self._state.x), {"seed": seed} | _reading(self._state)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("The episode has ended, or has not begun. Call reset.")
        with jax.enable_x64(self._dtype == np.float64):
            state, feedback = self._environment.step(self._state, action)
        x, cost, t = np.array(state.x), float(feedback.cost), int(feedback.t)
        overflowed, truncated = not (np.isfinite(cost) and np.isfinite(x).all()), t == self._horizon
        self._state = None if overflowed or truncated else state
        info = {"t": t, "w": np.array(feedback.w)} | _reading(state)
        return x, -np.inf if overflowed else -cost, overflowed, truncated, info


def _reading(state: EnvironmentState) -> dict[str, Any]:
    return {} if state.y is None else {"y": np.array(state.y)}
