import control
import jax
import numpy as np
import pytest
import scipy.signal
from sensed import PLANT, A, B, C, mean_cost, seen

from jbandit import InputError, Plant, Problem, Sensor, theory
from jbandit.problem import Gaussian, Quadratic, Sinusoid, Trace, Uniform
from jbandit.problem.catalogue import named_plant
from jbandit.problem.observer import error_radius
from jbandit.regret import best_linear


def test_the_best_gain_on_the_kalman_estimate_pays_the_lqg_cost():
    fit = best_linear(problem := seen(), 10**5)
    assert fit.method == "Riccati equation"
    assert mean_cost(fit.controller.K, problem.observer.L) == pytest.approx(23.63, abs=0.005)


def test_the_default_gain_is_python_controls():
    plant, outputs = named_plant("boeing-747"), np.eye(4)[[0, 3]]
    problem = Problem(plant, Uniform([1, 2, 3, 4]), Quadratic(), sensor=Sensor(outputs, Gaussian([0.5, 2])))
    W, V = np.diag([1, 4, 9, 16]) / 3, np.diag([0.25, 4])
    np.testing.assert_allclose(plant.A @ problem.observer.L, control.dlqe(plant.A, np.eye(4), outputs, W, V)[0], 1e-7)
    np.testing.assert_allclose(
        best_linear(problem, 100).controller.K, control.dlqr(plant.A, plant.B, np.eye(4), np.eye(2))[0]
    )
    stated = Problem(plant, Sinusoid(1, 9), Quadratic(), sensor=Sensor(outputs, L={"W": W, "V": [0.25, 4]}))
    np.testing.assert_allclose(stated.observer.L, problem.observer.L)


def test_a_traced_plant_gets_the_same_gain(unoptimised):
    gain = jax.jit(lambda A: Problem(Plant(A, B, PLANT.K0), Gaussian(), Quadratic(), sensor=seen().sensor).observer.L)
    np.testing.assert_allclose(gain(A), seen().observer.L, 1e-4)
    with pytest.raises(InputError, match="Give the sensor L"):
        jax.eval_shape(lambda scale: seen(Gaussian(scale)).observer.L, 0.5)


@pytest.mark.parametrize("outputs", [C, [[1, 0], [2, 0]], [[1, 0], [0, 1], [1, 1]]])
@pytest.mark.parametrize("noise", [None, Gaussian(0), Sinusoid(1, 7)])
@pytest.mark.parametrize("disturbance", [Gaussian(), Gaussian(0), Gaussian([1, 0]), Sinusoid(1e-6, 5)])
def test_singular_covariances_still_give_a_stable_observer(outputs, noise, disturbance):
    problem = Problem(PLANT, disturbance, Quadratic(), sensor=Sensor(outputs, noise))
    assert error_radius(A, problem.sensor.C, problem.observer.L) < 1


@pytest.mark.parametrize("system", [control.ss(A, B, C, 0, 1), scipy.signal.StateSpace(A, B, C, 0, dt=1)])
def test_C_comes_from_a_state_space_object(system):
    np.testing.assert_array_equal(Sensor(system).C, C)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 1],), "not detectable: no output shows the mode of A at 1"),
        (([0, 1], None, [1, 1]), "not detectable"),
        ((C, None, [[3], [3]]), "observer is unstable: A - LCA has spectral radius"),
        ((C, None, [0, 0]), "observer is unstable"),
        ((C.T,), r"C has shape \(2, 1\), but needs 2 columns.*transposed"),
        ((C, None, np.eye(2)), r"L has shape \(2, 2\), but the observer needs \(2, 1\)"),
        ((C, Gaussian([1, 1])), "sensor's noise: .* but the sensor has 1 outputs"),
        ((C, Trace(np.ones((5, 2)))), "2 columns, but the sensor has 1 outputs"),
        ((C, 0.5), "noise is a float"),
        ((C, None, {"W": 1}), "just the keys W and V"),
        ((C, None, {"W": 1, "V": [1, 1]}), r"V has shape \(2,\), but the sensor has 1"),
        ((C, None, {"W": 0, "V": 1}), "no stable Kalman filter"),
        (([np.nan, 0],), "C has nan"),
        ((control.ss(A, B, C, 2, 1),), "feedthrough"),
        ((control.tf(1, [1, 1]),), "has no states"),
    ],
)
def test_a_bad_sensor_names_the_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Problem(PLANT, Gaussian(), Quadratic(), sensor=Sensor(*arguments))


def test_the_theory_refuses_a_sensor():
    with pytest.raises(InputError, match="an observed state: there is a sensor"):
        theory.tune(seen(disturbance=Uniform()), 1000, regime="convex")
    with pytest.raises(InputError, match="has a sensor"):
        theory.expected_surrogate_cost(seen(), np.zeros((1, 1, 2)), 5, [0])
