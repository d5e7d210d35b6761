import control
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

from jbandit import InputError, Plant
from jbandit.problem import Quadratic, discretise, lqr
from jbandit.problem.riccati import riccati

A, B, K = [[1, 1], [0, 1]], [[0], [1]], np.array([[0.422082, 1.243929]])


def test_double_integrator_typed_as_integers():
    assert_allclose(Plant(A, B).K0, K, atol=1e-6)
    assert_allclose(np.trace(riccati(A, B, 1, 1)[1]), 7.560257, atol=1e-6)


def test_small_integers_do_not_wrap():
    assert_array_equal(Plant(np.uint8(1), np.uint8(20)).K0, Plant(1.0, 20.0).K0)


def test_short_forms():
    assert Plant(A, [0, 1]).B.shape == (2, 1)
    assert Plant(0.9, 1).A.shape == Plant(0.9, 1).B.shape == (1, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((A, [[0, 1]]), r"B has shape \(1, 2\).*transposed"),
        (([[1, 1], [0]], B), "A is ragged"),
        (([[1, np.inf], [0, 1]], B), "A has inf at position 1, 2"),
        ((A, [np.nan, 1]), "B has nan"),
        ((A, [1j, 1]), "B has complex"),
        ((np.diag([1.2, 0.5]), B), "not stabilisable"),
        ((A, B, -K), "sign convention.*-K0 would stabilise"),
        ((A, B, K.T), "inputs by states"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        Plant(*arguments)


def test_uncontrollable_and_nilpotent_plants():
    assert_allclose(lqr(np.diag([0.5, 1.2]), B), [[0, 0.793528]], atol=1e-6)
    assert_allclose(lqr([[0, 1], [0, 0]], B), 0, atol=1e-12)


def test_a_riccati_answer_that_does_not_stabilise_is_refused():
    with pytest.raises(InputError, match="no stabilising solution"):
        lqr(1, 1, 0, 1)


def test_semidefinite_up_to_rounding():
    for Q in (np.diag([1, 0]), [[1, 1e-16], [0, 1]], np.diag([1e3, -3e-11])):
        assert_allclose(Quadratic(Q).Q, Q, atol=1e-15)
    with pytest.raises(InputError, match="Q must be positive semidefinite"):
        Quadratic(np.diag([1, -0.1]))


def test_lqr_agrees_with_python_control():
    choose = np.random.default_rng(0)
    a, b, Q, R = choose.normal(size=(4, 4)), choose.normal(size=(4, 2)), np.diag([1, 2, 3, 4]), [[2, 1], [1, 2]]
    assert_allclose(lqr(a, b, Q, R), control.dlqr(a, b, Q, R)[0], rtol=1e-8)


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_state_space_objects(make):
    held = [[[0.904837]], [[0.095163]]]
    assert_allclose(discretise(-1, 1, 0.1), held, atol=1e-6)
    plant = Plant.from_system(make(-1, 1, 1, 0), dt=0.1)
    assert_allclose([plant.A, plant.B], held, atol=1e-6)
    with pytest.raises(InputError, match="Give dt"):
        Plant.from_system(make(-1, 1, 1, 0))
    discrete = make(0.9, 1, 1, 0, dt=0.1)
    assert Plant.from_system(discrete).A == Plant.from_system(discrete, dt=0.1).A == 0.9
    with pytest.raises(InputError, match="already discrete"):
        Plant.from_system(discrete, dt=0.2)


def test_transfer_functions_are_refused():
    with pytest.raises(InputError, match="not a state-space"):
        Plant.from_system(control.tf(1, [1, 1]), dt=0.1)
