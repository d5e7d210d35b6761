import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jbandit import InputError, Plant, Problem
from jbandit.problem import (
    DriftingWeights,
    Gaussian,
    Quadratic,
    RandomWeights,
    Sinusoid,
    SwitchingWeights,
    Uniform,
    lqr,
)
from jbandit.problem.catalogue import named_plant
from jbandit.problem.riccati import riccati
from jbandit.regret import best_dap, best_linear

DI = named_plant("double-integrator")

# Abels and Benner, DAREX (SLICOT Working Note 1999-16): A, B, Q, R and the exact X.
DAREX = {
    "1.3": ([[0, 1], [0, 0]], [[0], [1]], [[1, 2], [2, 4]], 1, [[1, 2], [2, 2 + 5**0.5]]),
    "2.1": (
        [[4, 3], [-4.5, -3.5]],
        [[1], [-1]],
        [[9, 6], [6, 4]],
        1e6,
        (1 + (1 + 4e6) ** 0.5) / 2 * np.array([[9, 6], [6, 4]]),
    ),
    "2.3": ([[0, 1e6], [0, 0]], [[0], [1]], np.eye(2), 1, [[1, 0], [0, 1 + 1e12]]),
}


@pytest.mark.parametrize("example", DAREX)
def test_darex(example):
    A, B, Q, R, X = map(np.array, DAREX[example])
    assert_allclose(riccati(A, B, Q, R)[1], X, rtol=1e-7, atol=1e-6)
    fit = best_linear(Problem(Plant(A, B), Gaussian(), Quadratic(Q, R)), 10**6)
    assert fit.converged
    assert_allclose(fit.controller.K, B.T @ X @ A / (R + B.T @ X @ B), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "q", "r"),
    [
        ({"target": Sinusoid(3.0, 50)}, 1, 1),
        ({"weights": RandomWeights([0, 1], [1, 9])}, 0.5, 5),
        ({"weights": DriftingWeights([1, 2], [3, 20], 100)}, 2, 11),
        ({"weights": SwitchingWeights([[1, 1], [1, 21]], 300_000)}, 1, 6),
    ],
)
def test_white_noise_sees_only_mean_weights(options, q, r):
    fit = best_linear(Problem(DI, Uniform(), Quadratic(**options)), 400_000)
    assert_allclose(fit.controller.K, lqr(DI.A, DI.B, q, r), rtol=1e-9)


def test_long_dap_imitates_the_riccati_gain():
    plant = named_plant("mass-spring", masses=2)
    K = lqr(plant.A, plant.B, 5, 1)
    M = best_dap(Problem(plant, Uniform(), Quadratic(5, 1)), 10**6, 60).controller.M
    for lag in range(4):
        assert_allclose(M[lag], (plant.K0 - K) @ np.linalg.matrix_power(plant.closed_loop(K), lag), atol=1e-8)


def test_short_dap_is_least_squares_on_the_impulse_response():
    plant = Plant(DI.A, DI.B, lqr(DI.A, DI.B, 1, 100))

    def response(M):
        x, rows = np.eye(2), []
        for t in range(300):
            u = -plant.K0 @ x + (M[t] if t < 2 else 0)
            rows += [x, u]
            x = plant.A @ x + plant.B @ u
        return np.vstack(rows).ravel()

    free = response(np.zeros((2, 1, 2)))
    features = np.array([response(unit.reshape(2, 1, 2)) - free for unit in np.eye(4)]).T
    M = best_dap(Problem(plant, Uniform(), Quadratic()), 10**6, 2).controller.M
    assert_allclose(M.ravel(), np.linalg.lstsq(features, -free)[0], rtol=1e-9)


def test_bad_arguments_are_refused():
    problem = Problem(DI, Uniform(), Quadratic())
    with pytest.raises(InputError, match="horizon"):
        best_linear(problem, 0)
    with pytest.raises(InputError, match="memory"):
        best_dap(problem, 10, 0)
    with pytest.raises(InputError, match="outside jit"):
        jax.jit(lambda problem: best_linear(problem, 10).controller)(problem)
